"""The shares of several contents at once, at fixed counts, as one linear program.

Contents that give up bandwidth one at a time miss a chain in which one moves to make room for
another. This finds it. The root of a site's variance V is at most V/2s + s/2, and a share's square
at most its chords. Both are exact at the shares in hand, so the result is safe and no worse.
"""

from collections.abc import Mapping

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.highs import LinearProgram
from controller.solvers.decomposition.subproblem import ContentPlan
from controller.solvers.scaled import DUST, Model


def rerouted(
    model: Model, placements: Mapping[int, ContentPlan], bandwidth: Floats, seconds: float
) -> dict[int, Floats]:
    """Each content's shares [pair], within `bandwidth` [step, site]. None if time runs out."""
    program, pieces = LinearProgram(), {}
    for content, placement in placements.items():
        pieces[content] = _add_content(program, model, content, placement)
    node, site = model.pairs.node, model.pairs.site.astype(np.int64)
    for step, limits in enumerate(bandwidth):
        entries = (
            (site[pair], columns, model.bits[c] * model.load.mean[c, step, node[pair]])
            for c, (pair, columns) in pieces.items()
        )
        program.add_rows(-np.inf, limits, *entries)
    program.limit_time(seconds)
    if program.solve() != "optimal":
        return {}
    values = program.values()
    values[values < DUST / 10] = 0
    return {
        content: np.bincount(pair, values[columns], node.size).astype(np.float64)
        for content, (pair, columns) in pieces.items()
    }


def _add_content(
    program: LinearProgram, model: Model, content: int, placement: ContentPlan
) -> tuple[Ints, Ints]:
    """A share is two pieces: up to what it is now, and beyond. Returns their pairs and columns."""
    pairs, load, counts = model.pairs, model.load, placement.replicas
    now = np.zeros(pairs.node.size)
    now[placement.pair] = placement.share.clip(max=1)
    beyond = np.flatnonzero((counts[pairs.site] > 0) & (now < 1))
    pair = np.append(placement.pair, beyond)
    width = np.append(now[placement.pair], 1 - now[beyond])
    slope = np.append(now[placement.pair], 1 + now[beyond])
    node, site = pairs.node[pair].astype(np.int64), pairs.site[pair].astype(np.int64)

    columns = program.add_columns(load.rate[content, node] * pairs.length[pair], 0, width)
    origin = program.add_columns(load.origin_cost[content], 0, 1)
    ones = np.ones(origin.size)
    program.add_rows(ones, ones, (node, columns, 1), (np.arange(origin.size), origin, 1))
    for mean, margin in zip(load.mean[content], load.margin[content], strict=True):
        carried = np.bincount(pairs.site, now * mean[pairs.node], counts.size)
        s = np.sqrt(np.bincount(pairs.site, (now * margin[pairs.node]) ** 2, counts.size))
        # Where there is room, s is drawn nearer to what the site could take on.
        most = np.sqrt(np.bincount(pairs.site, margin[pairs.node] ** 2, counts.size))
        s = np.maximum(np.maximum(s, np.minimum(most, (counts - carried) / 2)), 1e-9)
        weight = mean[node] + margin[node] ** 2 * slope / (2 * s[site])
        program.add_rows(-np.inf, (counts - s / 2).clip(min=0), (site, columns, weight))
    return pair, columns
