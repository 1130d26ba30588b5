"""Who decides in a simulation: the daemon's own loop, or something to compare it with."""

import numpy as np

from controller.base.arrays import Floats
from controller.config import Config
from controller.control.demand import Measured
from controller.control.driver import Answer, drive
from controller.control.loop import Loop
from controller.control.rollout import Commands, Observed, ProxyChecks
from controller.formats.trace import Trace
from controller.simulation.fast_solver import FastSolver
from controller.simulation.fleet import SimulatedSites
from controller.simulation.policy import Decision, Policy
from controller.simulation.rivals import Hpa, HpaSettings, Static


def make_policy(name: str, config: Config, trace: Trace, hpa: HpaSettings) -> Policy:
    match name:
        case "default":
            return LoopPolicy(config)
        case "paper":
            return LoopPolicy(_as_in_the_paper(config))
        case "hpa" | "hubs":
            return Hpa(config, hpa)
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

    def observe(self, rates: Floats, wall: float, measured: Measured) -> None:
        self._loop.sample(rates, wall, measured)

    def _obey(self, sites: SimulatedSites) -> None:
        sites.order(self._ordered)
        observed, links = self._observed, self._loop.network.links
        if (observed.online != sites.online).any():
            down = np.repeat(~sites.online[links.site, None], observed.ready.shape[1], axis=1)
            observed.checks = ProxyChecks(links, np.zeros_like(down), down) if down.any() else None
        observed.ready, observed.online = sites.ready, sites.online.copy()
