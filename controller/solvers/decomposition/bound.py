"""A lower bound from any rewards and prices at all, however far the iteration has got.

A cell that must pay `worth` for each replica's load keeps at most some surplus of its nodes'
rewards. So n replicas earn at most worth·n + surplus: a line in n. A few such lines bound the
cell's income, and the cell can do no better than its best whole n under them.
"""

import numpy as np

from controller.base.arrays import Floats
from controller.base.compiled import kernel
from controller.solvers.scaled import Counts, Load, Pairs, replica_cost

_NEWTON_STEPS = 4

PROFIT, MEAN, VARIANCE = range(3)
"""The rows of a cell's `offers` [3, node]: what each node would pay, and the load that it has."""


@kernel
def surplus(offers: Floats, count: int, worth: float) -> float:
    """At least the most of Σ (profit − worth·mean)·x − worth·√(Σ variance·x²) over 0 ≤ x ≤ 1.

    By Cauchy–Schwarz, the root's term may be replaced by tolls with Σ toll²/variance ≤ worth².
    The best are min(gain, √level·variance). That sum is concave in the level, so Newton's method
    approaches it from below, and the tolls are valid after any number of steps.
    """
    level = 0.0
    for _ in range(_NEWTON_STEPS):
        used = slope = 0.0
        for k in range(count):
            gain, variance = (
                max(offers[PROFIT, k] - worth * offers[MEAN, k], 0.0),
                offers[VARIANCE, k],
            )
            capped = level * variance * variance < gain * gain
            used += level * variance if capped else gain * gain / (variance + 1e-100)
            slope += variance if capped else 0.0
        if slope == 0 or used >= 0.9999 * worth**2:
            break
        level += (worth**2 - used) / max(slope, 1e-100)
    kept, toll = 0.0, np.sqrt(level)
    for k in range(count):
        kept += max(offers[PROFIT, k] - worth * offers[MEAN, k] - toll * offers[VARIANCE, k], 0.0)
    return kept


@kernel
def income(lines: Floats, count: float) -> float:
    """The most that `count` replicas can earn, by `lines` [line, (worth, surplus)]."""
    most = np.inf if count > 0 else 0.0
    for line in range(len(lines) if count > 0 else 0):
        most = min(most, lines[line, 0] * count + lines[line, 1])
    return most


@kernel
def content_bound(
    pairs: Pairs,
    load: Load,
    counts: Counts,
    reward: Floats,
    price: Floats,
    toll: Floats,
    worths: Floats,
    blend: Floats,
) -> float:
    """The least that one content can cost, at a `price` [site] a slot and a `toll` [step, site].

    `worths` [site, guess] place the lines. `blend` [site, step] weighs the steps: a cell that fits
    at every step fits any blend of them.
    """
    offers, lines = np.empty((3, reward.size)), np.empty((worths.shape[1] + 2, 2))
    bound = 0.0
    for node in range(reward.size):
        bound += reward[node]
    for site in range(price.size):
        count = 0
        for k in range(pairs.site_first[site], pairs.site_first[site + 1]):
            node = pairs.node_by_site[k]
            profit = reward[node] - load.rate[node] * pairs.length_by_site[k]
            mean = margin = 0.0
            for step in range(len(toll)):
                profit -= toll[step, site] * load.mean[step, node]
                mean += blend[site, step] * load.mean[step, node]
                margin += blend[site, step] * load.margin[step, node]
            offers[PROFIT, count], offers[MEAN, count] = profit, mean
            offers[VARIANCE, count] = margin**2
            count += profit > 0

        upkeep, held = counts.maintain[site] + price[site], float(counts.held[site])
        for line in range(len(lines) - 2):
            lines[line, 0] = worths[site, line]
        # With these two lines, no count far from the guesses can look better than it is.
        lines[-2, 0], lines[-1, 0] = max(upkeep - counts.remove, 0.0), max(upkeep + counts.add, 0.0)
        for line in range(len(lines)):
            lines[line, 1] = surplus(offers, count, lines[line, 0])

        # The net cost is convex and piecewise linear from n = 1, so it is least beside a corner.
        lower, upper = float(counts.at_least[site]), float(counts.at_most[site])
        least = np.inf
        for one in range(len(lines)):
            for other in range(one + 1):
                tilt = lines[one, 0] - lines[other, 0]
                corner = (lines[other, 1] - lines[one, 1]) / tilt if tilt else lower
                if one == other:
                    corner = lower if one == 0 else held if one == 1 else upper
                for side in range(2):
                    n = min(max(np.floor(corner) + side, lower), upper)
                    cost = replica_cost(n, held, upkeep, counts.add, counts.remove)
                    least = min(least, cost - income(lines, n))
        bound += least
    return bound
