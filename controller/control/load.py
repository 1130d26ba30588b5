"""What a split puts on each site."""

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.compiled import kernel
from controller.base.links import Links

WHOLE = 1 - 1e-6
"""Shares that sum to this much leave nothing to the origin."""
LARGE = 200_000
"""Shares. With so many, a kernel is worth the seconds that it may take to compile."""


def site_load(links: Links, share: Floats, rates: Floats) -> Floats:
    """[site, content], from `share` [link, content] and `rates` [node, content]."""
    if share.size < LARGE:
        load: Floats = links.by_site(share * rates[links.node])
        return load
    return _summed(links.node, links.site, links.sites, share, np.ascontiguousarray(rates), False)


def site_std(links: Links, share: Floats, std: Floats) -> Floats:
    """[site, content]: the standard deviation of the load, if the nodes are independent."""
    if share.size < LARGE:
        variance: Floats = links.by_site((share * std[links.node]) ** 2)
    else:
        std = np.ascontiguousarray(std)
        variance = _summed(links.node, links.site, links.sites, share, std, True)
    return np.sqrt(variance)


def dense_load(share: Floats, rates: Floats) -> Floats:
    """`site_load` for a `share` [node, site, content], as plans and the simulator have it."""
    load: Floats = np.einsum("ijc,ic->jc", share, rates)
    return load


def split_distance(links: Links, one: Floats, other: Floats) -> Floats:
    """[node, content]: the share of the traffic that two splits send to different places."""
    difference = one - other
    to_origin = abs(links.by_node(difference))
    return (links.by_node(np.abs(difference, out=difference)) + to_origin) / 2


@kernel
def _summed(
    node: Ints, site: Ints, sites: int, share: Floats, rates: Floats, square: bool
) -> Floats:
    total = np.zeros((sites, share.shape[1]))
    for link in range(share.shape[0]):
        i, j = node[link], site[link]
        for c in range(share.shape[1]):
            part = share[link, c] * rates[i, c]
            total[j, c] += part * part if square else part
    return total
