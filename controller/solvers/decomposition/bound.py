"""A lower bound from any rewards and prices at all, however far the iteration has got.

A cell that must pay `worth` for each replica's load keeps at most some surplus of its nodes'
rewards. So n replicas earn at most worth·n + surplus: a line in n. A few such lines bound the
cell's income, and the cell can do no better than its best whole n under them.
"""

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.solvers.scaled import Model

_NEWTON_STEPS = 5


def content_bounds(
    model: Model, reward: Floats, price: Floats, worths: Floats, mean: Floats, variance: Floats
) -> Floats:
    """[content]: the least that each can cost, with its slots charged at `price`.

    `worths` is [guess, cell]. `mean` and `variance` are [content, arc], and may blend the steps:
    a cell that fits at every step fits any blend of them.
    """
    site, node = model.arcs
    contents, sites = model.held.shape
    profit = reward[:, node] - model.travel
    # With these two lines, no count far from the guesses can look better than it is.
    margins = np.array([[-model.remove], [model.add]])
    worths = np.vstack([worths, np.tile((model.maintain + price + margins).clip(min=0), contents)])

    gain = profit - worths.reshape(-1, contents, sites)[:, :, site] * mean
    paying = np.flatnonzero(gain > 0)
    row, arc = np.divmod(paying, max(site.size, 1))
    surplus = _surplus(
        gain.take(paying), variance[row % contents, arc], row * sites + site[arc], worths.ravel()
    ).reshape(worths.shape)

    # The net cost is convex and piecewise linear from n = 1, so it is least beside a corner.
    one, other = np.triu_indices(len(worths), 1)
    tilt = worths[one] - worths[other]
    corners = (surplus[other] - surplus[one]) / np.where(np.abs(tilt) < 1e-100, 1.0, tilt)
    lower, upper = model.at_least.ravel(), model.at_most.ravel()
    counts = np.vstack(
        [np.floor(corners), np.ceil(corners), lower, lower + 1, upper, model.held.ravel()]
    ).clip(lower, upper)
    income = (worths[:, None] * counts + surplus[:, None]).min(axis=0) * (counts > 0)
    cost = model.replica_cost(counts.reshape(-1, contents, sites), price)
    bounds: Floats = reward.sum(axis=1) + (cost - income.reshape(cost.shape)).min(axis=0).sum(
        axis=1
    )
    return bounds


def _surplus(gain: Floats, variance: Floats, cell: Ints, worth: Floats) -> Floats:
    """At least the most of Σ gain·x − worth·√(Σ variance·x²) over 0 ≤ x ≤ 1, for each cell.

    By Cauchy–Schwarz, the root's term may be replaced by tolls with Σ toll²/variance ≤ worth².
    The best are min(gain, √level·variance). That sum is concave in the level, so Newton's method
    approaches it from below, and the tolls are valid after any number of steps.
    """
    enough = gain**2 / np.maximum(variance, 1e-100)
    level = np.zeros(worth.size)
    for _ in range(_NEWTON_STEPS):
        taken = level[cell] * variance
        used = np.bincount(cell, np.minimum(enough, taken), worth.size)
        slope = np.bincount(cell, variance * (taken < enough), worth.size)
        level += (worth**2 - used).clip(min=0) / np.maximum(slope, 1e-100)
    kept = np.maximum(gain - np.sqrt(level)[cell] * variance, 0)
    return np.bincount(cell, kept, worth.size).astype(np.float64)
