"""One content's shares at fixed replica counts, by Newton's method on a price for each site.

The root of a site's variance V is at most V/2s + s/2, with equality when the margin is s. With s
fixed, each node answers the prices on its own, by a water-filling over its few sites, and the
prices at which no site is overloaded are found from a system of one row for each site. A pass draws
s around the shares in hand and solves that system. Each pass is safe, and passes converge to the
optimum of the cone.

The rows are each site's capacity and then, if it is limited, each site's bandwidth.
"""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.compiled import kernel
from controller.solvers.decomposition.newton import newton_step
from controller.solvers.scaled import DUST, Indices, Load, Offsets, Pairs

_TIGHT, _LOOSE = 2e-6, 2e-2
"""In replicas: how well a row is met in the last pass, and in those before."""
_STEPS, _RETRIES = 60, 6
_DEAREST = 1e15
"""A price that only a breakdown reaches. It keeps the numbers finite, for `_shed` to mend."""
_OVERFLOW_BEND = 0.05
"""The origin's price rises by this share with what a node sends there."""


class Demand(NamedTuple):
    """One content, as its allocation sees it."""

    load: Load
    travel: Floats
    """[pair]: the cost of sending all of the node's demand there."""
    room: Floats
    """[step, site]: the mean load that bandwidth allows. It has no steps if that is not limited."""


class Allocation(NamedTuple):
    share: Floats
    """[pair]"""
    worth: Floats
    """[row]: what one more replica's worth of the limit would save."""
    step: Ints
    """[row]: the step at which it is nearest its limit."""
    over: Floats
    """[row]: by how much it is over its limit at that step."""
    reward: Floats
    """[node]: the marginal cost of serving it."""


class _Program(NamedTuple):
    """What a pass solves. An arc is a pair whose site is open."""

    first: Offsets
    """[node + 1]: where its arcs start."""
    pair: Indices
    site: Indices
    terms: Floats
    """[arc, term], by the names below."""
    inertia: Floats
    """[node]: resistance to change. Without it, a node with no variance is all or nothing."""
    margin: Floats
    """[site]: s"""
    limit: Floats
    """[row]"""
    blend: Floats
    """[row, step]: how often each step has been the row's worst, lately."""


_COST, _MEAN, _VARIANCE, _BITS = range(4)


@kernel
def allocate(
    pairs: Pairs,
    demand: Demand,
    counts: Ints,
    ceiling: Floats,
    found: Allocation,
    passes: int,
    cutoff: float,
) -> float:
    """Improve `found` in place. Returns the cost of its travel and its overflow.

    A row whose price reaches its `ceiling` may stay over its limit; others are met. If the cost is
    seen to exceed `cutoff`, an estimate is returned, and the shares may break any limit.
    """
    most, nodes, rows = found.share.size, found.reward.size, found.worth.size
    program = _Program(
        np.zeros(nodes + 1, np.uint64),
        np.empty(most, np.uint32),
        np.empty(most, np.uint32),
        np.empty((most, 4)),
        np.empty(nodes),
        np.empty(counts.size),
        np.empty(rows),
        np.zeros((rows, len(demand.load.mean))),
    )
    _measure(pairs, demand, counts, found)
    for number in range(passes + _RETRIES):
        if number < passes:
            constant = _draw(pairs, demand, counts, found, program, number)
        last = number >= passes - 1
        value = constant + _solve(program, demand.load, ceiling, found, last, cutoff - constant)
        if value > cutoff and number > 0:
            return value
        _measure(pairs, demand, counts, found)
        met = last and value <= cutoff
        for row in range(rows if last else 0):
            # Each row is drawn at one step, and another may have become the worse.
            if found.over[row] > 2 * _tolerance(program, row) and found.worth[row] < ceiling[row]:
                program.limit[row] = max(program.limit[row] - 1.3 * found.over[row], 0.0)
                met = False
        if met:
            break
    else:
        _shed(pairs, demand, counts, ceiling, found)

    cost = 0.0
    for node in range(nodes):
        left = 1.0
        for pair in range(pairs.node_first[node], pairs.node_first[node + 1]):
            cost += demand.travel[pair] * found.share[pair]
            left -= found.share[pair]
        cost += demand.load.origin_cost[node] * left if left > DUST else 0.0
    return cost


@kernel
def _tolerance(program: _Program, row: int) -> float:
    return _TIGHT * (1.0 if row < program.margin.size else min(max(program.limit[row], 1e-6), 1.0))


@kernel
def _measure(pairs: Pairs, demand: Demand, counts: Ints, found: Allocation) -> None:
    """Set each row's `step` and `over` from the shares."""
    mean, margin, sites = demand.load.mean, demand.load.margin, counts.size
    sums = np.zeros((sites, len(mean), 2))
    for pair in range(found.share.size):
        share = found.share[pair]
        if share > 0:
            node, site = pairs.node[pair], pairs.site[pair]
            for step in range(len(mean)):
                sums[site, step, 0] += share * mean[step, node]
                sums[site, step, 1] += (share * margin[step, node]) ** 2
    for row in range(found.over.size):
        at, found.over[row], found.step[row] = row % sites, -np.inf, 0
        for step in range(len(mean)):
            over = sums[at, step, 0]
            over += np.sqrt(sums[at, step, 1]) - counts[at] if row == at else -demand.room[step, at]
            if over > found.over[row]:
                found.over[row], found.step[row] = over, step


