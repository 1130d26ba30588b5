"""How large each series' next error is likely to be."""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot
from controller.control.forecast.base import compact, expanded, ratio

_MEMORIES = np.array([16.0, 200.0])[:, None, None]
"""In samples: the present mood of a series, and its character."""
_MIX = np.array([0.45, 0.55])
_POWER = 1.1
"""Variance grows as the level to this power: 1 for independent requests, 2 for crowds."""
_LEAST = 0.005
"""No series is trusted to be steadier than this share of its level."""
_COUNTED = 2.5
"""An error counts for at most this many standard deviations of a site's load."""
_NEIGHBOURS = 24
"""Other nodes that a site is taken to pool."""
_UNUSUAL = 3.0


def newcomer_std(level: Floats, count: Floats, waited: Floats) -> Floats:
    """The doubt about a series of few samples, which is gone after a dozen.

    One with none may be as large as its peers, until it has let some tens of samples pass.
    """
    if count.min() > 40:
        return np.zeros_like(level)
    known = count > 0
    peers = ratio(level.sum(axis=0, where=known), known.sum(axis=0).astype(float))
    unknown = 0.3 * peers * (1 - waited / 20).clip(min=0)
    return np.where(known, 0.4 * level * 0.7**count * (count <= 40), unknown)


class Variance:
    """Arrays are [node, content]."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._squares = np.zeros((len(_MEMORIES), *shape))
        self._sizes = np.zeros_like(self._squares)
        """The mean of the level to `_POWER`, over the same samples as the squared errors."""

    def variance(self, level: Floats) -> Floats:
        per_size = np.einsum("m,mic->ic", _MIX, ratio(self._squares, self._sizes))
        # What was measured at a trickle says little about a flood.
        credible = np.maximum(self._squares.max(axis=0), (_UNUSUAL * level) ** 2)
        variance: Floats = np.minimum(per_size * self._size(level), credible)
        variance += (_LEAST * level) ** 2
        return variance

    def update(self, error: Floats, level: Floats, variance: Floats, seen: Bools) -> None:
        """`variance` is what was expected of `error`."""
        # A jump that is rare at one node is routine for a site that pools many. Only what would
        # surprise the site too is cut short, lest one spike widen the margin for hours.
        others = variance.sum(axis=0) - variance
        pooled = variance + others * min(1, _NEIGHBOURS / max(len(variance) - 1, 1))
        square = np.minimum(error**2, _COUNTED**2 * pooled)
        gain = seen / _MEMORIES
        size = self._size(level)
        self._squares[0] += gain[0] * (
            np.minimum(square, _UNUSUAL**2 * variance) - self._squares[0]
        )
        self._squares[1] += gain[1] * (square - self._squares[1])
        self._sizes += gain * (size - self._sizes)

    def _size(self, level: Floats) -> Floats:
        # A series that has fallen idle can still wake up.
        size: Floats = 0.9 * level**_POWER + 0.1 * self._sizes[1]
        return size

    def snapshot(self) -> Snapshot:
        return {
            "squares": compact(self._squares, "memory"),
            "sizes": compact(self._sizes, "memory"),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._squares, self._sizes = expanded(snapshot["squares"]), expanded(snapshot["sizes"])
