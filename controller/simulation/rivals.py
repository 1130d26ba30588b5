"""The policies that the controller is compared with."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.config import Config, Network
from controller.control.demand import Measured
from controller.control.load import dense_load
from controller.control.rollout.slots import fill
from controller.formats.trace import Trace
from controller.simulation.fleet import SimulatedSites
from controller.simulation.policy import Decision

HPA_TARGET = 0.7
HPA_TOLERANCE = 0.1
"""Kubernetes' default: no change within this share of the target."""


class HpaSettings(NamedTuple):
    target: float = HPA_TARGET
    """The utilisation to scale to."""
    window: float = 300.0
    """Seconds before a scale-down. Kubernetes' default."""
    sites: tuple[str, ...] | None = None
    """The only ones to use, while one of them is in reach."""


def window_samples(window: float, period: float) -> int:
    return max(1, math.floor(window / period))


class Hpa:
    """Each node goes to its nearest site, and each (site, content) scales on its own load."""

    def __init__(self, config: Config, settings: HpaSettings) -> None:
        self._network, self._target = Network.from_config(config), settings.target
        self._hubs = np.array([site in (settings.sites or config.sites) for site in config.sites])
        window = window_samples(settings.window, config.sample_period)
        self._wanted: deque[Ints] = deque(maxlen=window)
        self._rates = np.zeros((len(config.access_nodes), len(config.contents)))

    def decide(self, sites: SimulatedSites, now: float) -> Decision:
        share, held = nearest(self._network, sites.online & self._hubs), sites.held
        if not sites.online.all():
            elsewhere = nearest(self._network, sites.online)
            share = np.where(share.any(axis=1, keepdims=True), share, elsewhere)
        need = dense_load(share, self._rates) / self._network.capacity / self._target
        close = abs(need - held) <= HPA_TOLERANCE * held
        self._wanted.append(np.where(close, held, _whole(need)))
        stable = np.maximum(self._wanted[-1], np.minimum(held, np.max(self._wanted, axis=0)))
        sites.order(_allowed(self._network, np.maximum(stable, share.any(axis=0))))
        return Decision(share)

    def observe(self, rates: Floats, wall: float, measured: Measured) -> None:
        self._rates = np.where(np.isnan(rates), self._rates, rates)


class Static:
    """Each node goes to its nearest site, which is sized in hindsight for its peak."""

    def __init__(self, config: Config, trace: Trace) -> None:
        self._network = network = Network.from_config(config)
        share = nearest(network, np.ones(len(config.sites), dtype=bool))
        peak = np.einsum("ijc,tic->tjc", share, np.nan_to_num(trace.rates)).max(axis=0)
        self._replicas = _allowed(network, _whole(peak / network.capacity))

    def decide(self, sites: SimulatedSites, now: float) -> Decision:
        sites.order(self._replicas)
        return Decision(nearest(self._network, sites.online))

    def observe(self, rates: Floats, wall: float, measured: Measured) -> None:
        pass


def nearest(network: Network, online: Bools) -> Floats:
    """The split that sends everything to the nearest site that may hold it."""
    usable = online[:, None] & (network.at_most > 0)
    distance = np.where(usable, network.distance[:, :, None], np.inf)
    chosen = np.arange(len(online))[:, None] == distance.argmin(axis=1, keepdims=True)
    share: Floats = (chosen & np.isfinite(distance)).astype(float)
    return share


def _whole(replicas: Floats) -> Ints:
    whole: Ints = np.ceil(replicas.clip(max=1e12)).astype(np.int64)
    return whole


def _allowed(network: Network, wanted: Ints) -> Ints:
    extra = wanted.clip(network.at_least, network.at_most) - network.at_least
    return network.at_least + fill(extra, network.max_replicas - network.at_least.sum(axis=1))
