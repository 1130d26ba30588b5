"""Who decides in a simulation: the daemon's own loop, or something to compare it with."""

import math
from collections import deque
from typing import NamedTuple, Protocol

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.config import Config, Network
from controller.control.demand import Measured
from controller.control.driver import Answer, drive
from controller.control.load import dense_load
from controller.control.loop import Loop
from controller.control.rollout import Commands, Observed, ProxyChecks
from controller.control.rollout.slots import fill
from controller.formats.trace import Trace
from controller.simulation.fast_solver import FastSolver
from controller.simulation.fleet import SimulatedSites

HPA_TARGET = 0.7
_HPA_TOLERANCE, _HPA_WINDOW = 0.1, 300.0
"""Kubernetes' defaults: no change within 10% of the target, and five minutes before scale-down."""


class Decision(NamedTuple):
    share: Floats
    """[node, site, content]"""
    forecast: Floats | None = None
    """[content]: the demand that is expected, if the policy has a forecast."""
    peak: Floats | None = None
    """[content]: the same with its margin."""


class Policy(Protocol):
    def decide(self, sites: SimulatedSites, now: float) -> Decision:
        """Order replicas from `sites`, and split the sample that begins at `now`."""

    def observe(self, rates: Floats, wall: float, age: float) -> None:
        """`rates` were counted over a period that ended `age` periods before the sample did."""


def make_policy(name: str, config: Config, trace: Trace, hpa_target: float) -> Policy:
    match name:
        case "default":
            return LoopPolicy(config)
        case "paper":
            return LoopPolicy(_as_in_the_paper(config))
        case "hpa":
            return Hpa(config, hpa_target)
        case "static":
            return Static(config, trace)
    raise ValueError(f"no policy is called {name!r}")


def _as_in_the_paper(config: Config) -> Config:
    return config.model_copy(
        update={
            "forecast": config.forecast.model_copy(update={"method": "paper"}),
            "solver": config.solver.model_copy(update={"method": "paper"}),
            "routing": config.routing.model_copy(update={"revise": False, "min_shift": 0.0}),
            "rollout": config.rollout.model_copy(update={"scale_down_delay": 0.0}),
        }
    )


class LoopPolicy:
    """The daemon's loop. A solve takes no simulated time."""

    def __init__(self, config: Config) -> None:
        # The simulated sites always report, and a pause would leave nothing to simulate.
        rollout = config.rollout.model_copy(update={"confirm": True})
        self._loop = Loop(
            config.model_copy(update={"rollout": rollout, "paused": False}), failover=False
        )
        self._observed = Observed.unheard(self._loop.names)
        self._observed.heard[:] = True
        self._ordered = np.zeros_like(self._observed.ready)
        self._solver = FastSolver(config.solver)

    def decide(self, sites: SimulatedSites, now: float) -> Decision:
        def publish(commands: Commands) -> None:
            self._ordered = commands.replicas
            observed.site_epoch[commands.sites] = commands.epoch
            observed.node_epoch[commands.nodes] = commands.epoch
            self._obey(sites)

        loop, observed = self._loop, self._observed
        self._obey(sites)
        drive(loop, observed, now, publish=publish, solve=lambda r: Answer(r, self._solver.plan(r)))
        loop.take_reasons()
        view = loop.view(now)
        forecast = view.forecast.sum(axis=0)
        links = loop.network.links
        unplaced = (view.forecast * (1 - links.by_node(view.share))).sum(axis=0)
        return Decision(links.dense(view.share), forecast, view.peak.sum(axis=0) + unplaced)

    def observe(self, rates: Floats, wall: float, age: float) -> None:
        measured = Measured.nothing(self._loop.names)
        measured.age[:] = age
        self._loop.sample(rates, wall, measured)

    def _obey(self, sites: SimulatedSites) -> None:
        sites.order(self._ordered)
        observed, links = self._observed, self._loop.network.links
        if (observed.online != sites.online).any():
            down = np.repeat(~sites.online[links.site, None], observed.ready.shape[1], axis=1)
            observed.checks = ProxyChecks(links, np.zeros_like(down), down) if down.any() else None
        observed.ready, observed.online = sites.ready, sites.online.copy()


class Hpa:
    """Each node goes to its nearest site, and each (site, content) scales on its own load."""

    def __init__(self, config: Config, target: float) -> None:
        self._network, self._target = Network.from_config(config), target
        window = max(1, math.floor(_HPA_WINDOW / config.sample_period))
        self._wanted: deque[Ints] = deque(maxlen=window)
        self._rates = np.zeros((len(config.access_nodes), len(config.contents)))

    def decide(self, sites: SimulatedSites, now: float) -> Decision:
        share, held = _nearest(self._network, sites.online), sites.held
        need = dense_load(share, self._rates) / self._network.capacity / self._target
        close = abs(need - held) <= _HPA_TOLERANCE * held
        self._wanted.append(np.where(close, held, _whole(need)))
        stable = np.maximum(self._wanted[-1], np.minimum(held, np.max(self._wanted, axis=0)))
        sites.order(_allowed(self._network, np.maximum(stable, share.any(axis=0))))
        return Decision(share)

    def observe(self, rates: Floats, wall: float, age: float) -> None:
        self._rates = np.where(np.isnan(rates), self._rates, rates)


class Static:
    """Each node goes to its nearest site, which is sized in hindsight for its peak."""

    def __init__(self, config: Config, trace: Trace) -> None:
        self._network = network = Network.from_config(config)
        share = _nearest(network, np.ones(len(config.sites), dtype=bool))
        peak = np.einsum("ijc,tic->tjc", share, np.nan_to_num(trace.rates)).max(axis=0)
        self._replicas = _allowed(network, _whole(peak / network.capacity))

    def decide(self, sites: SimulatedSites, now: float) -> Decision:
        sites.order(self._replicas)
        return Decision(_nearest(self._network, sites.online))

    def observe(self, rates: Floats, wall: float, age: float) -> None:
        pass


def _nearest(network: Network, online: Bools) -> Floats:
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
