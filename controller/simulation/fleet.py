"""Simulated sites: replicas that warm up, and agents that obey at once."""

import numpy as np

from controller.base.arrays import Bools, Ints
from controller.config import Config, Network


def warmup_samples(config: Config) -> int:
    """Whole samples, so a replica that is ready part-way through one counts for all of it."""
    return int(config.rollout.warmup / config.sample_period + 1e-9)


class SimulatedSites:
    """A replica serves once it has been held for the whole warm-up. Arrays are [site, content]."""

    def __init__(self, config: Config) -> None:
        shape = len(config.sites), len(config.contents)
        self._held_for = np.zeros((warmup_samples(config) + 1, *shape), np.int64)
        """The replicas that have been held for at least this many samples."""
        self.online: Bools = np.ones(len(config.sites), dtype=bool)
        network = Network.from_config(config)
        self._is_fixed, self._fixed = network.is_fixed, network.fixed[network.is_fixed]
        self.set_online(self.online)

    @property
    def held(self) -> Ints:
        held: Ints = self._held_for[0].copy()
        return held

    @property
    def ready(self) -> Ints:
        ready: Ints = self._held_for[-1].copy()
        return ready

    def order(self, replicas: Ints) -> None:
        replicas = replicas * self.online[:, None]
        replicas[self._is_fixed] = self._held_for[0, self._is_fixed]
        np.minimum(self._held_for, replicas, out=self._held_for)
        self._held_for[0] = replicas

    def set_online(self, online: Bools) -> None:
        """A site that goes down loses its replicas, and must warm new ones when it is back."""
        self.online = online
        self._held_for[:, self._is_fixed] = self._fixed
        self._held_for[:, ~online] = 0

    def age(self) -> None:
        """Let a sample pass."""
        self._held_for[1:] = self._held_for[:-1]
