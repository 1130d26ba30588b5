"""For large catalogues: choose the sites for a few groups of similar objects, then place each."""

import time
import warnings

import numpy as np
from scipy.cluster.vq import kmeans2

from controller.base.arrays import Ints
from controller.planning.provision.first_plan import first_plan
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.provision.leases import Leases
from controller.planning.provision.pricing import SitePrices
from controller.planning.search import Search

_GROUPS = 100
_MOVES = 4


def clustered(instance: ProvisionInstance, search: Search[Shares]) -> Leases:
    """Returns the search, for the caller to go on with."""
    group = similar(instance, _GROUPS)
    merged = instance.merged(group)
    inner: Search[Shares] = Search(time.monotonic() + search.remaining / 4)
    start = first_plan(merged)
    inner.offer(start, merged.cost(start))
    coarse = Leases(merged, inner)
    coarse.relax()
    for move in (coarse.dive, coarse.consult) * _MOVES:
        if not inner.near_enough:
            move()

    fine = Leases(instance, search)
    share = instance.size / merged.size[group].clip(1e-100)
    fine.prices = SitePrices(coarse.prices.load, coarse.prices.rent[group] * share[:, None])
    # A group meets its limit on average, so some of its objects may need more sites.
    sites = merged.leased(inner.best)
    fine.lease(instance.completed(sites, instance.startup * (1.01 - coarse.leased)), fine.prices)
    fine.relax(afresh=False)
    return fine


def similar(instance: ProvisionInstance, groups: int) -> Ints:
    """[object]: its group. Alike are where it is asked for, its rate for its size and its limit."""
    if len(instance.objects) <= groups:
        return np.arange(len(instance.objects))
    size = instance.size + 1e-6 * (instance.size.mean() or 1)
    limit = instance.finite_limit / instance.finite_limit.max()
    traits = np.column_stack([np.sqrt(instance.mix), np.log(instance.rate / size) / 8, 4 * limit])
    seeds = traits[np.argsort(-instance.rate)[np.linspace(0, len(size) - 1, groups).astype(int)]]
    with warnings.catch_warnings(action="ignore"):  # An empty group does no harm.
        _, group = kmeans2(traits, seeds, minit="matrix")
    return np.unique(group, return_inverse=True)[1]
