"""The local search over one content's counts, guided and pruned by Benders cuts.

A move takes a replica from one site, gives one to another, or both. The rewards of each allocation
that is solved bound the cost of every other, so most moves are ruled out without being tried.
Tables of moves are [site that loses, site that gains], where the last site stands for none.
"""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.compiled import kernel
from controller.control.placement.survival import NEGLIGIBLE
from controller.solvers.decomposition.allocation import Allocation, Demand, allocate
from controller.solvers.decomposition.bound import MEAN, PROFIT, VARIANCE, income, surplus
from controller.solvers.decomposition.cover import Cover, Reserve, add_flow_rows
from controller.solvers.scaled import Counts, Pairs, replica_cost

_CUTS_KEPT = 32
_LINES = 5
_WORTHWHILE = 1e-4
_OVERSHOOT = 0.03
"""An allocation run this far past the cost to beat gives a cut that also rules out its like."""


class Walk(NamedTuple):
    """Where a search stands."""

    counts: Ints
    found: Allocation
    tried: Floats
    """By move: the change that it was seen to make to the allocation's cost, or -inf."""


@kernel
def descend(
    pairs: Pairs,
    demand: Demand,
    limits: Counts,
    walk: Walk,
    cover: Cover,
    reserve: Reserve,
    value: float,
    shortfall: float,
    work: int,
    enough: float,
    window: float,
    passes: int,
) -> tuple[float, float, int]:
    """Make moves that gain, until they have gained `enough` or `work` have been tried.

    `value` is the cost of the allocation in hand. No move adds to its `shortfall`. Moves that lose
    less than `window` are tried too, for the record. Each allocation takes `passes`. Returns the
    value and the shortfall anew, and the work done.
    """
    counts, found, tried = walk
    sites, rows = counts.size, found.worth.size
    trial = Allocation(
        np.empty(found.share.size),
        np.empty(rows),
        np.empty(rows, np.int64),
        np.empty(rows),
        np.empty(found.reward.size),
    )
    lines, totals = np.empty((_CUTS_KEPT, sites, _LINES, 2)), np.empty(_CUTS_KEPT)
    least, charges = np.empty((sites + 1, sites + 1)), np.zeros((2, sites + 1))
    no_ceiling, held = np.empty(rows), np.empty(sites)
    for row in range(rows):
        no_ceiling[row] = np.inf
    totals[0] = _cut(pairs, demand, limits, counts, found, lines[0])
    cuts, done, moved = 1, 0, True

    while done < work and enough > 0:
        if moved:
            _price_moves(limits, counts, charges)
            for losing in range(sites + 1):
                for gaining in range(sites + 1):
                    least[losing, gaining] = np.inf if losing == gaining else tried[losing, gaining]
            for cut in range(min(cuts, _CUTS_KEPT)):
                _apply_cut(lines[cut], totals[cut] - value, counts, least)
            _apply_cover(cover, counts, least)
            moved = False

        best, loser, gainer = window - _WORTHWHILE, 0, 0
        for losing in range(sites + 1):
            for gaining in range(sites + 1 if charges[0, losing] < np.inf else 0):
                change = least[losing, gaining] + charges[0, losing] + charges[1, gaining]
                if change < best:
                    best, loser, gainer = change, losing, gaining
        if loser == gainer:
            break
        done += 1
        least[loser, gainer] = np.inf
        charge = charges[0, loser] + charges[1, gainer]
        _move(counts, loser, gainer)

        left = shortfall
        if cover.need.size and (loser < sites or shortfall > 0):
            for site in range(sites):
                held[site] = counts[site]
            left = add_flow_rows(cover, reserve, held)
            if left > shortfall + NEGLIGIBLE:
                _move(counts, gainer, loser)
                _apply_cover(cover, counts, least)
                continue

        _copy(found, trial)
        if gainer < sites and counts[gainer] == 1:
            trial.worth[gainer] = 0.5 * max(charges[1, gainer], 0.0)
        cutoff = value - charge + window + _OVERSHOOT
        cost = allocate(pairs, demand, counts, no_ceiling, trial, passes, cutoff)
        cut, cuts = cuts % _CUTS_KEPT, cuts + 1
        totals[cut] = _cut(pairs, demand, limits, counts, trial, lines[cut])
        if cost + charge < value - _WORTHWHILE:
            _copy(trial, found)
            enough -= value - cost - charge
            for changed in (loser, gainer):
                for other in range(sites + 1 if changed < sites else 0):
                    tried[changed, other] = tried[other, changed] = -np.inf
            tried[gainer, loser] = value - cost
            value, shortfall, moved = cost, left, True
        else:
            _move(counts, gainer, loser)
            tried[loser, gainer] = cost - value
            _apply_cut(lines[cut], totals[cut] - value, counts, least)
    return value, shortfall, done


