"""The Lagrangian relaxation, which gives the bound, the prices and the first placements.

Each node offers a reward for being served, each slot of a site has a price, its bandwidth a toll,
and each row of survival pays a subsidy. That leaves one small problem for each (content, site):
choose a whole number of replicas, and fill them with the nodes that pay best. Each of the four
rises where its limit is broken, and falls where there is room.
"""

import copy
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.compiled import kernel
from controller.control.placement.flow import empty_flow
from controller.solvers.budget import Budget
from controller.solvers.decomposition import cover as rows
from controller.solvers.decomposition.bound import content_bound
from controller.solvers.decomposition.cover import Cover, cover_of
from controller.solvers.decomposition.dual_step import (
    TERMS,
    Iterate,
    Terms,
    iterate_of,
    review,
    step,
    subsidise,
    terms_of,
)
from controller.solvers.decomposition.joint_rows import JointRows
from controller.solvers.decomposition.subproblem import ContentPlan
from controller.solvers.scaled import ORIGIN_PRICE, Counts, Load, Model, Pairs, counts_of, load_of

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]
Arrays = TypeVar("Arrays", Iterate, Cover, "Prices")

STEP_WORK = 0.1
"""The work that one step counts for."""
_PRICE_STEP, _TOLL_STEP = 0.3, 0.1
_LEAN = 0.3
"""Of the pull towards whole numbers, the most that a random lean adds."""
_STRIDE = 2
"""Steps that each content takes between two changes of the prices."""
_REVIEW_EVERY = 16
_RAMP = np.arange(1, _REVIEW_EVERY + 1) / _REVIEW_EVERY
_FLOWS_EVERY = 2
"""Reviews between two searches for broken rows by maximum flow."""
_WORTH_THREADS = 100_000
"""(node, site, content) in reach. With fewer, a stride takes less time than waking a thread."""


class Prices(NamedTuple):
    """Arrays are [site], or [step, site] for the blend."""

    slot: Floats
    toll: Floats
    toll_blend: Floats
    """How often each step has been the site's busiest. The toll is charged on that blend."""
    slots_over: Floats
    bandwidth_over: Floats
    """As shares of the limits, at the last change."""


@dataclass(frozen=True)
class Duals:
    """Where the iteration stands. It carries over to a problem with other demand and limits."""

    at: Iterate
    prices: Prices
    cover: Cover
    size: Floats
    """[content, node]: the demand that it is for."""


