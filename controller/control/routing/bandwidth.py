"""Each site's bandwidth, divided among the contents so that each can be routed by itself."""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.compiled import kernel
from controller.control.routing.traffic import DUST, TOLERANCE, Usage

_BY_LOAD = 0.9
"""How much of a full site is divided by what each content sends there now."""


class Allowance(NamedTuple):
    allowed: Floats
    """[site, content]: the most mean load. If all keep to it, the site keeps to its bandwidth."""
    reserve: Floats
    """[site, content]: the last part of `allowed`, which is kept for the site's margin."""
    size: Floats
    """[content]: of a response, where the one that a typical bit belongs to is 1."""


def unlimited(sites: int, contents: int) -> Allowance:
    cells = sites, contents
    return Allowance(np.full(cells, np.inf), np.ones(cells), np.ones(contents))


@kernel
def sent(usage: Usage, capacity: Floats, bits: Floats) -> tuple[Floats, Floats]:
    """[site]: the mean and the margin in bits a second, of the load that the replicas can serve."""
    mean, margin = np.empty(len(capacity)), np.empty(len(capacity))
    for j in range(len(capacity)):
        total = variance = 0.0
        for c in range(len(bits)):
            if usage.load[j, c] > 0:
                size = bits[c] * min(capacity[j, c] / usage.load[j, c], 1.0)
                total += size * usage.load[j, c]
                variance += size * size * usage.variance[j, c]
        mean[j], margin[j] = total, variance**0.5
    return mean, margin


@kernel
def divide(
    usage: Usage, capacity: Floats, bits: Floats, bandwidth: Floats, among: Bools, into: Allowance
) -> None:
    """Each content `among` [content] keeps its load, plus a part of what is spare or in excess.

    They then all make way alike. Were they routed in turn, the first would leave a full site
    altogether, however long the detour, and the rest would stay.
    """
    mean, margin = sent(usage, capacity, bits)
    (sites, contents), means, margins = capacity.shape, 1e-100, 0.0
    demand, total, weighted = np.empty(contents), 0.0, 0.0
    for c in range(contents):
        demand[c] = 0.0
        for j in range(sites):
            demand[c] += usage.load[j, c]
        if among[c]:
            total, weighted = total + bits[c] * demand[c], weighted + bits[c] ** 2 * demand[c]
    for c in range(contents):
        into.size[c] = bits[c] * total / weighted if weighted > 0 else 1.0
    for j in range(sites):
        means, margins = means + mean[j], margins + margin[j]
    for j in range(sites):
        if bandwidth[j] == np.inf:
            continue
        used = possible = 1e-100
        for c in range(contents):
            if among[c]:
                used += bits[c] * min(usage.load[j, c], capacity[j, c])
                possible += bits[c] * min(demand[c], capacity[j, c])
        ratio = margin[j] / mean[j] if mean[j] > bandwidth[j] / 2 else margins / means
        reserve = max(ratio / (1 + ratio), TOLERANCE) * bandwidth[j]
        by_load = _BY_LOAD * used / max(bandwidth[j] - mean[j] + used, used)
        for c in range(contents):
            if among[c] and bits[c] > 0:
                load, most = min(usage.load[j, c], capacity[j, c]), min(demand[c], capacity[j, c])
                per_bit = by_load * load / used + (1 - by_load) * most / possible
                into.allowed[j, c] = load + per_bit * (bandwidth[j] - mean[j])
                into.reserve[j, c] = max(per_bit * reserve, DUST * most, 1e-100)
