"""Maximum flow from access nodes, through replicas, to sites, with each site lost in turn.

The vertices are sources, cells and sites, in that order. A source is one content's demand from all
the nodes that have the same sites in reach. A cell is a content's replicas at one site. Measured in
bits, all contents are one commodity, so one flow finds what both replicas and bandwidth allow.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import kernel

Indices = NDArray[np.int32]

_DUST = 1e-12
"""Flow that is only rounding, where the largest replica carries 1."""


class Graph(NamedTuple):
    first: Indices
    """[vertex + 1]: where each vertex's edges start."""
    head: Indices
    """[edge]"""
    twin: Indices
    """[edge]: the edge that runs the other way."""
    outlet: Indices
    """[cell]: its edge to its site. Sources and cells are ordered by content."""
    sources: int
    sites: int


class Flow(NamedTuple):
    residual: Floats
    """[edge]"""
    excess: Floats
    """[source]: demand that has no route yet."""
    room: Floats
    """[vertex]: what it can still absorb."""
    level: Indices
    """[vertex]: after `augment`, not negative wherever the excess that is left can get to."""
    queue: Indices
    cursor: Indices


def graph_of(reach: Bools, contents: int) -> Graph:
    """`reach` is [group of nodes, site]."""
    groups, sites = reach.shape
    sources, cells = contents * groups, np.arange(contents * sites)
    group, site = np.nonzero(reach)
    content = np.arange(contents)[:, None]
    tail = np.append(content * groups + group, sources + cells)
    head = np.append(sources + content * sites + site, sources + cells.size + cells % sites)
    tail, head = np.append(tail, head), np.append(head, tail)
    order = tail.argsort(kind="stable")
    place = np.empty(order.size, np.int32)
    place[order] = np.arange(order.size)
    first = tail[order].searchsorted(np.arange(sources + cells.size + sites + 1))
    half = order.size // 2
    return Graph(
        first.astype(np.int32),
        head[order].astype(np.int32),
        np.roll(place, half)[order],
        place[half - cells.size : half].copy(),
        sources,
        sites,
    )


def empty_flow(graph: Graph) -> Flow:
    vertices = graph.first.size - 1
    level, queue, cursor = np.zeros((3, vertices), np.int32)
    amounts = (np.zeros(size) for size in (graph.head.size, graph.sources, vertices))
    residual, excess, room = amounts
    return Flow(residual, excess, room, level, queue, cursor)


@kernel
def route(graph: Graph, flow: Flow, demand: Floats, capacity: Floats, bandwidth: Floats) -> None:
    """The most of `demand` [source] that fits `capacity` [cell] and `bandwidth` [site]."""
    for edge in range(flow.residual.size):
        flow.residual[edge] = np.inf if edge < graph.first[graph.sources] else 0.0
    for source in range(graph.sources):
        flow.excess[source] = demand[source]
    for cell in range(capacity.size):
        flow.residual[graph.outlet[cell]] = capacity[cell]
    for site in range(graph.sites):
        flow.room[site - graph.sites] = bandwidth[site]
    augment(graph, flow)


@kernel
def augment(graph: Graph, flow: Flow) -> float:
    """Dinic's method: push excess along shortest paths until none can move. Returns the rest."""
    first, head, twin = graph.first, graph.head, graph.twin
    residual, excess, room, level, queue, cursor = flow
    while True:
        left, end = 0.0, 0
        for vertex in range(level.size):
            level[vertex] = -1
        for source in range(excess.size):
            if excess[source] > _DUST:
                level[source], queue[end], cursor[source] = 0, source, first[source]
                left += excess[source]
                end += 1
        at, found, deepest = 0, 0.0, level.size
        while at < end and level[queue[at]] < deepest:
            vertex = queue[at]
            at += 1
            for edge in range(first[vertex], first[vertex + 1]):
                ahead = head[edge]
                if residual[edge] > _DUST and level[ahead] < 0:
                    level[ahead], queue[end], cursor[ahead] = level[vertex] + 1, ahead, first[ahead]
                    end += 1
                if residual[edge] > _DUST and room[ahead] > _DUST:
                    found += min(residual[edge], room[ahead])
                    if found >= left:
                        deepest = level[vertex] + 1
        if found == 0.0:
            return left

        path = queue
        for source in range(excess.size):
            vertex, depth = source, 0
            while excess[source] > _DUST and depth >= 0:
                if room[vertex] > _DUST:
                    amount = min(excess[source], room[vertex])
                    for k in range(depth):
                        amount = min(amount, residual[path[k]])
                    for k in range(depth):
                        residual[path[k]] -= amount
                        residual[twin[path[k]]] += amount
                    excess[source] -= amount
                    room[vertex] -= amount
                    vertex, depth = source, 0
                    continue
                edge, last = cursor[vertex], first[vertex + 1]
                while edge < last and (
                    residual[edge] <= _DUST or level[head[edge]] != level[vertex] + 1
                ):
                    edge += 1
                cursor[vertex] = edge
                if edge < last:
                    path[depth], vertex = edge, int(head[edge])
                    depth += 1
                else:
                    level[vertex] = -1
                    depth -= 1
                    vertex = int(head[twin[path[depth]]]) if depth >= 0 else source