class Relaxation:
    """`spread` is a `map` that runs `threads` calls at once. The results do not depend on it."""

    def __init__(
        self, model: Model, start: Duals | None, spread: Map = map, threads: int = 1
    ) -> None:
        self._model = model
        (contents, steps, nodes), sites = model.load.mean.shape, model.slots.size
        count = model.pairs.node.size
        self._threads = min(threads, contents) if model.arcs >= _WORTH_THREADS else 1
        self._spread = spread
        self._terms = Terms(
            np.empty((contents, count), np.uint32),
            np.empty((contents, TERMS + model.limits_bandwidth, count), np.float32),
            np.empty((contents, nodes)),
            np.empty((contents, sites, 3)),
            np.zeros((contents, steps, sites)),
            np.zeros((contents, sites)),
        )
        self._survivors = np.flatnonzero(model.survives).tolist()
        self._reviews = 4 if start else 0
        self._no_lean = np.zeros((contents, sites))
        self._at, self.prices = _carried_over(model, start) if start else _cheapest_sites(model)
        if self._at.blend.shape[2] != steps:
            self._at = self._at._replace(blend=np.zeros((contents, sites, steps)))
            self.prices = self.prices._replace(toll_blend=np.full((steps, sites), 1 / steps))
            self._reviews = 0

        self.joint = JointRows(model)
        self.cover = rows.empty_cover(contents, 4 * sites + 8 if self._survivors else 0, sites)
        if start and self._survivors and start.cover.need.size:
            self.cover = _copied(start.cover)
            for content in range(contents):
                limits = model.reserve[content], model.counts.at_most[content]
                rows.refresh(self.cover_of(content), model.groups.graph(1), *limits)
        if self._survivors:
            reach = model.groups.reach.astype(np.float32)
            covered = (model.counts.at_most > 0) @ reach.T > 1
            self._confined = (model.reserve * covered) @ (reach @ (1 - reach).T == 0)

    def duals(self) -> Duals:
        return Duals(self._at, self.prices, self.cover, self._model.load.size)

    def cover_of(self, content: int) -> Cover:
        return Cover._make(each[content] for each in self.cover)

    @property
    def toll(self) -> Floats:
        """[step, site], for a unit of bandwidth."""
        return self.prices.toll * self.prices.toll_blend

    @property
    def price(self) -> Floats:
        """[content, site]: what a replica costs beyond its upkeep."""
        return self.prices.slot - self.joint.subsidy

    @property
    def rent(self) -> float:
        """What all the slots and bandwidth come to, at the prices."""
        model, tolled = self._model, self.prices.toll > 0
        tolls = self.prices.toll[tolled] @ model.bandwidth[tolled]
        return float(self.prices.slot @ model.slots + tolls) - self.joint.paid

    @property
    def replicas(self) -> Floats:
        """[content, site]"""
        return self._at.replicas

    def iterate(self, steps: int, budget: Budget) -> None:
        if self.joint.apply and self._reviews:
            self.joint.add_broken(self.replicas)
        for _ in range(self._affordable(steps, budget)):
            self._advance(0.0, 0.0, self._no_lean, budget)
            if not budget.seconds:
                return

    def rounded(self, steps: int, budget: Budget, seed: int) -> "Relaxation":
        """A copy whose counts have been drawn, ever harder, to whole numbers.

        Rewards and prices keep moving meanwhile, so one count's rounding is made up by others.
        Each seed but 0 leans the counts at random, and ends somewhere else.
        """
        dive = copy.copy(self)
        # The fills are most of the memory, and recover in a few steps, so the two share them.
        own = ("reward", "short", "replicas", "worth", "mix", "blend")
        dive._at = self._at._replace(**{name: getattr(self._at, name).copy() for name in own})
        dive.prices = _copied(self.prices)
        dive.cover, dive.joint = _copied(self.cover), copy.copy(self.joint)
        lean = self._no_lean
        if seed:
            lean = np.random.default_rng(seed).uniform(-_LEAN, _LEAN, lean.shape)
        batches, seconds, pull = self._affordable(steps, budget), budget.seconds, 0.0
        for batch in range(1, batches + 1):
            late = 1 - budget.seconds / seconds if 0 < seconds < np.inf else 0.0
            # The clock takes over only when it is well ahead, so that a timely dive repeats.
            before, pull = pull, max(batch / batches, 2 * late - 1)
            dive._advance(before, pull, lean, budget)
            if pull >= 1:
                break
        return dive

    def bounds(self) -> Floats:
        """[content], with slots and bandwidth charged at the prices."""
        model, bounds = self._model, np.empty(self._model.contents)
        state = self._at, self.cover, self.price, self.toll, model.bits
        self._each(_bounds, model.pairs, model.load, model.counts, *state, bounds)
        return bounds

    def sketch(self, content: int) -> ContentPlan:
        share, worth = np.zeros(self._model.pairs.node.size), np.empty(self._model.slots.size)
        _sketch(self._model.pairs, self._at, content, share, worth)
        counts = np.rint(self.replicas[content]).astype(np.int64)
        pair = np.flatnonzero(share * (counts > 0)[self._model.pairs.site])
        return ContentPlan(counts, pair, share[pair], worth)

    def _affordable(self, steps: int, budget: Budget) -> int:
        """In reviews, and at least one."""
        return max(int(min(steps, budget.work / STEP_WORK) / _REVIEW_EVERY + 0.5), 1)

    def _advance(self, pull: float, then: float, lean: Floats, budget: Budget) -> None:
        """Review, and take the steps up to the next review, as the pull rises to `then`."""
        model, prices = self._model, self.prices
        renewal = max(1 / (1 + self._reviews), 0.1)
        state = model.load, model.counts, self._at, self._terms, prices, model.bits
        self._each(_review, model.pairs, *state, renewal)
        if model.limits_bandwidth:
            busiest = np.einsum("c,clj->lj", model.bits, self._terms.carried).argmax(axis=0)
            prices.toll_blend[:] *= 1 - renewal
            prices.toll_blend[busiest, np.arange(busiest.size)] += renewal
        if self._survivors:
            self._each(self._add_rows)
        self._reviews += 1

        limits = model.slots, model.bandwidth
        pulls = pull + (then - pull) * _RAMP
        if self._threads == 1:
            _strides(0, 1, *state, self.cover, self.joint.subsidy, lean, pulls, *limits)
        for stride in pulls.reshape(-1, _STRIDE) if self._threads > 1 else ():
            self._each(_strides, *state, self.cover, self.joint.subsidy, lean, stride, *limits)
            _reprice(prices, model.counts, self._at, self._terms, model.bits, *limits)
        self.joint.reprice(self.replicas)
        budget.spend(STEP_WORK * _REVIEW_EVERY)

    def _add_rows(self, first: int, every: int) -> None:
        model, graph = self._model, self._model.groups.graph(1)
        flows = graph, empty_flow(graph), empty_flow(graph)
        for content in self._survivors[first::every]:
            reserve = rows.Reserve(model.reserve[content], model.counts.at_most[content], *flows)
            cover, counts = self.cover_of(content), self.replicas[content]
            rows.add_reach_rows(cover, reserve, self._confined[content], counts)
            if self._reviews % _FLOWS_EVERY == _FLOWS_EVERY - 1:
                rows.add_flow_rows(cover, reserve, counts)

    def _each(self, function: Callable[..., None], *arguments: object) -> None:
        """Each thread takes the contents from a first one, in steps of the number of threads."""
        threads = self._threads
        if threads == 1:
            function(0, 1, *arguments)
        else:
            list(self._spread(lambda first: function(first, threads, *arguments), range(threads)))


