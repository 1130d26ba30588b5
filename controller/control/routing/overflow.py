"""Mean load that is over a limit: on to any site that has room, and only then to the origin.

This is a maximum flow, by shortest augmenting paths. The vertices are the cells, each a content's
replicas at one site, and then the sites. A path goes from cell to cell by moving nodes. At a site
with no bandwidth left it goes on through the cell of another content, which makes way.
"""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import kernel
from controller.control.routing.traffic import DUST, Layout, Traffic

_UNSEEN, _ROOT = -1, -2
_ROUNDING = 1e-12


class Overflow(NamedTuple):
    contents: Ints
    """Those to revise, the largest response first, since it frees most for the least travel."""
    share: Floats
    """[link, content]"""
    load: Floats
    """[site, content]"""
    bits: Floats
    """[content]: of one response, and 0 for a content that is not to be revised."""
    bandwidth: Floats
    """[site]: what those contents leave for the rest."""
    changed: Bools
    """[content]"""


@kernel
def fit(layout: Layout, traffic: Traffic, state: Overflow) -> None:
    """Bring the mean load within every limit, with the least sent to the origin."""
    (sites, width), contents = state.load.shape, state.contents
    cells = sites * width
    parent, queue = np.empty(cells + sites, np.int64), np.empty(cells + sites, np.int64)
    for vertex in range(cells + sites):
        parent[vertex] = _UNSEEN
    for c in contents:
        for j in range(sites):
            _relieve(layout, traffic, state, j * width + c, parent, queue)
    for j in range(sites):
        _relieve(layout, traffic, state, cells + j, parent, queue)

    for j in range(sites):
        for c in contents:
            if state.load[j, c] > traffic.capacity[j, c] * (1 + DUST):
                for choices in range(2, 0, -1):
                    excess = state.load[j, c] - traffic.capacity[j, c]
                    _shed(layout, traffic, state, j, c, choices, excess)
        for choices in range(2, 0, -1):
            excess = -_spare(traffic, state, j)
            if excess > DUST * state.bandwidth[j]:
                # Each content gives up the same part.
                total = 0.0
                for c in contents:
                    total += state.bits[c] * _shed(layout, traffic, state, j, c, choices, 0.0)
                for c in contents:
                    if state.bits[c] > 0 and total > 0:
                        rate = _shed(layout, traffic, state, j, c, choices, 0.0)
                        _shed(layout, traffic, state, j, c, choices, rate * excess / total)


@kernel
def _spare(traffic: Traffic, state: Overflow, j: int) -> float:
    """The bandwidth that a site has left. What its replicas cannot serve, it does not send."""
    spare: float = state.bandwidth[j]
    if spare < np.inf:
        for c in range(len(state.bits)):
            spare -= state.bits[c] * min(state.load[j, c], traffic.capacity[j, c])
    return spare