@kernel
def lose(graph: Graph, base: Flow, flow: Flow, site: int, usable: Bools) -> float:
    """Make `flow` the `base` flow without `site`. Returns the demand that is left over.

    A source with no `usable` [cell] at another site is left out: nothing could be done for it.
    """
    first, head, residual = graph.first, graph.head, flow.residual
    for edge in range(residual.size):
        residual[edge] = base.residual[edge]
    for source in range(graph.sources):
        flow.excess[source] = base.excess[source]
    for vertex in range(flow.room.size):
        flow.room[vertex] = base.room[vertex]
    for cell in range(site, usable.size, graph.sites):
        for edge in range(first[graph.sources + cell], first[graph.sources + cell + 1]):
            if head[edge] < graph.sources:
                flow.excess[head[edge]] += residual[edge]
            residual[edge] = residual[graph.twin[edge]] = 0.0
    for source in range(graph.sources):
        if flow.excess[source] > 0:
            helped = False
            for edge in range(first[source], first[source + 1]):
                helped |= residual[edge] > 0 and usable[head[edge] - graph.sources]
            flow.excess[source] *= helped
    return augment(graph, flow)


@kernel
def left_over(
    graph: Graph, base: Flow, flow: Flow, usable: Bools, weight: Floats, rank: Ints, worst: Ints
) -> Floats:
    """[site]: the sum of `weight` [source] times the demand that its loss leaves over.

    Sources give way to those of a lower `rank`, which never falls from one source to the next.
    `worst` [site] is set to the source that counts most.
    """
    lost, unrouted = np.zeros(graph.sites), np.zeros(graph.sources)
    for site in range(graph.sites):
        left, end, most = lose(graph, base, flow, site, usable), graph.sources, 0.0
        while left > 0.0:
            start = end
            while start and rank[start - 1] == rank[end - 1]:
                start -= 1
            # A source that absorbs flow sends that much less of its own.
            for source in range(start, end):
                for edge in range(graph.first[source], graph.first[source + 1]):
                    flow.room[source] += flow.residual[graph.twin[edge]]
                unrouted[source] = flow.excess[source] + flow.room[source]
                flow.excess[source] = 0.0
            left = augment(graph, flow)
            for source in range(start, end):
                amount = weight[source] * (unrouted[source] - flow.room[source])
                flow.room[source] = 0.0
                lost[site] += amount
                if amount > most:
                    most, worst[site] = amount, source
            end = start
    return lost


class Supply(NamedTuple):
    """Replicas, and what limits them."""

    counts: Ints
    """[cell]"""
    at_most: Ints
    """[cell]"""
    unit: Floats
    """[cell]: what one replica carries."""
    price: Floats
    """[cell]: above zero."""
    free: Ints
    """[site]: slots."""


@kernel
def top_up(
    graph: Graph, base: Flow, flow: Flow, usable: Bools, supply: Supply, negligible: float
) -> float:
    """Add replicas for as long as one more would carry demand that some loss leaves over.

    `base` is routed on `supply.counts`. Returns what is still left over, summed over the losses.
    """
    counts, at_most, unit, price, free = supply
    cells = counts.size
    useless = np.zeros(cells, np.bool_)
    while True:
        total, grown = 0.0, False
        for lost in range(graph.sites):
            left = lose(graph, base, flow, lost, usable)
            for cell in range(cells):
                useless[cell] = False
            while left > negligible:
                chosen, best = -1, 0.0
                for cell in range(cells):
                    site = cell % graph.sites
                    if flow.level[graph.sources + cell] < 0 or flow.level[site - graph.sites] >= 0:
                        continue
                    if free[site] > 0 and counts[cell] < at_most[cell] and not useless[cell]:
                        # A site with no bandwidth to spare may yet pass other traffic on.
                        room = max(flow.room[site - graph.sites], negligible)
                        gain = min(unit[cell], left, room) / price[cell]
                        if gain > best:
                            chosen, best = cell, gain
                if chosen < 0:
                    break
                site, outlet = chosen % graph.sites, graph.outlet[chosen]
                # A large shortfall is met in large strides, and shared between the sites.
                stride = min(1 + left / unit[chosen] / 4, free[site])
                asked = min(int(stride), at_most[chosen] - counts[chosen])
                flow.residual[outlet] += asked * unit[chosen]
                before, left = left, augment(graph, flow)
                added = min(int(np.ceil((before - left - negligible) / unit[chosen])), asked)
                added = max(added, 0)
                unused = (asked - added) * unit[chosen]
                flow.residual[outlet] = max(flow.residual[outlet] - unused, 0.0)
                if added < asked:
                    left = augment(graph, flow)
                base.residual[outlet] += added * unit[chosen]
                counts[chosen] += added
                free[site] -= added
                useless[chosen] = added == 0
                grown |= added > 0
            total += left if left > negligible else 0.0
        if total == 0.0 or not grown:
            return total
