"""A problem in the solvers' units: loads in replicas, and costs near 1 for a typical replica.

Unlike in a `Problem`, the content is the first axis: the solvers take contents apart. The tuples
here are what kernels are given. `Load` and `Counts` serve for one content too, without that axis.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import kernel
from controller.control.placement.problem import Problem
from controller.control.placement.survival import Groups

# Unsigned, so that a kernel need not allow for an index that counts from the end.
Indices = NDArray[np.uint32]
Offsets = NDArray[np.uint64]

SLACK = 1e-5
"""Of a replica, or of a site's bandwidth: how far rounding may carry a load over its limit."""
DUST = 1e-6
"""A share that is only rounding."""
ORIGIN_PRICE = 1e3
"""For a replica's worth of load sent to the origin: far more than any way of serving it."""
SHORTFALL_PRICE = 30.0
"""For a replica's worth that the loss of a site would leave over. Serving comes first."""


_FEW_FORECASTS = 100
"""With so few, looking for steps to drop takes longer than keeping them."""


class Pairs(NamedTuple):
    """The (node, site) pairs in reach, ordered by node."""

    node: Indices
    site: Indices
    length: Floats
    node_first: Offsets
    """[node + 1]: where each node's pairs start."""
    by_site: Indices
    """The pairs again, ordered by site."""
    site_first: Offsets
    """[site + 1]: where each site's start in `by_site`."""
    node_by_site: Indices
    length_by_site: Floats


class Load(NamedTuple):
    rate: Floats
    """[content, node]: the cost of one unit of distance."""
    mean: Floats
    """[content, step, node]"""
    margin: Floats
    """[content, step, node]: z standard deviations."""
    size: Floats
    """[content, node]: the replicas that a node would need on its own."""
    origin_cost: Floats
    """[content, node]; 0 if no site in reach may hold the content."""


class Counts(NamedTuple):
    """What limits the replica counts [content, site], and what they cost."""

    held: Ints
    at_least: Ints
    at_most: Ints
    maintain: Floats
    """[site]"""
    add: float
    remove: float


@kernel
def replica_cost(count: float, held: float, maintain: float, add: float, remove: float) -> float:
    return maintain * count + max(add * (count - held), remove * (held - count))


@kernel
def load_of(load: Load, c: int) -> Load:
    return Load(load.rate[c], load.mean[c], load.margin[c], load.size[c], load.origin_cost[c])


@kernel
def counts_of(counts: Counts, c: int) -> Counts:
    held, at_least, at_most, maintain, add, remove = counts
    return Counts(held[c], at_least[c], at_most[c], maintain, add, remove)


@dataclass(frozen=True)
class Model:
    problem: Problem
    pairs: Pairs
    load: Load
    counts: Counts
    bits: Floats
    """[content]: the bandwidth that a replica's worth of load takes; all 0 if none is limited."""
    bandwidth: Floats
    """[site]"""
    unit: float
    """The cost, in the problem's terms, of 1 here."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        pairs = _pairs(problem.distance.shape, problem.distance.astype(np.float64).tobytes())
        mean, margin = (
            np.ascontiguousarray((each / problem.capacity).transpose(2, 0, 1), np.float64)
            for each in (problem.mean, problem.z * problem.std)
        )
        if mean.size > _FEW_FORECASTS:
            steps = _steps_that_can_bind(mean, margin)
            mean, margin = mean.take(steps, axis=1), margin.take(steps, axis=1)
        size = (mean + margin).max(axis=1)
        rate = np.ascontiguousarray(problem.distance_cost * problem.demand.T, np.float64)
        travel = rate.sum() * pairs.length.sum() / max(pairs.length.size, 1) / max(size.sum(), 1)
        upkeep = problem.maintain_cost.sum() / problem.maintain_cost.size
        unit = float(max(upkeep + max(problem.add_cost, problem.remove_cost) / 2, travel)) or 1.0

        unclaimed = problem.max_replicas - problem.at_least.sum(axis=1)
        at_most = np.minimum(problem.at_most.T, problem.at_least.T + unclaimed)
        limits = (problem.replicas.T, problem.at_least.T, at_most)
        held, at_least, at_most = (np.array(each, np.int64, order="C") for each in limits)
        costs = problem.maintain_cost / unit, problem.add_cost / unit, problem.remove_cost / unit
        servable = (at_most > 0) @ np.isfinite(problem.distance.T).astype(np.float32) > 0
        # Even a node with no demand is worth opening a site for.
        origin_cost = ORIGIN_PRICE * (size + 0.02) * servable

        bits, bandwidth = np.zeros(len(size)), np.full(unclaimed.size, np.inf)
        if problem.limits_bandwidth:
            bits, weight = problem.bits * problem.capacity, size.sum(axis=1) + 1e-9
            typical = bits**2 @ weight / (bits @ weight)
            bits, bandwidth = bits / typical, problem.bandwidth / typical
        load = Load(rate / unit, mean, margin, size, origin_cost)
        counts = Counts(held, at_least, at_most, *costs)
        return cls(problem, pairs, load, counts, bits, bandwidth, unit)

    @property
    def slots(self) -> Ints:
        return self.problem.max_replicas

    @property
    def contents(self) -> int:
        return self.bits.size

    @property
    def arcs(self) -> int:
        """The number of (node, site, content) in reach."""
        return self.contents * self.pairs.node.size

    @cached_property
    def limits_bandwidth(self) -> bool:
        return bool(self.bits.any())

    @cached_property
    def survives(self) -> Bools:
        """[content]"""
        return self.problem.survives.astype(bool)

    @cached_property
    def groups(self) -> Groups:
        return Groups.of(np.isfinite(self.problem.distance))

    @cached_property
    def reserve(self) -> Floats:
        """[content, group]: the demand that must outlast the loss of a site."""
        problem = self.problem
        return self.groups.totals(problem.surviving / problem.capacity)


@lru_cache(maxsize=2)
def _pairs(shape: tuple[int, int], distances: bytes) -> Pairs:
    distance = np.frombuffer(distances).reshape(shape)
    node, site = np.nonzero(np.isfinite(distance))
    by_site = site.argsort(kind="stable")
    return Pairs(
        node.astype(np.uint32),
        site.astype(np.uint32),
        distance[node, site],
        node.searchsorted(np.arange(shape[0] + 1)).astype(np.uint64),
        by_site.astype(np.uint32),
        site[by_site].searchsorted(np.arange(shape[1] + 1)).astype(np.uint64),
        node[by_site].astype(np.uint32),
        distance[node, site][by_site],
    )


def _steps_that_can_bind(mean: Floats, margin: Floats) -> Ints:
    """Drops each step at which no split can load a site more than at some step that is kept."""
    left = np.argsort(-(mean + margin).sum(axis=(0, 2)), kind="stable")
    kept: list[int] = []
    while left.size > 1 and len(kept) < 8:
        kept.append(left[0])
        top, left = left[:1], left[1:]
        above = mean[:, left] - mean[:, top] + np.maximum(margin[:, left] - margin[:, top], 0)
        left = left[(above > 0).any(axis=(0, 2))]
    return np.array([*kept, *left])
