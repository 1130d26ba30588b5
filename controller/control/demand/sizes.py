"""The mean size of each content's responses, which turns requests into bandwidth."""

import numpy as np

from controller.base.arrays import Floats
from controller.base.snapshot import Snapshot, saved

_GAIN = 0.1
_FACTOR = 4.0
"""One sample counts for at most this many times the mean so far, or this part of it."""


class ResponseSizes:
    """Arrays are [content], in bytes."""

    def __init__(self, configured: Floats) -> None:
        self._configured = configured
        self._measured = np.full(len(configured), np.nan)
        self._latest = configured

    @property
    def mean(self) -> Floats:
        """As measured, or else as configured. 0 if neither."""
        return np.where(np.isnan(self._measured), self._configured, self._measured)

    def observe(self, sizes: Floats) -> None:
        """NaN where no bytes were counted."""
        if (counted := sizes > 0).any():
            mean = self._measured
            moved = mean + _GAIN * (sizes.clip(mean / _FACTOR, mean * _FACTOR) - mean)
            # With no mean to bound it, a size needs the config or the sample before to agree. One
            # large download would otherwise send the content to the origin for many samples.
            first = np.where(sizes <= self._latest * _FACTOR, sizes, np.nan)
            self._measured = np.where(counted, np.where(np.isnan(mean), first, moved), mean)
            self._latest = np.where(counted, sizes, self._latest)

    def snapshot(self) -> Snapshot:
        return {"measured": saved(self._measured, "content")}

    def restore(self, snapshot: Snapshot) -> None:
        self._measured = snapshot["measured"].values
