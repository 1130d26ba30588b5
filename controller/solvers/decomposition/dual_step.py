"""The steps of the Lagrangian iteration, for one content.

A cell is a (content, site). Its replica count is a mix of two neighbouring whole numbers, which
makes the relaxation tighter than one with fractional replicas. The three whole numbers nearest to
the count are the cell's levels. Each level has its own `fill`, the shares that it would take at
the rewards on offer, and its own `worth`, the price on load at which that fill just fits.

Level k lives in row k mod 3, so when a count drifts only the level with no weight is replaced.
Only the arcs that are in use, or nearly worth using, are stepped; `review` chooses them.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.base.arrays import Floats
from controller.base.compiled import kernel
from controller.solvers.decomposition.cover import Cover
from controller.solvers.scaled import (
    SHORTFALL_PRICE,
    Counts,
    Indices,
    Load,
    Offsets,
    Pairs,
    replica_cost,
)

# Single precision halves the time. The bound is worked out afresh in double.
Singles = NDArray[np.float32]

_REWARD_STEP, _REPLICA_STEP, _COVER_STEP = 0.06, 0.35, 1.2
_REWARD_LEAD, _COVER_LEAD = 4.5, 1.5
"""Steps ahead that a shortage is projected. That makes the iteration settle and not circle."""
_MOST_SUBSIDY = 3.0
"""Times a replica's price. More brings no replica sooner, and takes long to unwind."""
_INERTIA = 0.6
"""Resistance of a share to change. Without it, a node with no variance would be all or nothing."""
_NEAR_MISS = 0.05
_ZERO, _ONE = np.float32(0), np.float32(1)


class Iterate(NamedTuple):
    """Where one content's iteration stands. With a leading axis it holds that of all contents."""

    reward: Floats
    """[node]"""
    short: Floats
    """[node]: the share that was not served in the last step."""
    replicas: Floats
    """[site]"""
    worth: Floats
    """[site, level]"""
    mix: Floats
    """[site, level]: the weight of each level's fill in the shares."""
    blend: Floats
    """[site, step]: how often each step has been the cell's worst."""
    first: Offsets
    """[site + 1]: where the cell's arcs start."""
    place: Indices
    """[arc]: in `Pairs.by_site`."""
    fill: Singles
    """[level, arc]"""


class Terms(NamedTuple):
    """What `review` prepares for `step`, and what the two leave for the prices."""

    node: Indices
    """[arc]"""
    values: Singles
    """[term, arc], by the names below."""
    pace: Floats
    """[node]: of its reward."""
    margin: Floats
    """[site, level]"""
    carried: Floats
    """[step, site]: the mean load at the last review."""
    tolled: Floats
    """[site]: the mean load now, at the blend of steps that the toll is charged on."""


_TRAVEL, _VARIANCE, _STIFFNESS, _MEAN, _TOLLED = 0, 1, 2, 3, -1
TERMS = 4
"""And one more if bandwidth is limited. Otherwise there is no toll, and any row will do for it."""


@kernel
def iterate_of(every: Iterate, c: int) -> Iterate:
    reward, short, replicas, worth, mix, blend, first, place, fill = every
    return Iterate(
        reward[c], short[c], replicas[c], worth[c], mix[c], blend[c], first[c], place[c], fill[c]
    )


@kernel
def terms_of(every: Terms, c: int) -> Terms:
    node, values, pace, margin, carried, tolled = every
    return Terms(node[c], values[c], pace[c], margin[c], carried[c], tolled[c])


