"""The replica counts to aim for: the question put to the solver, and what is made of its answer."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Literal

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.snapshot import Snapshot, saved
from controller.config import Config, Network
from controller.config.schema import Event
from controller.control import reasons
from controller.control.forecast.calibrated import DemandForecast
from controller.control.load import WHOLE
from controller.control.placement.posing import Posed, pose, reserve
from controller.control.placement.problem import Plan, Problem
from controller.control.placement.scale_down import ScaleDownDelay
from controller.control.placement.survival import Shortfall, shortfall
from controller.control.reasons import Reason
from controller.control.rollout import SiteState, Target
from controller.control.rollout.slots import fill
from controller.control.routing.held import Held

_OVERHEAD, _SMALL_POOL = 4.0, 15.0
"""A replica looks 27% dearer at an empty site, 13% in a pool of 15, and 3% in a pool of 100."""

Trigger = Literal["start", "interval", "surge", "sites"]


@dataclass(frozen=True)
class Round:
    problem: Problem
    trigger: Trigger
    network: Network
    """Tells a round from before a reload."""
    sites: SiteState
    posed: Posed


class Goal:
    """All arrays are [site, content]."""

    def __init__(self, config: Config, network: Network) -> None:
        self._config, self._network = config, network
        self._delay = ScaleDownDelay(config.scale_down_delay)
        self._overflow = np.zeros_like(network.capacity)
        self.exists = False
        """False until there is a plan or an adopted placement. Till then nothing is published."""
        self.replicas: Ints = network.fixed
        self._relied_on = self.replicas
        self.plan: tuple[Ints, Floats] | None = None
        """The latest plan's replicas, and its split [link, content]."""
        self.gap: float | None = None
        self._shortfall: Shortfall | None = None
        self.held_placed: Floats = np.ones(self.replicas.shape)
        """The part of the held traffic that the plan has room for."""
        self.cost: dict[str, float] = {}

    @property
    def target(self) -> Target:
        return Target(self.replicas, self._relied_on)

    @property
    def overflowing(self) -> Bools:
        """[content]: the latest plan found no room for some of the demand or its margin."""
        return self._overflow > 0

    def round(
        self,
        trigger: Trigger,
        sites: SiteState,
        expected: DemandForecast,
        held: Held | None,
        floor: Ints,
        response_size: Floats,
    ) -> Round:
        """`floor`: replicas to keep whatever the forecast, as far as the config allows."""
        network, config, costs = self._network, self._config, self._config.costs
        at_most = np.minimum(network.at_most, sites.limit)
        at_least = np.minimum(network.at_least, at_most)
        upkeep = network.maintain_cost
        if config.solver.method != "paper":
            upkeep = small_pool_price(upkeep, self.replicas)
        z = NormalDist().inv_cdf(1 - config.epsilon)
        posed = pose(network, expected, z, held, sites.cut_off, open=at_most > 0)
        limited = np.isfinite(network.bandwidth).any()
        problem = Problem(
            names=replace(network.names, nodes=posed.nodes),
            distance=posed.distance,
            capacity=network.capacity,
            max_replicas=network.max_replicas,
            at_least=self._topped_up(at_least, np.minimum(floor, at_most)),
            at_most=at_most,
            replicas=np.minimum(self.replicas, sites.limit),
            demand=posed.expected.demand,
            mean=posed.expected.mean,
            std=posed.expected.std,
            epsilon=config.epsilon,
            distance_cost=costs.distance,
            maintain_cost=upkeep,
            add_cost=costs.add,
            remove_cost=costs.remove,
            survive=network.survive if network.survive.any() else None,
            reserve=reserve(posed, z) if network.survive.any() else None,
            response_size=response_size if limited else None,
            max_bandwidth=network.bandwidth if limited else None,
        )
        return Round(problem, trigger, network, sites, posed)

    def move(self, round: Round, plan: Plan, events: Sequence[Event], now: float) -> list[Reason]:
        """Aim for a verified plan, plus the replicas that it is too early to give up."""
        network, problem, sites = self._network, round.problem, round.sites
        placed = plan.shares.placed
        overflow = (problem.demand * (1 - placed) * (placed < WHOLE)).sum(axis=0)
        overflow += round.posed.left_out

        # An order stands at a site that may yet serve, since only its replicas can show that it
        # does. It stands at a slow one when the alternative is the origin.
        standing = np.where(sites.stalled, overflow > 0, sites.impaired)
        recent = np.minimum(self._delay.note(_without_reserve(problem, plan), now), sites.limit)
        held = np.where(standing, self.replicas, np.minimum(self.replicas, recent))
        held = np.minimum(held, network.at_most)
        wanted = self._topped_up(self._topped_up(plan.replicas, network.at_least), held)

        before, self.replicas = self.replicas, wanted
        self._relied_on = np.where(sites.impaired, plan.replicas, wanted)
        causes = self._causes(sites, before, round.trigger == "surge", events)
        explained = [
            *reasons.for_replicas(problem, plan, before, wanted, causes),
            *reasons.for_overflow(network.names, self._overflow, overflow),
        ]
        if network.survive.any():
            was_short, self._shortfall = self._shortfall, shortfall(problem, plan.replicas)
            explained += reasons.for_survival(problem.names, was_short, self._shortfall)
        nodes = len(network.names.nodes)
        self.exists, self._overflow = True, overflow
        self.plan = plan.replicas, plan.shares.on_pairs(network.links.node, network.links.site)
        self.gap = plan.gap
        self.held_placed = (problem.at_most > 0).astype(float)
        self.held_placed[round.posed.held_sites] *= placed[nodes:]
        billed = replace(problem, maintain_cost=network.maintain_cost)
        self.cost = billed.cost_terms(plan.replicas, plan.shares)
        return explained

    def adopt(self, sites: Sequence[int], ordered: Ints, now: float) -> None:
        """Aim for what is `ordered` at `sites`, which an earlier run left in force."""
        replicas = self.replicas.copy()
        replicas[sites] = ordered[sites]
        self.replicas = self._relied_on = replicas
        self.exists = True
        self._delay.note(replicas, now)

    def _topped_up(self, base: Ints, wanted: Ints) -> Ints:
        room = self._network.max_replicas - base.sum(axis=1)
        return base + fill((wanted - base).clip(min=0), room)

    def _causes(
        self, sites: SiteState, before: Ints, surge: bool, events: Sequence[Event]
    ) -> dict[str, Bools]:
        network, after = self._network, self.replicas
        up, down = after > before, after < before
        drained, fixed = network.draining[:, None], network.is_fixed[:, None]
        pinned = (network.at_least == network.at_most) & ~drained & ~fixed
        over = before.sum(axis=1) > network.max_replicas
        lost = (before > sites.limit) | (before > network.at_most)
        causes = {
            "surge": up & surge,
            "takes over from another site": up & lost.any(axis=0),
            "the site is drained": down & drained,
            "the site is over max_replicas": down & over[:, None],
            "did not become ready": down & sites.stalled,
            "pinned": pinned,
            "min_replicas": (after == network.at_least) & (after > 0) & ~pinned & ~fixed,
        }
        for event in events:
            content = np.array(network.names.contents) == event.content
            causes[f"event {event.name!r}"] = up & content
        return causes

    def snapshot(self) -> Snapshot:
        return {"exists": saved(self.exists), "replicas": saved(self.replicas, "site", "content")}

    def restore(self, snapshot: Snapshot, now: float) -> None:
        network, self.exists = self._network, bool(snapshot["exists"].values)
        fixed = (network.is_fixed & ~network.draining)[:, None]
        self.replicas = self._relied_on = np.where(
            fixed, network.fixed, snapshot["replicas"].values
        )
        self._delay.note(self.replicas, now)