@kernel
def _relieve(
    layout: Layout, traffic: Traffic, state: Overflow, root: int, parent: Ints, queue: Ints
) -> None:
    """Move the excess of one vertex away, until it has none or no path is left."""
    load, capacity, bits = state.load, traffic.capacity, state.bits
    width, cells = load.shape[1], load.size
    while parent[root] == _UNSEEN:
        if root < cells:
            j, c = divmod(root, width)
            excess, limit = (load[j, c] - capacity[j, c]) * _size(bits, c), capacity[j, c]
            limit *= _size(bits, c)
        else:
            excess, limit = -_spare(traffic, state, root - cells), state.bandwidth[root - cells]
        if not excess > DUST * limit:
            return
        end, seen = _search(layout, traffic, state, root, parent, queue)
        if end < 0:
            # Nothing that was seen will ever lead to room, so it stays marked for later searches.
            return
        j, c = divmod(end, width)
        flow = min(excess, _spare(traffic, state, j)) if bits[c] > 0 else excess
        flow = min(flow, (capacity[j, c] - load[j, c]) * _size(bits, c))
        for moving in range(2):  # Once to find the narrowest edge, and once to move.
            head = end
            while head != root:
                tail = parent[head]
                j, c = divmod(tail, width)
                if tail < cells and head < cells:
                    size = _size(bits, c)
                    rate = _shift(layout, traffic, state, j, head // width, c, moving * flow / size)
                    flow = flow if moving else min(flow, rate * size)
                elif tail < cells and not moving:
                    flow = min(flow, (capacity[j, c] - load[j, c]) * bits[c])
                elif not moving:
                    j, c = divmod(head, width)
                    flow = min(flow, load[j, c] * bits[c])
                head = tail
        for n in range(seen):
            parent[queue[n]] = _UNSEEN


@kernel
def _size(bits: Floats, c: int) -> float:
    """A flow is in bits, or in requests for a content that needs no bandwidth."""
    return bits[c] if bits[c] > 0 else 1.0


@kernel
def _search(
    layout: Layout, traffic: Traffic, state: Overflow, root: int, parent: Ints, queue: Ints
) -> tuple[int, int]:
    """Breadth first. Returns a cell with room or -1, and how many vertices are in `queue`."""
    load, capacity, bits = state.load, traffic.capacity, state.bits
    width, cells = load.shape[1], load.size
    parent[root], queue[0] = _ROOT, root
    done, seen = 0, 1
    while done < seen:
        vertex = queue[done]
        done += 1
        if vertex >= cells:
            j = vertex - cells
            for c in state.contents:
                cell = j * width + c
                sends = bits[c] > 0 and load[j, c] > _ROUNDING * capacity[j, c]
                if sends and parent[cell] == _UNSEEN:
                    parent[cell], queue[seen] = vertex, cell
                    seen += 1
            continue
        j, c = divmod(vertex, width)
        for n in range(layout.site_start[j], layout.site_start[j + 1]):
            old = layout.site_links[n]
            i = layout.node[old]
            if not (state.share[old, c] > 0 and traffic.mean[i, c] > 0):
                continue
            for new in range(layout.start[i], layout.start[i + 1]):
                k = layout.site[new]
                cell = k * width + c
                if parent[cell] != _UNSEEN or not traffic.usable[new, c]:
                    continue
                parent[cell], queue[seen] = vertex, cell
                seen += 1
                if load[k, c] >= capacity[k, c] * (1 - DUST):
                    continue
                if bits[c] <= 0 or state.bandwidth[k] == np.inf:
                    return cell, seen
                if parent[cells + k] == _UNSEEN:
                    if _spare(traffic, state, k) > DUST * state.bandwidth[k]:
                        return cell, seen
                    parent[cells + k], queue[seen] = cell, cells + k
                    seen += 1
    return -1, seen


@kernel
def _shift(
    layout: Layout, traffic: Traffic, state: Overflow, j: int, k: int, c: int, rate: float
) -> float:
    """Move up to `rate` from site `j` to site `k`. Returns the most that could have moved."""
    most = 0.0
    for n in range(layout.site_start[j], layout.site_start[j + 1]):
        old = layout.site_links[n]
        i = layout.node[old]
        new, mean = layout.link[i, k], traffic.mean[i, c]
        if new >= 0 and state.share[old, c] > 0 and mean > 0 and traffic.usable[new, c]:
            part = _part(state.share[old, c], (rate - most) / mean)
            most += state.share[old, c] * mean
            state.share[old, c] -= part
            state.share[new, c] += part
            state.load[j, c] -= part * mean
            state.load[k, c] += part * mean
            state.changed[c] |= part > 0
    return most


@kernel
def _shed(
    layout: Layout, traffic: Traffic, state: Overflow, j: int, c: int, choices: int, rate: float
) -> float:
    """Like `_shift` to the origin, for the nodes that can use at least `choices` sites."""
    most = 0.0
    for n in range(layout.site_start[j], layout.site_start[j + 1]):
        old = layout.site_links[n]
        i = layout.node[old]
        if not (state.share[old, c] > 0 and traffic.mean[i, c] > 0):
            continue
        mean, usable = traffic.mean[i, c], 0
        for link in range(layout.start[i], layout.start[i + 1]):
            usable += 1 if traffic.usable[link, c] else 0
        if usable >= choices:
            part = _part(state.share[old, c], (rate - most) / mean)
            most += state.share[old, c] * mean
            state.share[old, c] -= part
            state.load[j, c] -= part * mean
            state.changed[c] |= part > 0
    return most


@kernel
def _part(share: float, wanted: float) -> float:
    """What to take of a `share`, so as to leave nothing that is only rounding."""
    if wanted <= 0:
        return 0.0
    return share if wanted > share - _ROUNDING else wanted
