"""The replica counts to aim for: the question put to the solver, and what is made of its answer."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.snapshot import Snapshot, saved
from controller.config import Config, Network
from controller.config.schema import Event
from controller.control import reasons
from controller.control.forecast.calibrated import DemandForecast
from controller.control.load import WHOLE
from controller.control.placement.problem import Plan, Problem
from controller.control.placement.scale_down import ScaleDownDelay
from controller.control.reasons import Reason
from controller.control.rollout import SiteState
from controller.control.rollout.slots import fill

_OVERHEAD, _SMALL_POOL = 4.0, 15.0
"""A replica looks 27% dearer at an empty site, 13% in a pool of 15, and 3% in a pool of 100."""


class Goal:
    """All arrays are [site, content]."""

    def __init__(self, config: Config, network: Network) -> None:
        self._config, self._network = config, network
        self._delay = ScaleDownDelay(config.scale_down_delay)
        self._overflow = np.zeros_like(network.capacity)
        self.exists = False
        """False until there is a plan or an adopted placement. Till then nothing is published."""
        self.replicas: Ints = np.zeros_like(network.at_most)
        self.plan: Plan | None = None
        self.cost: dict[str, float] = {}

    @property
    def overflowing(self) -> Bools:
        """[content]: the latest plan found no room for some of the demand or its margin."""
        return self._overflow > 0

    def at_most(self, sites: SiteState) -> Ints:
        limit = self._network.at_most
        return np.where(sites.impaired, np.minimum(sites.ready, limit), limit)

    def problem(self, sites: SiteState, expected: DemandForecast, floor: Ints) -> Problem:
        """`floor`: replicas to keep whatever the forecast, as far as the config allows."""
        network, costs, at_most = self._network, self._config.costs, self.at_most(sites)
        at_least = np.minimum(network.at_least, at_most)
        upkeep = network.maintain_cost
        if self._config.solver.method != "paper":
            upkeep = small_pool_price(upkeep, self.replicas)
        return Problem(
            names=network.names,
            distance=network.distance,
            capacity=network.capacity,
            max_replicas=network.max_replicas,
            at_least=self._topped_up(at_least, np.minimum(floor, at_most)),
            at_most=at_most,
            replicas=np.where(sites.impaired, np.minimum(self.replicas, at_most), self.replicas),
            demand=expected.demand,
            mean=expected.mean,
            std=expected.std,
            epsilon=self._config.epsilon,
            distance_cost=costs.distance,
            maintain_cost=upkeep,
            add_cost=costs.add,
            remove_cost=costs.remove,
        )

    def move(
        self,
        sites: SiteState,
        problem: Problem,
        plan: Plan,
        surge: bool,
        events: Sequence[Event],
        now: float,
    ) -> list[Reason]:
        """Aim for a verified plan, plus the replicas that it is too early to give up."""
        network = self._network
        placed = plan.share.sum(axis=1)
        overflow = (problem.demand * (1 - placed) * (placed < WHOLE)).sum(axis=0)

        # An order stands at an offline site, which may only have lost its link to the broker,
        # and at a slow one when the alternative is the origin.
        standing = ~sites.online[:, None] | (sites.stalled & (overflow > 0))
        recent = self._delay.note(plan.replicas, now) * ~sites.stalled
        held = np.where(standing, self.replicas, np.minimum(self.replicas, recent))
        held = np.minimum(held, network.at_most)
        wanted = self._topped_up(self._topped_up(plan.replicas, network.at_least), held)

        before, self.replicas = self.replicas, wanted
        causes = self._causes(sites, before, surge, events)
        explained = [
            *reasons.for_replicas(problem, plan, before, wanted, causes),
            *reasons.for_overflow(network.names, self._overflow, overflow),
        ]
        self.exists, self.plan, self._overflow = True, plan, overflow
        billed = replace(problem, maintain_cost=network.maintain_cost)
        self.cost = billed.cost_terms(plan.replicas, plan.share)
        return explained

    def adopt(self, sites: Sequence[int], ordered: Ints, now: float) -> list[Reason]:
        """Aim for what is `ordered` at `sites`, which an earlier run left in force."""
        self.replicas = self.replicas.copy()
        self.replicas[sites] = ordered[sites]
        self.exists = True
        self._delay.note(self.replicas, now)
        text = f"adopted {self.replicas[sites].sum()} live replicas at {len(sites)} sites"
        return [Reason("site", text)]

    def _topped_up(self, base: Ints, wanted: Ints) -> Ints:
        room = self._network.max_replicas - base.sum(axis=1)
        return base + fill((wanted - base).clip(min=0), room)

    def _causes(
        self, sites: SiteState, before: Ints, surge: bool, events: Sequence[Event]
    ) -> dict[str, Bools]:
        network, after = self._network, self.replicas
        up, down = after > before, after < before
        drained = np.array([site.drain for site in self._config.sites.values()])[:, None]
        pinned = (network.at_least == network.at_most) & ~drained
        over = before.sum(axis=1) > network.max_replicas
        lost = sites.impaired & (before > sites.ready) | (before > network.at_most)
        causes = {
            "surge": up & surge,
            "takes over from another site": up & lost.any(axis=0),
            "the site is drained": down & drained,
            "the site is over max_replicas": down & over[:, None],
            "did not become ready": down & sites.stalled,
            "pinned": pinned,
            "min_replicas": (after == network.at_least) & (after > 0) & ~pinned,
        }
        for event in events:
            content = np.array(network.names.contents) == event.content
            causes[f"event {event.name!r}"] = up & content
        return causes

    def snapshot(self) -> Snapshot:
        return {"exists": saved(self.exists), "replicas": saved(self.replicas, "site", "content")}

    def restore(self, snapshot: Snapshot, now: float) -> None:
        self.exists, self.replicas = bool(snapshot["exists"].values), snapshot["replicas"].values
        self._delay.note(self.replicas, now)


def small_pool_price(maintain_cost: Floats, replicas: Ints) -> Floats:
    """[site]: the price of a replica to the solver, a little higher where there are few.

    One round sees no loss in spreading a content over many small pools. Over time each of them
    rounds up, warms and waits to scale down on its own. With this, growth goes to the large pools
    and cuts to the small ones, unless distance says otherwise, and nothing is moved to get there.
    """
    pool = replicas.sum(axis=1) / max(int(replicas.any(axis=0).sum()), 1)
    upkeep: Floats = maintain_cost * (1 + _OVERHEAD / (_SMALL_POOL + pool))
    return upkeep
