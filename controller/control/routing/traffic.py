"""Demand and ready capacity as the routing kernels take them, and what a split does with them."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import kernel
from controller.base.links import Links

DUST = 1e-6
TOLERANCE = 1e-4
"""Of a site's capacity: a plan that fills a site to the brim is not overloading it."""
MOVE_PRICE = 1e-3
"""The least saving that is worth a move, where the longest trip is 1."""


class Layout(NamedTuple):
    """`Links`, listed by site as well as by node."""

    start: Ints
    node: Ints
    site: Ints
    length: Floats
    """The longest is 1, and a link that is out of reach is 0."""
    link: Ints
    """[node, site]: the link, or -1."""
    site_start: Ints
    """[site + 1]: where each site's part of `site_links` starts."""
    site_links: Ints
    """Ordered by site, and then farthest first."""


class Traffic(NamedTuple):
    usable: Bools
    """[link, content]: in reach, not down, and with a replica ready."""
    capacity: Floats
    """[site, content]"""
    mean: Floats
    """[node, content]"""
    std: Floats
    """[node, content]"""
    z: float


class Usage(NamedTuple):
    """What a split leads to."""

    load: Floats
    """[site, content]: the mean."""
    variance: Floats
    """[site, content]: the square of the margin, which is z standard deviations."""
    travel: Floats
    """[content]: rate times length."""
    unserved: Floats
    """[content]: the rate sent to the origin by nodes that have a site to use."""
    stranded: Bools
    """[content]: there is such a node, however small."""
    detours: Bools
    """[content]: a share that is large enough to move passes a nearer site."""


@lru_cache(maxsize=2)
def layout_of(links: Links) -> Layout:
    length = np.where(links.reach, links.length, 0.0)
    length /= length.max(initial=0) or 1.0
    order = np.lexsort((-length, links.site))
    site_start = links.site[order].searchsorted(np.arange(links.sites + 1))
    node, site = np.array(links.node), np.array(links.site)
    return Layout(links.start, node, site, length, links.index, site_start, order)


def no_usage(sites: int, contents: int) -> Usage:
    cells, each = (sites, contents), contents
    flags = np.zeros(each, bool), np.zeros(each, bool)
    return Usage(np.zeros(cells), np.zeros(cells), np.zeros(each), np.zeros(each), *flags)


@kernel
def measure(
    contents: Ints, layout: Layout, traffic: Traffic, share: Floats, min_shift: float, usage: Usage
) -> None:
    """Fill in `usage` for `contents`."""
    start, site, length, usable = layout.start, layout.site, layout.length, traffic.usable
    for c in contents:
        for j in range(len(usage.load)):
            usage.load[j, c] = usage.variance[j, c] = 0.0
        usage.travel[c] = usage.unserved[c] = 0.0
        usage.stranded[c] = usage.detours[c] = False
    for i in range(len(start) - 1):
        for c in contents:
            mean, margin = traffic.mean[i, c], traffic.z * traffic.std[i, c]
            left, nearest = 1.0, -1
            for link in range(start[i], start[i + 1]):
                if nearest < 0 and usable[link, c]:
                    nearest = link
                part, j = share[link, c], site[link]
                if part > 0:
                    left -= part
                    usage.load[j, c] += part * mean
                    usage.variance[j, c] += (part * margin) ** 2
                    # A node with no demand counts for a little, so that it too is brought near.
                    usage.travel[c] += part * length[link] * (mean + DUST * traffic.capacity[j, c])
                    if part >= min_shift and length[link] > length[nearest] + MOVE_PRICE:
                        usage.detours[c] = True
            if nearest >= 0 and left > DUST:
                usage.unserved[c] += left * mean
                usage.stranded[c] |= left > TOLERANCE


@kernel
def place_all(
    contents: Ints, layout: Layout, traffic: Traffic, share: Floats, wrong: Bools, changed: Bools
) -> None:
    """Send whatever has no usable site in `share` to the nearest one, whether it fits or not.

    Marks as `wrong` [node, content] the splits that cannot stay, however small the change, and as
    `changed` [content] those that were touched.
    """
    start, usable = layout.start, traffic.usable
    for i in range(len(start) - 1):
        for c in contents:
            total, nearest, stray = 0.0, -1, False
            for link in range(start[i], start[i + 1]):
                if nearest < 0 and usable[link, c]:
                    nearest = link
                if share[link, c] > 0 and usable[link, c]:
                    total += share[link, c]
                elif share[link, c] != 0:
                    share[link, c], stray = 0.0, True
            idle = traffic.mean[i, c] <= 0 and nearest >= 0
            if stray or total > 1 + TOLERANCE or (idle and total < 1 - TOLERANCE):
                wrong[i, c] = changed[c] = True
            if idle and traffic.z * traffic.std[i, c] <= 0 and share[nearest, c] != 1:
                for link in range(start[i], start[i + 1]):
                    share[link, c] = 0.0
                total = 0.0
            if total > 1 + DUST:
                for link in range(start[i], start[i + 1]):
                    share[link, c] /= total
                changed[c] = True
            elif total < 1 - DUST and nearest >= 0:
                share[nearest, c] += 1 - total
                changed[c] = True
