"""The adaptive planner's methods."""

import time

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.planning.adaptive.exact import optimise
from controller.planning.adaptive.instance import AdaptiveInstance
from controller.planning.adaptive.ranking import greedy_ranking, plain_ranking, without_idle
from controller.planning.adaptive.savings import Savings
from controller.planning.search import NEGLIGIBLE, Search

METHODS = ("default", "exact", "plain-ranking", "greedy-ranking")

_SMALL = 2_000
_TRACTABLE = 60_000
"""Variables in the exact program."""
_EXCHANGE_SECONDS = 1.0
_PATIENCE = 25
_GOOD_ENOUGH = 0.005
"""Once exchanges stall, a gap this small is mostly storage that no whole replica fits in."""


def solve(instance: AdaptiveInstance, method: str, search: Search[Bools]) -> None:
    table = Savings.of(instance)
    search.fall_back_on(table.nothing(), table.base)
    search.prove(table.bound())
    stored = plain_ranking(table) if method == "plain-ranking" else greedy_ranking(table)
    search.offer(stored, table.cost(stored))
    if method not in ("default", "exact") or search.done:
        return
    _keep(table, search, stored)
    variables = np.count_nonzero(table.saving)
    if method == "default" and variables > _SMALL:
        _decompose(table, search, search.remaining * (0.5 if variables <= _TRACTABLE else 0))
        if search.cost <= search.bound * (1 + _GOOD_ENOUGH) or variables > _TRACTABLE:
            return
    optimise(
        table,
        search.best,
        table.saving.max(axis=2) > 0,
        search.remaining,
        search.gap if method == "exact" or variables <= _SMALL else max(search.gap, NEGLIGIBLE),
        lambda found: search.offer(without_idle(table, found), table.cost(found)),
        search.prove,
    )


def _decompose(table: Savings, search: Search[Bools], reserve: float) -> None:
    # Small inputs need not wait for Numba.
    from controller.planning.adaptive.pricing import Pricing

    pricing = Pricing(table, search.best)
    share = pricing.converge(search, reserve=search.remaining / 3)
    _keep(table, search, greedy_ranking(table, share > 1 - 1e-9))
    search.prove(pricing.bound())
    rng, idle, count = np.random.default_rng(0), 0, 50
    while not search.near_enough and search.remaining > reserve:
        cost, found = search.cost, [search.best]
        free = _in_doubt(table, found[0], share, pricing.price, count, rng)
        began = time.monotonic()
        optimise(
            table, found[0], free, min(_EXCHANGE_SECONDS, search.remaining), 1e-6, found.append
        )
        # Many quick exchanges gain more than a few that are hard to finish.
        quick = time.monotonic() - began < _EXCHANGE_SECONDS / 3
        count = min(count + 10, 1000) if quick else max(count * 3 // 4, 30)
        if table.cost(found[-1]) < cost:
            _keep(table, search, found[-1])
        idle = idle + 1 if search.cost >= cost * (1 - 1e-5) else 0
        if idle >= _PATIENCE and (reserve or search.cost <= search.bound * (1 + _GOOD_ENOUGH)):
            return


def _in_doubt(
    table: Savings,
    stored: Bools,
    share: Floats,
    price: Floats,
    count: int,
    rng: np.random.Generator,
) -> Bools:
    """Replicas at a few sites that are worth about their rent, or that the relaxation disputes."""
    sites = rng.permutation(np.flatnonzero(table.storage))[: rng.integers(2, 6)]
    here = np.isin(table.node, sites)
    # What each replica is worth if these sites are emptied, and if they are left as they are.
    most = np.array([table.gains(k, held & ~here) for k, held in enumerate(stored)])
    least = np.array([table.margins(k, held) for k, held in enumerate(stored)])
    rent = table.size * price[table.node]
    doubt = np.abs(least - rent) * rng.lognormal(0, 1, rent.shape)
    doubt[np.abs(share - stored) > 0.01] *= 0.1
    doubt[~here | ((most == 0) & ~stored)] = np.inf
    free = table.nothing()
    free.flat[np.argsort(doubt, axis=None)[:count]] = True
    return free & np.isfinite(doubt)


def _keep(table: Savings, search: Search[Bools], stored: Bools) -> None:
    stored = without_idle(table, greedy_ranking(table, without_idle(table, stored)))
    search.offer(stored, table.cost(stored))
