"""The replicas of the simulated sites."""

import math

import numpy as np

from controller.arrays import Ints
from controller.config import Config


class SimulatedFleet:
    """A replica serves once it has been held for the whole warm-up. Arrays are [site, content]."""

    def __init__(self, config: Config) -> None:
        warmup = math.ceil(config.rollout.warmup / config.sample_period - 1e-9)
        self._held_for = np.zeros((warmup + 1, len(config.sites), len(config.contents)), np.int64)
        """The replicas that have been held for at least this many samples."""

    @property
    def held(self) -> Ints:
        held: Ints = self._held_for[0]
        return held

    @property
    def ready(self) -> Ints:
        ready: Ints = self._held_for[-1]
        return ready

    def order(self, site: int, replicas: Ints) -> None:
        self._held_for[:, site] = np.minimum(self._held_for[:, site], replicas)
        self._held_for[0, site] = replicas

    def age(self) -> None:
        """Let a sample pass."""
        self._held_for[1:] = self._held_for[:-1]
