"""Adding the replicas that a rough guess at one content's counts is short of."""

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.compiled import kernel
from controller.solvers.decomposition.allocation import Allocation, Demand
from controller.solvers.scaled import DUST, SLACK, Counts, Pairs

_PREMIUM = 3.0
"""A site grows once its capacity is worth this many times what a replica costs."""


@kernel
def grow(
    pairs: Pairs,
    demand: Demand,
    limits: Counts,
    counts: Ints,
    found: Allocation,
    ceiling: Floats,
    allocated: bool,
) -> bool:
    """Open a site for each node that has none. Returns whether any count rose.

    Once the shares are `allocated`, also open one for a node that overflows, and add replicas where
    a site is overloaded. Sets the `ceiling` [row] for the next allocation.
    """
    sites, grown = counts.size, False
    worst = np.zeros(sites)
    wanting, wanted = np.zeros(found.reward.size, np.bool_), np.zeros(sites)
    for node in range(wanting.size):
        first, last = pairs.node_first[node], pairs.node_first[node + 1]
        served = over = 0.0
        for pair in range(first, last):
            if counts[pairs.site[pair]]:
                served += found.share[pair] if allocated else 1.0
                over = max(over, found.over[pairs.site[pair]])
        wanting[node] = served < 1 - DUST
        for pair in range(first, last):
            worst[pairs.site[pair]] = max(worst[pairs.site[pair]], over)
            wanted[pairs.site[pair]] += wanting[node]

    for site in range(sites if allocated else 0):
        over = found.over[site]
        if over > SLACK and 0 < counts[site] < limits.at_most[site]:
            # Neighbours share an overload, so one replica for the worst of them may be enough.
            more = int(max(min(over, 1e15), 1.0 if over >= worst[site] else 0.0))
            counts[site] = min(counts[site] + more, limits.at_most[site])
            grown |= more > 0

    for node in range(wanting.size):
        chosen, least = -1, np.inf
        for pair in range(pairs.node_first[node], pairs.node_first[node + 1]):
            site = int(pairs.site[pair])
            if wanting[node] and counts[site] == 0 and limits.at_most[site] > 0:
                change = -limits.remove if limits.held[site] else limits.add
                cost = max(limits.maintain[site] + change, 0.0) / wanted[site] + demand.travel[pair]
                if cost < least:
                    chosen, least = site, cost
        if chosen >= 0:
            counts[chosen], grown = 1, True
            for k in range(pairs.site_first[chosen], pairs.site_first[chosen + 1]):
                wanting[pairs.node[pairs.by_site[k]]] = False

    for row in range(ceiling.size):
        ceiling[row] = np.inf
        if row < sites and counts[row] < limits.at_most[row]:
            ceiling[row] = _PREMIUM * max(limits.maintain[row] + limits.add, 1.0)
    return grown