@kernel
def step(
    origin_cost: Floats,
    counts: Counts,
    at: Iterate,
    terms: Terms,
    upkeep: Floats,
    scale: Floats,
    toll: Floats,
    pull: float,
    lean: Floats,
) -> None:
    """Move the fills, counts and rewards once, at this `upkeep` and `toll` [site].

    `pull` draws counts to whole numbers, and `lean` [site] tilts them up or down meanwhile.
    """
    values, fill, node = terms.values, at.fill, terms.node
    profits = np.empty(node.size, np.float32)
    served, net = np.zeros(at.reward.size), np.empty(3)
    for site in range(upkeep.size):
        if counts.at_most[site] == 0:
            continue
        first, last = at.first[site], at.first[site + 1]
        charge = np.float32(toll[site])
        for arc in range(first, last):
            travel = values[_TRAVEL, arc] + charge * values[_TOLLED, arc]
            profits[arc] = np.float32(at.reward[node[arc]]) - travel

        count = at.replicas[site]
        middle = max(np.rint(count), 1.0)
        lowest = int(middle - 1) % 3
        for k in range(3):
            level, row = middle - 1 + k, lowest + k - 3 * (lowest + k > 2)
            worth = np.float32(at.worth[site, row])
            flat = np.float32(1 / (terms.margin[site, row] + 1e-3))
            curve = worth * flat
            load = variance = slope = earned = _ZERO
            for arc in range(first, last):
                mean, profit = values[_MEAN, arc], profits[arc]
                give = _ONE / (curve * values[_VARIANCE, arc] + values[_STIFFNESS, arc])
                wish = (profit + values[_STIFFNESS, arc] * fill[row, arc] - worth * mean) * give
                share = wish if wish > _ZERO else _ZERO
                fill[row, arc] = share = share if share < _ONE else _ONE
                load += mean * share
                variance += values[_VARIANCE, arc] * share * share
                weight = mean + flat * values[_VARIANCE, arc] * share
                slope += weight * weight * give if share == wish else _ZERO
                earned += profit * share
            # Level 0 earns nothing, but its row is kept fit for the level that will replace it.
            room = max(level, 0.7)
            margin = np.sqrt(variance)
            # The margin that the level would have if full, so that its worth alone sets its load.
            terms.margin[site, row] = margin * room / (load + margin + 1e-9)
            excess = load + margin - room
            at.worth[site, row] = max(
                worth + excess / (0.7 * slope + 2.5 * room / scale[site]), 0.0
            )
            held = float(counts.held[site])
            cost = replica_cost(level, held, upkeep[site], counts.add, counts.remove)
            net[k] = (earned - worth * excess) * (level > 0) - cost

        offset, pace = count - middle, _REPLICA_STEP * max(count, 1.0) / scale[site]
        tilted = count + lean[site] * pull * (1 - pull)
        up = tilted + pace * (net[2] - net[1]) + pull * (max(offset, 0.0) - 0.5)
        down = tilted + pace * (net[1] - net[0]) + pull * (min(offset, 0.0) + 0.5)
        wanted = up if up > middle and (offset >= 0 or down >= middle) else min(down, middle)
        stride = max(0.35, 0.1 * middle)
        count = min(max(wanted, count - stride), count + stride)
        at.replicas[site] = count = min(max(count, counts.at_least[site]), counts.at_most[site])

        # A large count can stride past its levels. The outer level's fill is then stretched.
        within = min(max(count, middle - 1), middle + 1)
        for k in range(3):
            level, row = middle - 1 + k, lowest + k - 3 * (lowest + k > 2)
            weight = max(1 - abs(level - within), 0.0) * (level > 0)
            at.mix[site, row] = weight * (1 + (count - within) / middle)
        a, b, c, tolled = at.mix[site, 0], at.mix[site, 1], at.mix[site, 2], 0.0
        for arc in range(first, last if count > 0 else first):
            mixed = a * fill[0, arc] + b * fill[1, arc] + c * fill[2, arc]
            served[node[arc]] += mixed
            tolled += mixed * values[_TOLLED, arc]
        terms.tolled[site] = tolled

    for i in range(served.size):
        short = (origin_cost[i] > 0) - served[i]
        reward = at.reward[i] + terms.pace[i] * (short + _REWARD_LEAD * (short - at.short[i]))
        at.reward[i], at.short[i] = min(max(reward, 0.0), origin_cost[i]), short


@kernel
def subsidise(cover: Cover, replicas: Floats, scale: Floats, upkeep: Floats) -> None:
    """Move each row's multiplier once, and take it off the `upkeep` of the row's sites."""
    member, _, need, multiplier, was_short = cover
    crowding, rise = np.zeros(replicas.size), np.zeros(need.size)
    for row in range(need.size):
        if need[row] > 0:
            short = need[row]
            for site in range(replicas.size):
                short -= replicas[site] if member[row, site] else 0.0
            rise[row], was_short[row] = short + _COVER_LEAD * (short - was_short[row]), short
            if multiplier[row] > 0 or rise[row] > 0:
                for site in range(replicas.size):
                    crowding[site] += 1.0 if member[row, site] else 0.0
    # A row's step shrinks with how fast its counts answer, and with the other rows that they do.
    for site in range(replicas.size):
        crowding[site] *= _REPLICA_STEP * max(replicas[site], 1.0) / scale[site]
    for row in range(need.size):
        if multiplier[row] > 0 or rise[row] > 0:
            answer, dearest = need[row] / 2, 0.0
            for site in range(replicas.size):
                answer += crowding[site] if member[row, site] else 0.0
                dearest = max(dearest, scale[site] if member[row, site] else 0.0)
            paid = multiplier[row] + _COVER_STEP * rise[row] / answer
            multiplier[row] = paid = min(max(paid, 0.0), _MOST_SUBSIDY * dearest, SHORTFALL_PRICE)
            for site in range(replicas.size):
                upkeep[site] -= paid if member[row, site] else 0.0


