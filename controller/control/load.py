"""What a split puts on each site. `share` is always [node, site, content]."""

import numpy as np

from controller.base.arrays import Floats

WHOLE = 1 - 1e-6
"""Shares that sum to this much leave nothing to the origin."""


def site_load(share: Floats, rates: Floats) -> Floats:
    """[site, content], from `rates` [node, content]."""
    load: Floats = np.einsum("ijc,ic->jc", share, rates)
    return load


def site_std(share: Floats, std: Floats) -> Floats:
    """[site, content]: the standard deviation of the load, if the nodes are independent."""
    deviation: Floats = np.sqrt(np.einsum("ijc,ijc,ic->jc", share, share, std**2))
    return deviation


def site_peak(share: Floats, mean: Floats, std: Floats, z: float) -> Floats:
    """[site, content]: the load that is exceeded only with the accepted risk."""
    return site_load(share, mean) + z * site_std(share, std)


def split_distance(one: Floats, other: Floats) -> Floats:
    """[node, content]: the share of the traffic that two splits send to different places."""
    difference = one - other
    distance: Floats = (abs(difference).sum(axis=1) + abs(difference.sum(axis=1))) / 2
    return distance
