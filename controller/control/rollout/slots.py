"""Sharing out the free slots of each site."""

import numpy as np

from controller.base.arrays import Ints


def fill(wanted: Ints, room: Ints) -> Ints:
    """As much of `wanted` [site, content] as fits in `room` [site], earlier contents first."""
    granted = np.minimum(wanted.cumsum(axis=1), room.clip(min=0)[:, None])
    by_content: Ints = np.diff(granted, axis=1, prepend=0)
    return by_content
