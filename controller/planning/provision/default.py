"""The default method: the exact program where it is small, and decomposition where it is not."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from controller.planning.provision.exact import exact, replan
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.search import Search

_SMALL_FLOWS = 3_000
_FEW_OBJECTS = 3
_TRACTABLE_FLOWS = 30_000
_MANY_OBJECTS = 3_000
_REPLANNED_FLOWS = 2_500
_PATIENCE = 10


def default(instance: ProvisionInstance, search: Search[Shares]) -> None:
    if search.done:
        return
    if instance.flows > _SMALL_FLOWS and len(instance.objects) > _FEW_OBJECTS:
        _decompose(instance, search)
        if search.near_enough or instance.flows > _TRACTABLE_FLOWS:
            return
    if not search.done:
        exact(instance, search)


def _decompose(instance: ProvisionInstance, search: Search[Shares]) -> None:
    # Small inputs need not wait for Numba.
    from controller.planning.provision.leases import Leases

    if len(instance.objects) > _MANY_OBJECTS:
        from controller.planning.provision.clusters import clustered

        leases = clustered(instance, search)
    else:
        leases = Leases(instance, search)
        leases.relax()
    rng = np.random.default_rng(0)
    reserve = search.remaining * (0.4 if instance.flows <= _TRACTABLE_FLOWS else 0)
    moves: list[Callable[[], None]] = [
        leases.consult,
        leases.dive,
        partial(leases.consult, nearby=True),
        leases.tighten,
        partial(_mend, instance, search, rng),
    ]
    # The next move is the one that has wasted the least time. Mending gains little, so it waits.
    wasted, weight = np.array([0, 0, 0, 0, 1.0]), np.array([0.6, 1, 1.5, 4, 3])
    stalled = 0
    while not search.near_enough and search.remaining > reserve:
        move = int(wasted.argmin())
        began, gap = time.monotonic(), search.cost - search.bound
        moves[move]()
        paid = search.cost - search.bound < 0.97 * gap
        wasted[move] += weight[move] * (time.monotonic() - began + 0.05) * (0.2 if paid else 1)
        if leases.exhausted:
            wasted[:-1] = np.inf
            stalled = 0 if paid else stalled + 1
            if stalled > _PATIENCE:
                return


def _mend(instance: ProvisionInstance, search: Search[Shares], rng: np.random.Generator) -> None:
    """Solves a few objects exactly, above all those that hold spare replicas to fit capacity."""
    shares = search.best
    # A routing that is best for its object alone splits one customer at most.
    split = np.diff(shares.indptr) > (instance.demand > 0).sum(axis=1) + 1
    odds = np.sqrt(instance.rate) * (1 + split * len(split))
    count = _REPLANNED_FLOWS // (len(instance.customers) * instance.leased(shares).sum())
    objects = rng.choice(len(odds), min(max(count, 2), len(odds)), False, odds / odds.sum())
    shares = replan(instance, shares, objects, min(2.0, search.remaining))
    search.offer(shares, instance.cost(shares))
