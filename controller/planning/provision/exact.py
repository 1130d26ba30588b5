"""The paper's mixed-integer program, (4) and (5)."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controller.base.arrays import Floats, Ints
from controller.planning.program import Program
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.search import Search


class Flows:
    """The routing part of the program: a variable for each share, under (5a), (5b) and (5c)."""

    def __init__(self, program: Program, instance: ProvisionInstance) -> None:
        self._instance = instance
        asked = instance.demand > 0
        self.object, self.customer, self.site = np.nonzero(asked[:, :, None] & instance.reach)
        self.rate = instance.demand[self.object, self.customer]
        self.cost = self.rate * instance.unit_cost[self.customer, self.site]
        self.share = program.add_variables(self.cost)

        self._request = (np.cumsum(asked) - 1).reshape(asked.shape)[self.object, self.customer]
        self.requests = program.add_rows(
            int(asked.sum()), (self._request, self.share, 1), lower=1, upper=1
        )
        farthest = instance.distance.max()
        if (instance.limit < farthest).any():
            unit = np.where(instance.limit > 0, np.minimum(instance.limit, farthest), farthest)
            travel = instance.distance[self.customer, self.site] * self.rate
            travel /= (instance.rate * unit)[self.object]
            row = self.object, self.share, travel
            program.add_rows(len(unit), row, upper=instance.limit / unit)
        self.use = self.site, self.share, self.rate / instance.room[self.site]
        """The entries of (5a), with each capacity scaled to 1."""

    def shares(self, values: Floats, keep: ArrayLike = True) -> Shares:
        """Rounding error is cleared, as it would count as a replica."""
        share = np.where(values[self.share] > 1e-10, values[self.share], 0) * keep
        share /= np.bincount(self._request, share)[self._request]
        rows = len(self._instance.objects)
        return self._instance.shares(self.object, self.customer, self.site, share, rows)

    def values_of(self, shares: Shares) -> Floats:
        column = self.customer * len(self._instance.sites) + self.site
        return np.asarray(shares[self.object, column])


class ExactProgram:
    def __init__(self, instance: ProvisionInstance, typical_cost: float) -> None:
        self._instance = instance
        self.program = program = Program(typical_cost)
        leased = program.add_variables(instance.startup, integer=True)
        storage = np.outer(instance.size, instance.storage)
        self._stored = program.add_variables(storage, integer=True)
        self._flows = flows = Flows(program, instance)
        sites = np.arange(len(leased))
        program.add_rows(len(sites), flows.use, (sites, leased, -1), upper=0)
        program.add_rows(1, (0, leased, instance.capacity / instance.rate.sum()), lower=1 - 1e-9)
        program.add_implications(flows.share, self._stored[flows.object, flows.site])
        program.add_implications(self._stored.ravel(), np.tile(leased, len(instance.objects)))

    def shares(self, values: Floats) -> Shares:
        stored = values[self._stored] > 0.5
        return self._flows.shares(values, stored[self._flows.object, self._flows.site])

    def values_of(self, shares: Shares) -> Floats:
        stored = self._instance.loads(shares) > 0
        return np.concatenate([stored.any(axis=0), stored.ravel(), self._flows.values_of(shares)])


def exact(instance: ProvisionInstance, search: Search[Shares]) -> None:
    """Starts from the best solution that the search holds."""
    model = ExactProgram(instance, search.bound or search.state.cost)

    def found(values: Floats) -> None:
        shares = model.shares(values)
        search.offer(shares, instance.cost(shares))

    start = model.values_of(search.best)
    model.program.branch(search.remaining, search.gap, found, search.prove, start)


def replan(instance: ProvisionInstance, shares: Shares, objects: Ints, seconds: float) -> Shares:
    """Solves for `objects` again, in the capacity that the rest leave at the leased sites."""
    load = instance.loads(shares)
    others = np.setdiff1d(np.arange(len(load)), objects)
    spare = np.maximum(instance.capacity - load.sum(axis=0), 0) * load.any(axis=0)
    part = instance.only(objects)
    capacity = np.minimum(spare + load[objects].sum(axis=0), part.rate.sum())
    usable = capacity > 1e-7 * part.rate.sum()
    part = replace(part.at(usable), capacity=capacity, startup=np.zeros(len(capacity)))
    found = [shares[objects]]
    model = ExactProgram(part, part.cost(found[0]))
    start = model.values_of(found[0])
    model.program.branch(seconds, 1e-4, lambda v: found.append(model.shares(v)), start=start)
    rows = sparse.vstack([min(found, key=part.cost), shares[others]], format="csr")
    return rows[np.argsort(np.concatenate([objects, others]))]