def _copied(arrays: Arrays) -> Arrays:
    return type(arrays)(*[cast(Any, each).copy() for each in arrays])


def _cheapest_sites(model: Model) -> tuple[Iterate, Prices]:
    (contents, steps, nodes), sites = model.load.mean.shape, model.slots.size
    count = model.pairs.node.size
    at = Iterate(
        reward=np.zeros((contents, nodes)),
        short=np.zeros((contents, nodes)),
        replicas=np.zeros((contents, sites)),
        worth=np.zeros((contents, sites, 3)) + model.counts.maintain[:, None],
        mix=np.full((contents, sites, 3), 1 / 3),
        blend=np.zeros((contents, sites, steps)),
        first=np.zeros((contents, sites + 1), np.uint64),
        place=np.zeros((contents, count), np.uint32),
        fill=np.zeros((contents, 3, count), np.float32),
    )
    _send_whole(model.pairs, model.load, model.counts, at)
    slot, toll, slots_over, bandwidth_over = np.zeros((4, sites))
    return at, Prices(slot, toll, np.full((steps, sites), 1 / steps), slots_over, bandwidth_over)


def _carried_over(model: Model, start: Duals) -> tuple[Iterate, Prices]:
    at, prices = _copied(start.at), _copied(start.prices)
    prices.toll[model.bandwidth == np.inf] = 0
    _rescale(model.pairs, model.load, model.counts, at, start.size)
    return at, prices