@kernel
def review(
    pairs: Pairs,
    load: Load,
    counts: Counts,
    at: Iterate,
    terms: Terms,
    toll: Floats,
    toll_blend: Floats,
    renewal: float,
) -> None:
    """Move each cell's blend by `renewal` towards its worst step, and choose the arcs."""
    steps, nodes = load.mean.shape
    sites, values, end = toll.size, terms.values, int(at.first[-1])
    old_place, old_fill = np.empty(end + 1, np.uint32), np.empty((3, end), np.float32)
    for arc in range(end):
        old_place[arc] = at.place[arc]
    for row in range(3):
        for arc in range(end):
            old_fill[row, arc] = at.fill[row, arc]
    old_place[end] = pairs.node.size
    stake, response, sums = np.empty(nodes), np.zeros(nodes), np.empty((3, steps))
    for i in range(nodes):
        stake[i] = max(load.size[i] + 0.05 * sites / nodes, at.reward[i])

    old, arc, limited = 0, 0, len(values) > TERMS
    for site in range(sites):
        for step in range(steps):
            sums[0, step] = sums[1, step] = sums[2, step] = 0.0
        ahead = old
        while old_place[ahead] < pairs.site_first[site + 1]:
            node = pairs.node_by_site[old_place[ahead]]
            share = mixed = 0.0
            for row in range(3):
                share += old_fill[row, ahead] / 3
                mixed += old_fill[row, ahead] * at.mix[site, row]
            for step in range(steps if share > 0 else 0):
                sums[0, step] += share * load.mean[step, node]
                sums[1, step] += (share * load.margin[step, node]) ** 2
                sums[2, step] += mixed * load.mean[step, node]
            ahead += 1
        worst, peak = 0, 0.0
        for step in range(steps):
            terms.carried[step, site] = sums[2, step]
            at.blend[site, step] *= 1 - renewal
            if sums[0, step] + np.sqrt(sums[1, step]) > peak:
                worst, peak = step, sums[0, step] + np.sqrt(sums[1, step])
        at.blend[site, worst] += renewal

        start, lowest = arc, min(at.worth[site, 0], at.worth[site, 1], at.worth[site, 2])
        at.first[site], terms.tolled[site] = start, 0.0
        for place in range(pairs.site_first[site], pairs.site_first[site + 1]):
            node = pairs.node_by_site[place]
            known = old_place[old] == place
            old += known
            in_use = (
                known and old_fill[0, old - 1] + old_fill[1, old - 1] + old_fill[2, old - 1] > 0
            )
            travel = load.rate[node] * pairs.length_by_site[place]
            mean = margin = tolled = 0.0
            # Not a loop over a range, which would be set up for vectors far longer than this.
            step = steps
            while step:
                step -= 1
                if at.blend[site, step] > 0:
                    mean += at.blend[site, step] * load.mean[step, node]
                    margin += at.blend[site, step] * load.margin[step, node]
                if limited:
                    tolled += toll_blend[step, site] * load.mean[step, node]
            offer = at.reward[node] + _NEAR_MISS * stake[node]
            asked = travel + lowest * mean + toll[site] * tolled
            if counts.at_most[site] > 0 and (in_use or offer > asked):
                at.place[arc], terms.node[arc] = place, node
                for row in range(3):
                    at.fill[row, arc] = old_fill[row, old - 1] if known else 0.0
                values[_TRAVEL, arc], values[_TOLLED, arc] = travel, tolled
                values[_MEAN, arc], values[_VARIANCE, arc] = mean, margin**2
                values[_STIFFNESS, arc] = _INERTIA * stake[node]
                arc += 1

        curve = 0.0
        for row in range(3):
            variance = 0.0
            for each in range(np.uint64(start), np.uint64(arc)):
                variance += values[_VARIANCE, each] * (at.fill[row, each] ** 2 + 1e-3)
            terms.margin[site, row] = np.sqrt(variance)
            curve += at.worth[site, row] / (np.sqrt(variance) + 1e-3) / 3
        # A node with many sites to choose from answers a change of reward strongly.
        open_part = min(at.replicas[site] + 0.2, 1.0)
        for each in range(np.uint64(start), np.uint64(arc)):
            bend = curve * values[_VARIANCE, each] + values[_STIFFNESS, each]
            response[terms.node[each]] += open_part / bend
    at.first[sites] = arc
    for i in range(nodes):
        terms.pace[i] = 1 / (1 / (_REWARD_STEP * stake[i]) + 1.2 * response[i])
