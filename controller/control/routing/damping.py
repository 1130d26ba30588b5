"""Whether a new split is worth sending, node by node and content by content."""

import math

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import kernel
from controller.control.routing.bandwidth import Allowance
from controller.control.routing.traffic import DUST, TOLERANCE, Layout, Traffic, Usage

_MARGIN_SLACK = 0.05
"""The part of a margin that is not worth a move under `min_shift`."""
_RISK_NOISE = 0.05
"""The part by which the risk must change to outweigh distance."""


@kernel
def undo_small_moves(
    contents: Ints,
    layout: Layout,
    traffic: Traffic,
    usage: Usage,
    allowance: Allowance,
    current: Floats,
    wrong: Bools,
    min_shift: float,
    share: Floats,
) -> None:
    """Take back each move under `min_shift`, unless it relieves a site that needs it.

    `usage` is that of `share`. A split that is `wrong` [node, content] is never brought back.
    """
    (nodes, sites), start, site = layout.link.shape, layout.start, layout.site
    small, load, variance = np.empty(nodes, np.int64), np.empty(sites), np.empty(sites)
    worse = np.empty(sites, np.bool_)
    for c in contents:
        count = 0
        for i in range(nodes):
            shift = before = after = 0.0
            for link in range(start[i], start[i + 1]):
                shift = max(shift, abs(share[link, c] - current[link, c]))
                before, after = before + current[link, c], after + share[link, c]
            # Of what is served: when demand dwarfs the capacity, every share is small.
            least = max(min_shift, DUST) * max(before, after)
            leaves_origin = before < 1 - TOLERANCE <= after
            if 0 < shift < least and not (wrong[i, c] or leaves_origin):
                small[count] = i
                count += 1
        tried = 0
        while count != tried:
            for j in range(sites):
                load[j], variance[j] = usage.load[j, c], usage.variance[j, c]
            for n in range(count):
                i = small[n]
                for link in range(start[i], start[i + 1]):
                    old, new = current[link, c], share[link, c]
                    load[site[link]] += (old - new) * traffic.mean[i, c]
                    variance[site[link]] += (old**2 - new**2) * (traffic.z * traffic.std[i, c]) ** 2
            for j in range(sites):
                worse[j] = _needs_relief(
                    (load[j], math.sqrt(max(variance[j], 0.0))),
                    (usage.load[j, c], math.sqrt(usage.variance[j, c])),
                    traffic.capacity[j, c],
                    allowance.allowed[j, c],
                    allowance.reserve[j, c],
                )
            tried, count = count, 0
            for n in range(tried):
                i, needed = small[n], False
                for link in range(start[i], start[i + 1]):
                    needed |= worse[site[link]] and share[link, c] < current[link, c]
                if not needed:
                    small[count] = i
                    count += 1
        for n in range(count):
            for link in range(start[small[n]], start[small[n] + 1]):
                share[link, c] = current[link, c]


@kernel
def _needs_relief(
    undone: tuple[float, float],
    moved: tuple[float, float],
    capacity: float,
    allowed: float,
    reserve: float,
) -> bool:
    """From a site's mean and margin with the small moves `undone`, and with them `moved`."""
    load, margin = moved
    most = max(load, min(capacity, allowed))
    peak = max(load + margin, capacity) + _MARGIN_SLACK * margin
    most = min(most, max(load, allowed - reserve) + _MARGIN_SLACK * reserve)
    return undone[0] > most * (1 + TOLERANCE) or undone[0] + undone[1] > peak * (1 + TOLERANCE)


@kernel
def judge(
    contents: Ints, capacity: Floats, old: Usage, new: Usage, goals: Floats, keep: Bools
) -> None:
    """Fill in `goals` [content, old or new, goal], and set `keep` [content] where `new` must stand.

    The goals are demand not served, risk and travel, in that order, and less is better.
    """
    for c in contents:
        for n, usage in enumerate((old, new)):
            total = 0.0
            for j in range(len(capacity)):
                total += risk(usage.load[j, c], math.sqrt(usage.variance[j, c]), capacity[j, c])
            goals[c, n, 0], goals[c, n, 1] = usage.unserved[c], total
            goals[c, n, 2] = usage.travel[c]
        # A small node is not left at the origin just because it is small.
        keep[c] |= old.stranded[c] and not new.stranded[c]
        for j in range(len(capacity)):
            keep[c] |= old.load[j, c] > capacity[j, c] * (1 + TOLERANCE)


@kernel
def risk(mean: float, margin: float, limit: float) -> float:
    """It is least when the margins are eaten evenly."""
    excess = min(mean + margin - limit * (1 + TOLERANCE), margin)
    return excess * excess / margin if excess > 0 else 0.0


def better(goals: Floats, served: float) -> bool:
    """Whether the first of the `goals` that differs by more than noise favours the new split."""
    old, new = goals.tolist()
    noises = TOLERANCE * served, _RISK_NOISE * old[1], 1e-9 * old[2]
    for before, after, noise in zip(old, new, noises, strict=True):
        if abs(after - before) > noise:
            return bool(after < before)
    return False
