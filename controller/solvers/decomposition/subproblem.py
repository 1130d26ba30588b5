"""The subproblem: a better placement for one content, at given prices. Runs on any worker."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.compiled import kernel
from controller.control.placement import flow
from controller.control.placement.survival import NEGLIGIBLE
from controller.solvers.budget import Budget
from controller.solvers.decomposition.allocation import Allocation, Demand, allocate
from controller.solvers.decomposition.cover import Cover, Reserve, add_flow_rows
from controller.solvers.decomposition.growth import grow
from controller.solvers.decomposition.neighbourhood import Walk, descend
from controller.solvers.scaled import DUST, SHORTFALL_PRICE, Counts, Load, Pairs, replica_cost

_PASSES = 2
_GROWTHS = 40
_OVERDRAFT = 12
"""Moves that overflow is worth trying, whatever the budget."""
_PAIRS_AT_ONCE = 4_000_000
"""Times the moves tried between two looks at the clock: about a fifth of a second."""
_TIE_BREAK = 1e-9
"""A rate of cost that sends even a node with no demand to a near site."""


@dataclass(frozen=True)
class ContentPlan:
    """One content's part of a plan."""

    replicas: Ints
    """[site]"""
    pair: Ints
    share: Floats
    """Of each `pair`. The other pairs have none."""
    worth: Floats
    """[site]: what one more replica's capacity would save."""
    cost: float = np.inf
    """With the prices of overflow and shortfall. Infinite for a sketch, which may break limits."""
    carried: Floats | None = None
    """[step, site]: the mean load."""
    overflow: float = 0.0
    """What the origin's price adds to the cost."""
    shortfall: float = 0.0
    """Replicas' worth that the loss of a site would leave over, summed over the losses."""
    tried: Floats | None = None
    """As in `Walk`."""

    def priced(self, price: Floats, toll: Floats) -> float:
        """With a `price` [site] for each slot, and a `toll` [step, site] on load."""
        tolls = 0.0 if self.carried is None else float(np.vdot(toll, self.carried))
        return self.cost + float(price @ self.replicas) + tolls


@dataclass(frozen=True)
class Content:
    """All that a worker needs to know of the problem."""

    pairs: Pairs
    load: Load
    counts: Counts
    room: Floats
    """As in `Demand`."""
    graph: flow.Graph
    reserve: Floats
    """[group]: the demand that must outlast the loss of a site. Empty if none must."""


@dataclass(frozen=True)
class Task:
    content: Content
    start: ContentPlan
    price: Floats
    toll: Floats
    cover: Cover
    """Rows that are known already. The search adds to them."""
    work: float
    """Moves to try."""
    limits: tuple[Ints, Ints] | None = None
    """The least and most replicas [site], if those are narrower than the content's own."""
    good_enough: float = -np.inf
    """A priced cost at which to stop."""
    seed: int | None = None
    """Work that the descent leaves over goes on random changes, each followed by a descent."""
    window: float = 0.0
    """Report other counts whose priced cost is within this of the best."""
    seconds: float = np.inf


@dataclass(frozen=True)
class SubproblemResult:
    placement: ContentPlan
    work: float
    others: Sequence[tuple[Ints, float]]
    """Other counts, each with an estimate of its cost."""


def improve(task: Task) -> SubproblemResult:
    """Even with no budget, the start is made to keep the content's limits."""
    search = _Search(task)
    best = search.descended(task.start, search.limits)
    if task.seed is not None:
        best = search.shaken(best, np.random.default_rng(task.seed))
    return SubproblemResult(best, search.work, search.others)


def costed(
    content: Content,
    counts: Ints,
    share: Floats,
    worth: Floats,
    shortfall: float,
    tried: Floats | None = None,
) -> ContentPlan:
    """`share` [pair] must keep the content's limits."""
    carried, pair = np.zeros((len(content.load.mean), counts.size)), share.nonzero()[0]
    cost, overflow = _cost(content.pairs, content.load, content.counts, counts, share, carried)
    cost += overflow + SHORTFALL_PRICE * shortfall
    return ContentPlan(counts, pair, share[pair], worth, cost, carried, overflow, shortfall, tried)


