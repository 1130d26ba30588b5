"""A problem in the solvers' units: loads in replicas, and costs near 1 for a typical replica."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.control.placement.problem import Problem

SLACK = 1e-5
"""Of a replica: how far rounding may carry a load over its capacity."""
DUST = 1e-6
"""A share that is only rounding."""
ORIGIN_PRICE = 1e3
"""For a replica's worth of load sent to the origin: far more than any way of serving it."""


@dataclass(frozen=True)
class Model:
    """Unlike in a `Problem`, the content is the first axis: the solvers take contents apart."""

    distance: Floats
    """[node, site]"""
    rate: Floats
    """[content, node]: the cost of one unit of distance."""
    mean: Floats
    """[content, step, node]"""
    variance: Floats
    """[content, step, node], times z², so that its root is the margin."""
    held: Ints
    """[content, site], as are the limits below."""
    at_least: Ints
    at_most: Ints
    slots: Ints
    """[site]"""
    maintain: Floats
    """[site]"""
    add: float
    remove: float
    unit: float
    """The cost, in the problem's terms, of 1 here."""

    @classmethod
    def of(cls, problem: Problem) -> Self:
        steps = _steps_that_can_bind(problem.mean, problem.z * problem.std)
        mean = problem.mean[steps] / problem.capacity
        margin = problem.z * problem.std[steps] / problem.capacity
        rate = problem.distance_cost * problem.demand
        trips = problem.distance[np.isfinite(problem.distance)]
        load = max((mean + margin).max(axis=0).sum(), 1.0)
        travel = rate.sum() * trips.sum() / max(trips.size, 1) / load
        replica = problem.maintain_cost.mean() + max(problem.add_cost, problem.remove_cost) / 2
        unit = float(max(replica, travel)) or 1.0
        unclaimed = problem.max_replicas - problem.at_least.sum(axis=1)
        return cls(
            distance=problem.distance,
            rate=np.ascontiguousarray(rate.T / unit),
            mean=np.ascontiguousarray(mean.transpose(2, 0, 1)),
            variance=np.ascontiguousarray(margin.transpose(2, 0, 1) ** 2),
            held=problem.replicas.T.copy(),
            at_least=problem.at_least.T.copy(),
            at_most=np.minimum(problem.at_most.T, problem.at_least.T + unclaimed),
            slots=problem.max_replicas,
            maintain=problem.maintain_cost / unit,
            add=problem.add_cost / unit,
            remove=problem.remove_cost / unit,
            unit=unit,
        )

    def part(self, contents: slice | Ints) -> Self:
        names = ("rate", "mean", "variance", "held", "at_least", "at_most")
        return replace(self, **{name: getattr(self, name)[contents] for name in names})

    @cached_property
    def arcs(self) -> tuple[Ints, Ints]:
        """The site and the node of each pair in reach, ordered by site."""
        site, node = np.nonzero(np.isfinite(self.distance.T))
        return site, node

    @cached_property
    def travel(self) -> Floats:
        """[content, arc]: the cost of sending all of the node's demand over the arc."""
        site, node = self.arcs
        travel: Floats = self.rate[:, node] * self.distance[node, site]
        return travel

    @cached_property
    def size(self) -> Floats:
        """[content, node]: the replicas that a node would need on its own."""
        size: Floats = (self.mean + np.sqrt(self.variance)).max(axis=1)
        return size

    @cached_property
    def servable(self) -> Floats:
        """[content, node]: 1 where some site in reach may hold the content, else 0."""
        reach = np.isfinite(self.distance.T).astype(float)
        servable: Floats = np.minimum((self.at_most > 0) @ reach, 1.0)
        return servable

    @cached_property
    def origin_cost(self) -> Floats:
        """[content, node]. Even a node with no demand is worth opening a site for."""
        return ORIGIN_PRICE * (self.size + 0.02) * self.servable

    def cost(self, content: int, replicas: Ints, share: Floats) -> float:
        """Of one content's replicas [site] and shares [node, site], the origin's price included."""
        site, node = self.arcs
        change = replicas - self.held[content]
        unserved = 1 - share.sum(axis=1)
        return float(
            self.travel[content] @ share[node, site]
            + self.origin_cost[content] @ np.where(unserved > DUST, unserved, 0.0)
            + self.maintain @ replicas
            + np.maximum(self.add * change, -self.remove * change).sum()
        )

    def replica_cost(self, replicas: Ints | Floats, price: Floats | float = 0.0) -> Floats:
        """[..., content, site], with `price` charged for each slot."""
        change = replicas - self.held
        changing = np.maximum(self.add * change, -self.remove * change)
        cost: Floats = (self.maintain + price) * replicas + changing
        return cost


def _steps_that_can_bind(mean: Floats, margin: Floats) -> Ints:
    """Drops each step at which no split can load a site more than at some step that is kept."""
    left = np.argsort(-(mean + margin).sum(axis=(1, 2)), kind="stable")
    kept: list[int] = []
    while left.size and len(kept) < 8:
        kept.append(left[0])
        above = mean[left] - mean[left[0]] + (margin[left] - margin[left[0]]).clip(min=0)
        left = left[(above > 0).any(axis=(1, 2))]
    return np.concatenate([np.array(kept), left])