@kernel
def _shed(pairs: Pairs, demand: Demand, counts: Ints, ceiling: Floats, found: Allocation) -> None:
    """Scale down what is still over a limit."""
    mean, sites = demand.load.mean, counts.size
    for row in range(found.over.size):
        site = row % sites
        if found.over[row] <= 0 or found.worth[row] >= ceiling[row]:
            continue
        first, last = pairs.site_first[site], pairs.site_first[site + 1]
        kept = counts[site] / (counts[site] + found.over[row]) if row == site else 1.0
        for step in range(0 if row == site else len(mean)):
            load = 1e-300
            for pair in pairs.by_site[first:last]:
                load += found.share[pair] * mean[step, pairs.node[pair]]
            kept = min(kept, max(demand.room[step, site], 0.0) / load)
        for pair in pairs.by_site[first:last]:
            found.share[pair] *= kept
        found.over[row] = 0.0


@kernel
def _draw(
    pairs: Pairs, demand: Demand, counts: Ints, found: Allocation, program: _Program, number: int
) -> float:
    """Draw the program around the shares in `found`. Returns the constant of its cost.

    A site is taken to fill with what it has now, and with a little of all in its reach. Where steps
    take turns at being the worst, their blend settles between them as the pass `number` rises.
    """
    mean, margin, terms = demand.load.mean, demand.load.margin, program.terms
    sites, limited = counts.size, found.worth.size > counts.size
    sums, blend, doubt = np.zeros((sites, 5)), program.blend, 1e-7 if number else 1e-3
    for row in range(len(blend)):
        for step in range(len(mean)):
            blend[row, step] += ((step == found.step[row]) - blend[row, step]) * 2 / (number + 2)
    arc, constant = 0, 0.0
    for node in range(found.reward.size):
        start, nearest, furthest = arc, np.inf, 0.0
        # A price must push on a node that loads the site only at some other step.
        least_mean = least_margin = 0.0
        for step in range(len(mean)):
            least_mean = max(least_mean, 0.5 * mean[step, node])
            least_margin = max(least_margin, 0.5 * margin[step, node])
        for pair in range(pairs.node_first[node], pairs.node_first[node + 1]):
            site = pairs.site[pair]
            if counts[site] == 0:
                found.share[pair] = 0.0
                continue
            share, step = found.share[pair], found.step[site]
            load, spread = mean[step, node], margin[step, node]
            if blend[site, step] < 1:
                load, spread = (
                    _blended(blend, site, mean, node),
                    _blended(blend, site, margin, node),
                )
            load, variance = max(load, least_mean), max(spread, least_margin) ** 2
            bits = max(_blended(blend, sites + site, mean, node), least_mean) if limited else 0.0
            program.pair[arc], program.site[arc] = pair, site
            terms[arc, _MEAN], terms[arc, _VARIANCE], terms[arc, _BITS] = load, variance, bits
            sums[site, 0] += load * share
            sums[site, 1] += variance * share**2
            sums[site, 2] += bits * share
            sums[site, 3] += load * doubt
            sums[site, 4] += variance * doubt * 0.7
            nearest = min(nearest, demand.travel[pair])
            furthest = max(furthest, demand.travel[pair])
            arc += 1
        program.first[node + 1] = arc
        stake = max(demand.load.size[node] + furthest, found.reward[node] * (arc > start + 1))
        inertia = program.inertia[node] = 0.1 * max(furthest - nearest, 0.0) + 2e-3 * stake + 1e-12
        for each in range(start, arc):
            share = found.share[program.pair[each]]
            terms[each, _COST] = demand.travel[program.pair[each]] - inertia * share
            constant += inertia * share**2 / 2

    for site in range(sites):
        # The margin s of the site when full, with a mean of `ratio` times its variance s².
        ratio = (sums[site, 0] + sums[site, 3] + 1e-30) / (sums[site, 1] + sums[site, 4] + 1e-30)
        count = max(counts[site], 1)
        program.margin[site] = max(2 * count / (1 + np.sqrt(1 + 4 * count * ratio)), 1e-12)
        # Measured from the load as drawn, so that the row is exact at the shares in hand.
        drawn = sums[site, 0] + np.sqrt(sums[site, 1])
        program.limit[site] = max(drawn - found.over[site] - program.margin[site] / 2, 0.0)
        if limited:
            program.limit[sites + site] = max(sums[site, 2] - found.over[sites + site], 0.0)
        for row in range(site, found.worth.size if counts[site] == 0 else 0, sites):
            program.limit[row], found.worth[row] = 1.0, 0.0
    return constant


@kernel
def _blended(blend: Floats, row: int, values: Floats, node: int) -> float:
    total = 0.0
    for step in range(len(values)):
        total += blend[row, step] * values[step, node]
    return total


