"""How large each series' next error is likely to be."""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot
from controller.control.forecast import tuning
from controller.control.forecast.base import compact, expanded, ratio

_MEMORIES = np.array([tuning.SHORT_VARIANCE_MEMORY, tuning.LONG_VARIANCE_MEMORY])[:, None, None]
_WEIGHTS = np.array(tuning.VARIANCE_WEIGHTS)


def newcomer_std(level: Floats, count: Floats, waited: Floats) -> Floats:
    """The extra uncertainty of a series of few samples, which is gone after a dozen.

    One with none may be as large as its peers, until it has let some tens of samples pass.
    """
    if count.min() > tuning.NEW_SERIES_SAMPLES:
        return np.zeros_like(level)
    known = count > 0
    peers = ratio(level.sum(axis=0, where=known), known.sum(axis=0).astype(float))
    unknown = (
        tuning.UNSEEN_SERIES_STD * peers * (1 - waited / tuning.UNSEEN_SERIES_SAMPLES).clip(min=0)
    )
    fading = tuning.NEW_SERIES_STD * level * tuning.NEW_SERIES_DECAY**count
    return np.where(known, fading * (count <= tuning.NEW_SERIES_SAMPLES), unknown)


class Variance:
    """Arrays are [node, content]."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._squares = np.zeros((len(_MEMORIES), *shape))
        self._sizes = np.zeros_like(self._squares)
        """The mean of the level to `VARIANCE_POWER`, over the samples of the squared errors."""

    def variance(self, level: Floats) -> Floats:
        per_size = np.einsum("m,mic->ic", _WEIGHTS, ratio(self._squares, self._sizes))
        # What was measured at a trickle says little about a flood.
        credible = np.maximum(self._squares.max(axis=0), (tuning.MAX_RELATIVE_STD * level) ** 2)
        variance: Floats = np.minimum(per_size * self._size(level), credible)
        variance += (tuning.MIN_RELATIVE_STD * level) ** 2
        return variance

    def update(self, error: Floats, level: Floats, variance: Floats, seen: Bools) -> None:
        """`variance` is what was expected of `error`."""
        # A jump that is rare at one node is routine for a site that pools many. Only what would
        # surprise the site too is cut short, lest one spike widen the margin for hours.
        others = variance.sum(axis=0) - variance
        pooled = variance + others * min(1, tuning.POOLED_NODES / max(len(variance) - 1, 1))
        square = np.minimum(error**2, tuning.SITE_ERROR_CLIP**2 * pooled)
        gain = seen / _MEMORIES
        size = self._size(level)
        self._squares[0] += gain[0] * (
            np.minimum(square, tuning.SHORT_ERROR_CLIP**2 * variance) - self._squares[0]
        )
        self._squares[1] += gain[1] * (square - self._squares[1])
        self._sizes += gain * (size - self._sizes)

    def _size(self, level: Floats) -> Floats:
        past = tuning.PAST_SIZE_WEIGHT
        size: Floats = (1 - past) * level**tuning.VARIANCE_POWER + past * self._sizes[1]
        return size

    def snapshot(self) -> Snapshot:
        return {
            "squares": compact(self._squares, "memory"),
            "sizes": compact(self._sizes, "memory"),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._squares, self._sizes = expanded(snapshot["squares"]), expanded(snapshot["sizes"])