@kernel
def _send_whole(pairs: Pairs, load: Load, counts: Counts, at: Iterate) -> None:
    """Send each node, whole, to the site that is cheapest if replicas come in fractions."""
    contents, _, nodes = load.mean.shape
    chosen = np.empty(nodes, np.int64)
    for c in range(contents):
        for node in range(nodes):
            amount, least, chosen[node] = (
                (2 * load.mean[c, 0, node] + load.size[c, node]) / 3,
                np.inf,
                -1,
            )
            for pair in range(pairs.node_first[node], pairs.node_first[node + 1]):
                site = pairs.site[pair]
                cost = load.rate[c, node] * pairs.length[pair] + amount * counts.maintain[site]
                if counts.at_most[c, site] > 0 and cost < least:
                    least, chosen[node] = cost, pair
            if chosen[node] >= 0:
                at.reward[c, node] = least
                at.replicas[c, pairs.site[chosen[node]]] += amount
        arc = 0
        for place in range(pairs.node.size):
            if chosen[pairs.node_by_site[place]] == pairs.by_site[place]:
                at.place[c, arc] = place
                at.fill[c, 0, arc] = at.fill[c, 1, arc] = at.fill[c, 2, arc] = 1
                arc += 1
        at.first[c, -1] = arc
        for j in range(counts.maintain.size):
            at.replicas[c, j] = min(
                max(at.replicas[c, j], counts.at_least[c, j]), counts.at_most[c, j]
            )


@kernel
def _rescale(pairs: Pairs, load: Load, counts: Counts, at: Iterate, size: Floats) -> None:
    """Scale the rewards and counts from the demand of `size` to that of `load`."""
    (contents, nodes), sites = size.shape, counts.maintain.size
    least = 0.05 * sites / nodes
    for c in range(contents):
        for node in range(nodes):
            reward = at.reward[c, node] * (load.size[c, node] + least) / (size[c, node] + least)
            at.reward[c, node], at.short[c, node] = min(reward, load.origin_cost[c, node]), 0.0
        for site in range(sites):
            before = now = 0.1
            for arc in range(at.first[c, site], at.first[c, site + 1]):
                node = pairs.node_by_site[at.place[c, arc]]
                share = (at.fill[c, 0, arc] + at.fill[c, 1, arc] + at.fill[c, 2, arc]) / 3
                before, now = before + share * size[c, node], now + share * load.size[c, node]
            count = max(at.replicas[c, site] * now / before, counts.at_least[c, site])
            at.replicas[c, site] = min(count, counts.at_most[c, site])


@kernel
def _review(
    first: int,
    every: int,
    pairs: Pairs,
    load: Load,
    counts: Counts,
    at: Iterate,
    terms: Terms,
    prices: Prices,
    bits: Floats,
    renewal: float,
) -> None:
    toll = np.empty(prices.toll.size)
    for c in range(first, bits.size, every):
        for site in range(toll.size):
            toll[site] = bits[c] * prices.toll[site]
        state = iterate_of(at, c), terms_of(terms, c)
        review(
            pairs, load_of(load, c), counts_of(counts, c), *state, toll, prices.toll_blend, renewal
        )


@kernel
def _strides(
    first: int,
    every: int,
    load: Load,
    counts: Counts,
    at: Iterate,
    terms: Terms,
    prices: Prices,
    bits: Floats,
    cover: Cover,
    subsidy: Floats,
    lean: Floats,
    pulls: Floats,
    slots: Ints,
    bandwidth: Floats,
) -> None:
    """A step for each of the `pulls`. A call that has every content also moves the prices."""
    upkeep, scale, toll = np.empty(slots.size), np.empty(slots.size), np.empty(slots.size)
    for start in range(0, pulls.size, _STRIDE):
        for c in range(first, bits.size, every):
            own = load.origin_cost[c], counts_of(counts, c), iterate_of(at, c), terms_of(terms, c)
            for number in range(start, start + _STRIDE):
                for site in range(slots.size):
                    upkeep[site] = counts.maintain[site] + prices.slot[site]
                    # Steps in cost grow where slots are dear, to keep their effect.
                    scale[site], toll[site] = max(upkeep[site], 1.0), bits[c] * prices.toll[site]
                    upkeep[site] -= subsidy[c, site]
                if cover.need.size:
                    subsidise(cover_of(cover, c), at.replicas[c], scale, upkeep)
                step(*own, upkeep, scale, toll, pulls[number], lean[c])
        if every == 1:
            _reprice(prices, counts, at, terms, bits, slots, bandwidth)