class _Search:
    def __init__(self, task: Task) -> None:
        self._task, self._content = task, task.content
        self._budget = Budget(task.seconds, task.work)
        pairs, load, counts = task.content.pairs, task.content.load, task.content.counts
        at_least, at_most = task.limits or (counts.at_least, counts.at_most)
        upkeep = counts.maintain + task.price
        self.limits = Counts(counts.held, at_least, at_most, upkeep, counts.add, counts.remove)
        self._demand = Demand(load, _travel(pairs, load, task.toll), task.content.room)
        graph = task.content.graph
        self._flows = graph, flow.empty_flow(graph), flow.empty_flow(graph)
        self.work = 0.0
        self.others: list[tuple[Ints, float]] = []

    def descended(self, start: ContentPlan, limits: Counts) -> ContentPlan:
        """Make `start` fit the `limits`, and move replicas for as long as that gains."""
        task, pairs = self._task, self._content.pairs
        counts = np.minimum(np.maximum(start.replicas, limits.at_least), limits.at_most)
        sites = counts.size
        rows = 2 * sites if self._content.room.size else sites
        worth, over = np.zeros((2, rows))
        worth[:sites] = start.worth
        reward = np.zeros(self._content.load.size.size)
        share = np.zeros(pairs.node.size)
        share[start.pair] = start.share
        found = Allocation(share, worth, np.zeros(rows, np.int64), over, reward)
        reserve = Reserve(self._content.reserve, self._content.counts.at_most, *self._flows)
        value, shortfall = self._settle(counts, found, limits, reserve)

        tried = np.full((sites + 1, sites + 1), -np.inf)
        if start.tried is not None:
            same = np.append(counts == start.replicas, True)
            np.copyto(tried, start.tried, where=same & same[:, None])
        walk = Walk(counts, found, tried)
        plan = self._plan(walk, shortfall)
        moves = max(self._budget.work, _OVERDRAFT if plan.overflow else 0)
        while moves >= 1 and (gain := plan.priced(task.price, task.toll) - task.good_enough) > 0:
            most = int(min(moves, 1 + _PAIRS_AT_ONCE // (pairs.node.size + 1)))
            state = walk, task.cover, reserve, value, shortfall
            value, shortfall, done = descend(
                pairs, self._demand, limits, *state, most, gain, task.window, _PASSES
            )
            self._spend(done)
            plan, moves = self._plan(walk, shortfall), moves - done
            if done < most or not self._budget.seconds:
                break
        if task.window:
            self._note_neighbours(plan, tried)
        return plan

    def shaken(self, best: ContentPlan, random: np.random.Generator) -> ContentPlan:
        """Force one site up or down, descend from there, and keep the result if it is better."""
        task, limits = self._task, self.limits
        while not self._budget.spent and best.priced(task.price, task.toll) > task.good_enough:
            can = np.array([best.replicas > limits.at_least, best.replicas < limits.at_most])
            if not can.any():
                break
            up, site = divmod(random.choice(np.flatnonzero(can)), best.replicas.size)
            at_least, at_most = limits.at_least.copy(), limits.at_most.copy()
            (at_least if up else at_most)[site] = best.replicas[site] + 2 * up - 1
            other = self.descended(best, limits._replace(at_least=at_least, at_most=at_most))
            if other.priced(task.price, task.toll) < best.priced(task.price, task.toll) - DUST:
                best = other
        return best

    def _settle(
        self, counts: Ints, found: Allocation, limits: Counts, reserve: Reserve
    ) -> tuple[float, float]:
        """Add to `counts` what serving and survival need. Returns the cost and the shortfall."""
        problem = self._content.pairs, self._demand
        ceiling, shortfall = np.empty(found.worth.size), 0.0
        grow(*problem, limits, counts, found, ceiling, False)
        if reserve.demand.size:
            shortfall = self._top_up(counts, found, limits, reserve)
        for _ in range(_GROWTHS):
            self._spend(1)
            value = allocate(*problem, counts, ceiling, found, _PASSES + 1, np.inf)
            if not grow(*problem, limits, counts, found, ceiling, True):
                if not (found.worth >= ceiling).any():
                    return value, shortfall
                break
        ceiling.fill(np.inf)
        return allocate(*problem, counts, ceiling, found, _PASSES, np.inf), shortfall

    def _top_up(self, counts: Ints, found: Allocation, limits: Counts, reserve: Reserve) -> float:
        """Sites where capacity or the reserve is worth most come first."""
        cover, held = self._task.cover, counts.astype(np.float64)
        self._spend(1)
        if not add_flow_rows(cover, reserve, held):
            return 0.0
        cost = limits.maintain + np.where(counts < limits.held, -limits.remove, limits.add)
        price = (cost - cover.multiplier @ cover.member).clip(min=0) + 0.2 - 0.01 / (1 + counts)
        supply = flow.Supply(
            counts, limits.at_most, np.ones(held.size), price, limits.at_most.copy()
        )
        flow.route(reserve.graph, reserve.base, reserve.demand, held, np.full(held.size, np.inf))
        return flow.top_up(*self._flows, reserve.at_most > 0, supply, NEGLIGIBLE)

    def _plan(self, walk: Walk, shortfall: float) -> ContentPlan:
        counts, worth = walk.counts.copy(), walk.found.worth[: walk.counts.size].copy()
        return costed(self._content, counts, walk.found.share, worth, shortfall, walk.tried)

    def _note_neighbours(self, plan: ContentPlan, tried: Floats) -> None:
        counts, sites = self._content.counts, plan.replicas.size
        losing, gaining = np.nonzero(np.isfinite(tried))
        step = np.eye(sites + 1, sites, dtype=np.int64)
        others = np.vstack([plan.replicas, plan.replicas + step[gaining] - step[losing]])
        change = others - counts.held
        cost = others @ counts.maintain
        cost += np.maximum(counts.add * change, -counts.remove * change).sum(axis=1)
        cost += plan.cost - cost[0] + np.append(0.0, tried[losing, gaining])
        priced = cost + others @ self._task.price
        near = priced < priced[0] + self._task.window
        near &= ((others >= counts.at_least) & (others <= counts.at_most)).all(axis=1)
        self.others += zip(others[near], cost[near].tolist(), strict=True)

    def _spend(self, work: float) -> None:
        self.work += work
        self._budget.spend(work)


@kernel
def _travel(pairs: Pairs, load: Load, toll: Floats) -> Floats:
    travel = np.empty(pairs.node.size)
    for pair in range(travel.size):
        node, site = pairs.node[pair], pairs.site[pair]
        travel[pair] = (load.rate[node] + _TIE_BREAK) * pairs.length[pair]
        for step in range(len(toll)):
            travel[pair] += toll[step, site] * load.mean[step, node]
    return travel


@kernel
def _cost(
    pairs: Pairs, load: Load, limits: Counts, counts: Ints, share: Floats, carried: Floats
) -> tuple[float, float]:
    """Of replicas and travel, and of overflow. Adds the mean load to `carried` [step, site]."""
    cost = overflow = 0.0
    for site in range(counts.size):
        count, held = float(counts[site]), float(limits.held[site])
        cost += replica_cost(count, held, limits.maintain[site], limits.add, limits.remove)
    for node in range(load.size.size):
        left = 1.0
        for pair in range(pairs.node_first[node], pairs.node_first[node + 1]):
            left -= share[pair]
            cost += share[pair] * load.rate[node] * pairs.length[pair]
            for step in range(len(carried)):
                carried[step, pairs.site[pair]] += share[pair] * load.mean[step, node]
        overflow += load.origin_cost[node] * left if left > DUST else 0.0
    return cost, overflow
