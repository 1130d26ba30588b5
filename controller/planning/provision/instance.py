"""A provisioning problem as arrays."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, Self

import numpy as np
from scipy import sparse

from controller.base.arrays import Bools, Floats, Ints
from controller.planning.provision.schema import ProvisionProblem

Shares = Any
"""A sparse array with a row for each object. Entry customer × sites + site is the share of that
customer's requests which go to that site. It is a whole solution: the object is stored wherever
it is served, and a site is leased if it stores anything."""


@dataclass(frozen=True)
class ProvisionInstance:
    """Objects that nobody asks for are left out."""

    sites: tuple[str, ...]
    customers: tuple[str, ...]
    objects: tuple[str, ...]
    capacity: Floats
    """[site]; never more than the whole demand."""
    startup: Floats
    """[site]"""
    storage: Floats
    """[site]"""
    serving: Floats
    """[site]"""
    reach: Bools
    """[customer, site]"""
    distance: Floats
    """[customer, site]; zero where the site is out of reach."""
    distance_cost: float
    size: Floats
    """[object]"""
    limit: Floats
    """[object]: on the mean distance; infinite for none."""
    demand: Floats
    """[object, customer]"""

    @classmethod
    def of(cls, problem: ProvisionProblem) -> Self:
        sites = [problem.site(name) for name in problem.sites]
        customers = problem.customers.values()
        demand = np.array([[c.demand.get(o, 0.0) for c in customers] for o in problem.objects])
        wanted = demand.sum(axis=1) > 0
        objects = list(compress(problem.objects, wanted))
        distance = np.array([[c.distances.get(s, -1.0) for s in problem.sites] for c in customers])
        capacity = np.array([np.inf if site.capacity is None else site.capacity for site in sites])
        limits = [problem.limit(name) for name in objects]
        return cls(
            sites=tuple(problem.sites),
            customers=tuple(problem.customers),
            objects=tuple(objects),
            capacity=np.minimum(capacity, demand.sum()),
            startup=np.array([site.startup_cost for site in sites]),
            storage=np.array([site.storage_cost for site in sites]),
            serving=np.array([site.serving_cost for site in sites]),
            reach=(distance >= 0) & (capacity > 0),
            distance=np.maximum(distance, 0),
            distance_cost=problem.distance_cost,
            size=np.array([problem.objects[name].size for name in objects]),
            limit=np.array([np.inf if limit is None else limit for limit in limits]),
            demand=demand[wanted],
        )

    def only(self, objects: Ints) -> Self:
        return replace(
            self,
            objects=tuple(self.objects[index] for index in objects),
            size=self.size[objects],
            limit=self.limit[objects],
            demand=self.demand[objects],
        )

    def at(self, sites: Bools) -> Self:
        """With every other site out of reach."""
        return replace(self, reach=self.reach & sites)

    def merged(self, group: Ints) -> Self:
        """One object for each group. It has their size, demand and allowance of distance."""
        member = sparse.csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
        allowance = np.minimum(self.limit, self.distance.max()) * self.rate
        return replace(
            self,
            objects=tuple(f"group {index}" for index in range(member.shape[0])),
            size=member @ self.size,
            limit=(member @ allowance) / (member @ self.rate),
            demand=member @ self.demand,
        )

    @cached_property
    def rate(self) -> Floats:
        """[object]: over all customers."""
        return np.asarray(self.demand.sum(axis=1))

    @cached_property
    def mix(self) -> Floats:
        """[object, customer]: each customer's share of the object's requests."""
        return self.demand / self.rate[:, None]

    @cached_property
    def unit_cost(self) -> Floats:
        """[customer, site]: of serving one unit of rate."""
        return self.serving + self.distance_cost * self.distance

    @cached_property
    def usable(self) -> Bools:
        """[site]: in some customer's reach."""
        return np.asarray(self.reach.any(axis=0))

    @cached_property
    def finite_limit(self) -> Floats:
        """[object]: a limit to the same effect that is safe to divide by."""
        return np.asarray(np.clip(self.limit, 1e-100, self.distance.max() + 1))

    @cached_property
    def room(self) -> Floats:
        """[site]: capacity that is safe to divide by. A site with none is out of all reach."""
        return np.where(self.capacity > 0, self.capacity, 1.0)

    @property
    def flows(self) -> int:
        """Routing variables in the exact program."""
        return int((self.demand > 0).sum(axis=0) @ self.reach.sum(axis=1))

    def shares(self, row: Ints, customer: Ints, site: Ints, share: Floats, rows: int) -> Shares:
        keep = share > 0
        where = row[keep], (customer * len(self.sites) + site)[keep]
        return sparse.csr_array((share[keep], where), shape=(rows, self.reach.size))

    def loads(
        self, shares: Shares, objects: Ints | None = None, weight: Floats | None = None
    ) -> Floats:
        """[row, site]: rate served, times `weight[customer, site]`. Rows belong to `objects`."""
        flow = shares.tocoo()
        customer, site = np.divmod(flow.col, len(self.sites))
        rate = flow.data * self.demand[flow.row if objects is None else objects[flow.row], customer]
        if weight is not None:
            rate = rate * weight[customer, site]
        shape = shares.shape[0], len(self.sites)
        return np.asarray(sparse.coo_array((rate, (flow.row, site)), shape=shape).toarray())

    def leased(self, shares: Shares) -> Bools:
        return np.asarray(self.loads(shares).any(axis=0))

    def costs(self, shares: Shares) -> dict[str, float]:
        load = self.loads(shares)
        stored = load > 0
        travel = self.loads(shares, weight=self.distance).sum()
        return {
            "startup": float(self.startup @ stored.any(axis=0)),
            "storage": float(self.size @ stored @ self.storage),
            "serving": float(load.sum(axis=0) @ self.serving),
            "distance": float(self.distance_cost * travel),
        }

    def cost(self, shares: Shares) -> float:
        return sum(self.costs(shares).values())

    def least_mean_distance(self, leased: Bools) -> Floats:
        """[object], were capacity no concern. Infinite if some customer is cut off."""
        nearest = np.where(self.reach & leased, self.distance, np.inf).min(axis=1)
        cut_off = np.isinf(nearest)
        mean = self.mix @ np.where(cut_off, 0, nearest)
        return np.where(self.demand[:, cut_off].any(axis=1), np.inf, mean)

    def too_far(self, mean_distance: Floats) -> Bools:
        """[object]"""
        return np.isinf(mean_distance) | (mean_distance > self.limit * (1 + 1e-9))

    def might_suffice(self, leased: Bools) -> bool:
        """Checks capacity and distance, each without regard to the other."""
        enough = self.capacity @ leased >= self.rate.sum() * (1 - 1e-9)
        return bool(enough and not self.too_far(self.least_mean_distance(leased)).any())

    def lateness(self, leased: Bools) -> tuple[Floats, Floats]:
        """Each object's least mean distance beyond its limit, and [object, site] what a site saves.

        A customer that is cut off counts as very far away.
        """
        far = 1e6 * (self.distance.max() + 1)
        distance = np.where(self.reach, self.distance, far)
        nearest = np.min(distance, axis=1, where=leased, initial=far)
        beyond = np.maximum(self.mix @ nearest - self.finite_limit * (1 + 1e-9), 0)
        return beyond, self.mix @ np.maximum(nearest[:, None] - distance, 0)

    def completed(self, leased: Bools, cost: Floats) -> Bools:
        """`leased`, and enough other sites that they might suffice, going by gain for `cost`."""
        leased, usable = leased.copy(), self.usable
        while not self.might_suffice(leased) and (others := np.flatnonzero(usable & ~leased)).size:
            beyond, saved = self.lateness(leased)
            lacking = max(self.rate.sum() - self.capacity @ leased, 0)
            gain = np.minimum(saved, beyond[:, None]).sum(axis=0) / (beyond.sum() or 1)
            gain += np.minimum(self.capacity, lacking) / (lacking or 1)
            leased[others[np.argmax((gain / (cost + 1e-100))[others])]] = True
        return leased