@kernel
def _reprice(
    prices: Prices,
    counts: Counts,
    at: Iterate,
    terms: Terms,
    bits: Floats,
    slots: Ints,
    bandwidth: Floats,
) -> None:
    for site in range(slots.size):
        held = carried = 0.0
        for c in range(bits.size):
            held += at.replicas[c, site]
            carried += bits[c] * terms.tolled[c, site]
        over = (held - slots[site]) / max(slots[site], 1)
        pace = _PRICE_STEP * max(counts.maintain[site] + prices.slot[site], 1.0)
        price = prices.slot[site] + pace * (2 * over - prices.slots_over[site])
        prices.slot[site], prices.slots_over[site] = min(max(price, 0.0), ORIGIN_PRICE), over
        if bandwidth[site] < np.inf:
            over = (carried - bandwidth[site]) / max(bandwidth[site], carried, 1e-12)
            pace = _TOLL_STEP * max(prices.toll[site], 1.0)
            toll = prices.toll[site] + pace * (2 * over - prices.bandwidth_over[site])
            prices.toll[site], prices.bandwidth_over[site] = min(max(toll, 0.0), ORIGIN_PRICE), over


@kernel
def _bounds(
    first: int,
    every: int,
    pairs: Pairs,
    load: Load,
    counts: Counts,
    at: Iterate,
    cover: Cover,
    slot: Floats,
    toll: Floats,
    bits: Floats,
    bounds: Floats,
) -> None:
    sites = toll.shape[1]
    price, charge = np.empty(sites), np.empty(toll.shape)
    for c in range(first, bits.size, every):
        for site in range(sites):
            price[site] = max(counts.maintain[site] + slot[c, site] + counts.add, 0.0)
            for number in range(len(toll)):
                charge[number, site] = bits[c] * toll[number, site]
        subsidy = np.zeros(sites)
        paid = _subsidies(cover_of(cover, c), price, subsidy)
        for site in range(sites):
            price[site] = slot[c, site] - subsidy[site]
        own = pairs, load_of(load, c), counts_of(counts, c), at.reward[c]
        bounds[c] = paid + content_bound(*own, price, charge, at.worth[c], at.blend[c])


@kernel
def _subsidies(cover: Cover, cost: Floats, subsidy: Floats) -> float:
    """Add up the `subsidy` [site]. Returns what the rows pay for all that they need.

    A replica that was paid more than its `cost` would be added without end, and spoil the bound,
    so the rows that would cause that pay less.
    """
    asked, paid = np.zeros(cost.size), 0.0
    for row in range(cover.need.size):
        for site in range(cost.size):
            asked[site] += cover.multiplier[row] if cover.member[row, site] else 0.0
    for row in range(cover.need.size):
        multiplier = most = cover.multiplier[row]
        for site in range(cost.size if most > 0 else 0):
            if cover.member[row, site]:
                multiplier = min(multiplier, most * cost[site] / asked[site])
        paid += multiplier * cover.need[row]
        for site in range(cost.size if most > 0 else 0):
            subsidy[site] += multiplier if cover.member[row, site] else 0.0
    return paid


@kernel
def _sketch(pairs: Pairs, at: Iterate, c: int, share: Floats, worth: Floats) -> None:
    """Set `share` [pair], and the `worth` [site] of the level nearest to the count."""
    for site in range(worth.size):
        worth[site] = at.worth[c, site, int(max(np.rint(at.replicas[c, site]), 1)) % 3]
        for arc in range(at.first[c, site], at.first[c, site + 1]):
            for row in range(3):
                share[pairs.by_site[at.place[c, arc]]] += (
                    at.mix[c, site, row] * at.fill[c, row, arc]
                )