@kernel
def _solve(
    program: _Program, load: Load, ceiling: Floats, found: Allocation, last: bool, cutoff: float
) -> float:
    """Raise the program's dual value, by damped Newton steps on the prices. Returns that value."""
    price, rows = found.worth, found.worth.size
    excess, start, move = np.empty(rows), np.empty(rows), np.zeros(rows)
    response = np.empty((rows, rows))
    for row in range(rows):
        price[row] = start[row] = min(price[row], ceiling[row])
    best, value, promised, length, radius = -np.inf, 0.0, 0.0, 1.0, 3.0
    for _ in range(_STEPS):
        value = _respond(program, load, found, excess, response)
        slope = 0.0
        for row in range(rows):
            slope += excess[row] * move[row]
        if value < best - 1e-13 * abs(best) and slope < 0:
            shrink = min(max(promised / (promised - slope), 0.1), 0.6)
            length, radius = length * shrink, radius * shrink
        else:
            met, worst = True, 0.0
            for row in range(rows):
                start[row] = price[row]
                if price[row] < ceiling[row] if excess[row] > 0 else price[row] > 0:
                    worst = max(worst, abs(excess[row]))
                    met &= abs(excess[row]) <= (_tolerance(program, row) if last else _LOOSE)
            if met or value > cutoff:
                break
            if length == 1.0 and promised > 0:
                radius *= 3.0 if slope > 0.3 * promised else 0.4 if slope < -0.5 * promised else 1.0
            best, length, radius = value, 1.0, min(radius, 100.0)
            promised = newton_step(response, excess, price, ceiling, worst / radius, move)
        for row in range(rows):
            price[row] = min(max(start[row] + length * move[row], 0.0), ceiling[row], _DEAREST)
    return value


@kernel
def _respond(
    program: _Program, load: Load, found: Allocation, excess: Floats, response: Floats
) -> float:
    """Let each node answer the prices. Returns the dual value.

    Sets each row's `excess`, and the `response` [row, row]: how fast it falls as a price rises.
    """
    first, pair, site, terms, inertia, margin, limit, _ = program
    price, sites, rows = found.worth, margin.size, limit.size
    limited = rows > sites
    value = 0.0
    for row in range(rows):
        excess[row] = -limit[row]
        value -= price[row] * limit[row]
        for other in range(rows):
            response[row, other] = 0.0
    flat, cost, bend = np.empty(sites), np.empty(sites), np.empty(sites)
    used, pull = np.empty(rows, np.uint32), np.empty(rows)
    for j in range(sites):
        flat[j] = 1 / margin[j]

    for node in range(inertia.size):
        origin = load.origin_cost[node]
        level = origin * (1 + _OVERFLOW_BEND)
        for arc in range(first[node], first[node + 1]):
            at = site[arc]
            cost[at] = terms[arc, _COST] + price[at] * terms[arc, _MEAN]
            if limited:
                cost[at] += price[sites + at] * terms[arc, _BITS]
            bend[at] = inertia[node] + price[at] * flat[at] * terms[arc, _VARIANCE]
            level = min(level, cost[at] + bend[at])

        # The level falls until the shares, (level - cost) / bend, add up to 1.
        width, choices = 0.0, sites + 2
        while origin > 0:
            width = 1 / (_OVERFLOW_BEND * origin) if origin < level else 0.0
            before, choices, total = choices, int(origin < level), origin * width
            for arc in range(first[node], first[node + 1]):
                at = site[arc]
                if cost[at] < level:
                    width += 1 / bend[at]
                    total += cost[at] / bend[at]
                    choices += 1
            if choices <= 1 or choices >= before:
                break
            level = (1 + total) / width
        found.reward[node] = level
        value += (
            level - (level - origin) ** 2 / (2 * _OVERFLOW_BEND * origin)
            if (origin < level)
            else level
        )

        count = 0
        for arc in range(first[node], first[node + 1]):
            at = site[arc]
            if cost[at] >= level:
                found.share[pair[arc]] = 0.0
                continue
            give = 1 / bend[at]
            share = found.share[pair[arc]] = (level - cost[at]) * give if choices > 1 else 1.0
            spread = flat[at] * terms[arc, _VARIANCE] * share
            value -= bend[at] * share**2 / 2
            excess[at] += share * (terms[arc, _MEAN] + spread / 2)
            if limited:
                excess[sites + at] += share * terms[arc, _BITS]
            if choices > 1:
                weight = terms[arc, _MEAN] + spread
                response[at, at] += weight**2 * give
                used[count], pull[count] = at, weight * give
                count += 1
                if limited:
                    bits = terms[arc, _BITS]
                    response[sites + at, sites + at] += bits**2 * give
                    response[at, sites + at] += weight * bits * give
                    response[sites + at, at] += weight * bits * give
                    used[count], pull[count] = sites + at, bits * give
                    count += 1
        for one in range(count):
            for other in range(count):
                response[used[one], used[other]] -= pull[one] * pull[other] / width
    return value
