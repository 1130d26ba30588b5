"""The Lagrangian relaxation behind the default method, and the search for its best prices.

Two things tie the objects together: the capacity of a site (5a), and its lease (5f). With a price
on each, every object can be placed alone, and exactly. The sum is a lower bound, and a stronger
one than the linear relaxation or the paper's, both of which let an object hold part of a replica.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from controller.base.arrays import Bools, Floats, Ints
from controller.planning import facility
from controller.planning.provision.columns import Columns
from controller.planning.provision.instance import ProvisionInstance
from controller.planning.provision.routing import blend

_OBJECT_GAP = 0.0004
_KEPT_FOR_EACH_OBJECT = 12
_PULL = 0.05
_STEPS = 30


@dataclass(frozen=True)
class SitePrices:
    load: Floats
    """[site]: for each unit of rate served."""
    rent: Floats
    """[object, site]: the part of the lease that a replica pays."""

    def income(self, instance: ProvisionInstance) -> Floats:
        """[site]: what these prices pay towards a lease that is used to the full."""
        return np.asarray(self.load * instance.capacity + self.rent.sum(axis=0))


class ColumnPool:
    """The columns found so far. They stand in for the exact placement between its runs."""

    def __init__(self, instance: ProvisionInstance, columns: Columns) -> None:
        self._instance = instance
        self.columns = columns
        self._duals = np.zeros((len(instance.objects), len(instance.customers) + 1))

    def place(self, prices: SitePrices, sites: Bools, nodes: int) -> tuple[Columns, Floats]:
        """Each object's best column on `sites`, and a lower bound on its priced cost.

        The search for each object has `nodes` nodes, and starts from its best known column.
        """
        instance = self._instance
        objects, customers = instance.demand.shape
        known = self.columns[self.columns.within(sites)]
        value = priced(known, prices)
        best = _least_of_each(known, value)
        stored = np.zeros((objects, int(sites.sum())), bool)
        stored[known.object[best]] = known.load[best].toarray()[:, sites] > 0
        ends = np.zeros((objects, 3, customers), np.int64)
        weight, bound = np.zeros(objects), np.zeros(objects)
        fixed = (np.outer(instance.size, instance.storage) + prices.rent).compress(sites, axis=1)
        unit_cost = np.ascontiguousarray((instance.unit_cost + prices.load).T[sites])
        distance = np.ascontiguousarray(np.where(instance.reach, instance.distance, -1).T[sites])
        cost, excess = np.empty((2, *distance.shape))
        wants = zip(instance.demand, instance.mix, instance.finite_limit, strict=True)
        for k, (demand, mix, limit) in enumerate(wants):
            facility.describe(unit_cost, distance, demand, mix, limit, cost, excess)
            bound[k], weight[k] = facility.place(
                fixed[k], cost, excess, mix, stored[k], self._duals[k], nodes, _OBJECT_GAP, ends[k]
            )
        far, near = np.flatnonzero(sites)[ends[:, :2]].swapaxes(0, 1)
        found = Columns.of(instance, blend(instance, np.arange(objects), far, near, weight))
        before = np.full(objects, np.inf)
        before[known.object[best]] = value[best]
        self.columns += found[priced(found, prices) < before * (1 - 1e-9)]
        return found, bound

    def cheapest(self, prices: SitePrices, sites: Bools, each: int) -> Columns:
        """For each object, the few columns on `sites` that cost the least at these prices."""
        known = self.columns[self.columns.within(sites)]
        order = np.lexsort((priced(known, prices), known.object))
        rank = np.arange(len(order)) - np.searchsorted(known.object[order], known.object[order])
        return known[order[rank < each]]

    def trim(self, prices: SitePrices, sites: Bools) -> None:
        if len(self.columns) > 2 * _KEPT_FOR_EACH_OBJECT * len(self._instance.objects):
            self.columns = self.cheapest(prices, sites, _KEPT_FOR_EACH_OBJECT)


def priced(columns: Columns, prices: SitePrices) -> Floats:
    rent = _replicas(columns, prices.rent.size) @ prices.rent.ravel()
    return np.asarray(columns.cost + columns.load @ prices.load + rent)


def adjust(
    instance: ProvisionInstance,
    columns: Columns,
    start: SitePrices,
    softness: float,
    least: Floats,
    most: Floats,
) -> tuple[SitePrices, Floats]:
    """Better prices as far as `columns` can tell, and the share of each site that is leased.

    Those shares lie between `least` and `most`. Objects choose among their columns by
    softmax, which makes the bound smooth enough for gradient steps. A pull towards `start` keeps
    the prices where the columns are still a fair picture.
    """
    columns = columns[np.argsort(columns.object, kind="stable")]
    owner = columns.object
    first = np.searchsorted(owner, np.arange(len(instance.objects)))
    replicas = _replicas(columns, start.rent.size)
    scale = np.minimum.reduceat(priced(columns, start) / np.diff(replicas.indptr), first)
    fair_share = instance.startup.mean() / len(first)
    temperature = softness * (scale + 0.3 * fair_share) + 1e-100
    rent_step = temperature[:, None]
    # The inverse of the most that the smoothed bound can curve along each price.
    peak = np.maximum.reduceat(columns.load.toarray(), first)
    curvature = (peak**2 / temperature[:, None]).sum(axis=0)
    load_step = 1 / np.maximum(curvature, (instance.rate**2 / temperature).sum() / 256)

    def paid(load: Floats, rent: Floats, leased: Floats) -> SitePrices:
        load = load - load_step * instance.capacity * leased
        return SitePrices(np.maximum(load, 0), np.maximum(rent - rent_step * leased, 0))

    prices, leased = start, most
    for _ in range(_STEPS):
        load, rent = prices.load, prices.rent
        value = columns.cost + columns.load @ load + replicas @ rent.ravel()
        odds = np.exp((np.minimum.reduceat(value, first)[owner] - value) / temperature[owner])
        odds /= np.add.reduceat(odds, first)[owner]
        load = load + _PULL * (start.load - load) + load_step * (odds @ columns.load)
        rent = (
            rent + _PULL * (start.rent - rent) + rent_step * (odds @ replicas).reshape(rent.shape)
        )
        # Newton's method finds the lease at which a site's income just pays for it.
        for _ in range(3 * (least < most).any()):
            trial = paid(load, rent, leased)
            surplus = trial.income(instance) - instance.startup
            slope = temperature @ (trial.rent > 0)
            slope += load_step * instance.capacity**2 * (trial.load > 0)
            step = np.divide(surplus, slope, out=np.full(len(slope), -1.0), where=slope > 0)
            leased = np.clip(leased + step, least, most)
        prices = paid(load, rent, leased)
    return prices, leased


def _replicas(columns: Columns, size: int) -> sparse.csr_array:
    """[column, object × sites + site]"""
    load = columns.load
    place = np.repeat(columns.object, np.diff(load.indptr)) * load.shape[1] + load.indices
    return sparse.csr_array((np.ones(load.nnz), place, load.indptr), (len(columns), size))


def _least_of_each(columns: Columns, value: Floats) -> Ints:
    order = np.lexsort((value, columns.object))
    return order[np.unique(columns.object[order], return_index=True)[1]]