@kernel
def _move(counts: Ints, loser: int, gainer: int) -> None:
    if loser < counts.size:
        counts[loser] -= 1
    if gainer < counts.size:
        counts[gainer] += 1


@kernel
def _copy(source: Allocation, target: Allocation) -> None:
    for pair in range(source.share.size):
        target.share[pair] = source.share[pair]
    for node in range(source.reward.size):
        target.reward[node] = source.reward[node]
    for row in range(source.worth.size):
        target.worth[row], target.step[row] = source.worth[row], source.step[row]
        target.over[row] = source.over[row]


@kernel
def _price_moves(limits: Counts, counts: Ints, charges: Floats) -> None:
    """Set `charges` [(one fewer, one more), site] to the change in the replicas' cost."""
    for site in range(counts.size):
        count, held, upkeep = float(counts[site]), float(limits.held[site]), limits.maintain[site]
        now = replica_cost(count, held, upkeep, limits.add, limits.remove)
        for side in range(2):
            other = count + 2 * side - 1
            allowed = limits.at_least[site] <= other <= limits.at_most[site]
            cost = replica_cost(other, held, upkeep, limits.add, limits.remove)
            charges[side, site] = cost - now if allowed else np.inf


@kernel
def _cut(
    pairs: Pairs,
    demand: Demand,
    limits: Counts,
    counts: Ints,
    found: Allocation,
    lines: Floats,
) -> float:
    """Set each site's `lines` from the rewards in `found`.

    Any counts then cost at least the number returned, less the sites' incomes.
    """
    load, sites = demand.load, counts.size
    offers = np.empty((3, found.reward.size))
    for site in range(sites):
        step, count, toll, toll_step, rent = found.step[site], 0, 0.0, 0, 0.0
        if found.worth.size > sites and found.worth[sites + site] > 0:
            toll, toll_step = found.worth[sites + site], found.step[sites + site]
            rent = toll * demand.room[toll_step, site]
        for k in range(pairs.site_first[site], pairs.site_first[site + 1]):
            pair = pairs.by_site[k]
            node = pairs.node[pair]
            profit = found.reward[node] - demand.travel[pair] - toll * load.mean[toll_step, node]
            offers[PROFIT, count], offers[MEAN, count] = profit, load.mean[step, node]
            offers[VARIANCE, count] = load.margin[step, node] ** 2
            count += profit > 0
        middle = found.worth[site] if counts[site] else 0.6 * limits.maintain[site]
        spacing = 0.25 * max(middle, 0.2) / np.sqrt(max(counts[site], 1))
        for line in range(_LINES):
            worth = max(middle + (line - 3) * spacing, 0.0) if line else 0.0
            lines[site, line, 0], lines[site, line, 1] = worth, rent + surplus(offers, count, worth)
    return float(found.reward.sum())


@kernel
def _apply_cut(lines: Floats, total: float, counts: Ints, least: Floats) -> None:
    """Raise the `least` change that each move can make, by one cut."""
    sites = counts.size
    fewer, more = np.zeros(sites + 1), np.zeros(sites + 1)
    for site in range(sites):
        count = float(counts[site])
        now = income(lines[site], count)
        total -= now
        fewer[site] = now - income(lines[site], count - 1)
        more[site] = now - income(lines[site], count + 1)
    for losing in range(sites + 1):
        for gaining in range(sites + 1):
            bound = total + fewer[losing] + more[gaining]
            least[losing, gaining] = (
                bound if bound > least[losing, gaining] else least[losing, gaining]
            )


@kernel
def _apply_cover(cover: Cover, counts: Ints, least: Floats) -> None:
    """Rule out the moves that take a replica out of a row with none to spare."""
    sites = counts.size
    for row in range(cover.need.size):
        if cover.need[row] == 0:
            continue
        short = cover.need[row]
        for site in range(sites):
            short -= counts[site] if cover.member[row, site] else 0
        cover.short[row] = short
        for losing in range(sites if short > -0.5 else 0):
            if cover.member[row, losing]:
                least[losing, sites] = np.inf
                for gaining in range(sites):
                    if not cover.member[row, gaining]:
                        least[losing, gaining] = np.inf