def _without_reserve(problem: Problem, plan: Plan) -> Ints:
    """The plan's replicas, less each site's part of those that only stand by for a lost site.

    The delay guards against a peak that returns. A reserve is already room for one.
    """
    if not problem.survives.any():
        return plan.replicas
    shares, steps = plan.shares, zip(problem.mean, problem.std, strict=True)
    peak = np.max([shares.load(m) + problem.z * np.sqrt(shares.variance(s)) for m, s in steps], 0)
    capacity = plan.replicas.sum(axis=0).clip(min=1) * problem.capacity
    used = np.where(problem.survives, (peak.sum(axis=0) / capacity).clip(max=1), 1)
    serving: Ints = np.ceil(plan.replicas * used - 1e-3).astype(np.int64)
    return serving


def small_pool_price(maintain_cost: Floats, replicas: Ints) -> Floats:
    """[site]: the price of a replica to the solver, a little higher where there are few.

    One round sees no loss in spreading a content over many small pools. Over time each of them
    rounds up, warms and waits to scale down on its own. With this, growth goes to the large pools
    and cuts to the small ones, unless distance says otherwise, and nothing is moved to get there.
    """
    pool = replicas.sum(axis=1) / max(int(replicas.any(axis=0).sum()), 1)
    upkeep: Floats = maintain_cost * (1 + _OVERHEAD / (_SMALL_POOL + pool))
    return upkeep
