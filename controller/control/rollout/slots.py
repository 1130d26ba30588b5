"""Sharing out the free slots of each site."""

import numpy as np

from controller.base.arrays import Ints


def fill(wanted: Ints, room: Ints) -> Ints:
    """As much of `wanted` [site, content] as fits in `room` [site], earlier contents first."""
    earlier = wanted.cumsum(axis=1) - wanted
    granted: Ints = np.minimum(wanted, np.maximum(room[:, None] - earlier, 0))
    return granted
