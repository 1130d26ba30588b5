"""How large each series' next error is likely to be."""

import numpy as np

from controller.base.arrays import Bools
from controller.base.snapshot import Snapshot
from controller.control.forecast import tuning
from controller.control.forecast.base import Reals, compact, zeros


def newcomer_std(level: Reals, count: Reals, waited: Reals) -> Reals | float:
    """The extra uncertainty of a series of few samples, which is gone after a dozen.

    One with none may be as large as its peers, until it has let some tens of samples pass.
    """
    known = count > 0
    new = np.where(known, count <= tuning.NEW_SERIES_SAMPLES, waited < tuning.UNSEEN_SERIES_SAMPLES)
    if not new.any():
        return 0.0
    peers = level.sum(axis=0, where=known) / np.maximum(known.sum(axis=0, dtype=level.dtype), 1)
    unknown = tuning.UNSEEN_SERIES_STD * peers * (1 - waited / tuning.UNSEEN_SERIES_SAMPLES)
    fading = tuning.NEW_SERIES_STD * level * tuning.NEW_SERIES_DECAY**count
    std: Reals = new * np.where(known, fading, unknown)
    return std


def early_gain(count: Reals) -> Reals:
    """The least weight of the next sample of a series that has had `count`.

    In a plain mean, a step among the first samples would count as noise for hundreds more.
    """
    return tuning.EARLY_FADE / (count + tuning.EARLY_FADE)


class Variance:
    """It is taken to grow in proportion to the level, as that of independent requests does."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._gains = 1 / np.array(tuning.VARIANCE_MEMORIES, np.float32)[:, None, None]
        self._dispersion = zeros(len(self._gains), *shape)
        """[memory, node, content]: the mean of squared error over level, short and long."""

    def at(self, level: Reals, unit: Reals) -> Reals:
        short, long = self._dispersion
        variance: Reals = (short + long) * unit / 2 + (tuning.MIN_RELATIVE_STD * level) ** 2
        return variance

    def update(self, square: Reals, unit: Reals, early: Reals, seen: Bools) -> None:
        """Take in a squared error, with a weight of at least `early`."""
        gains = np.maximum(self._gains, early) * seen
        self._dispersion += gains * (square / unit - self._dispersion)

    def start(self, variance: Reals, unit: Reals, where: Bools) -> None:
        """Forget all errors so far."""
        np.copyto(self._dispersion, variance / unit, where=where)

    def snapshot(self) -> Snapshot:
        return {"dispersion": compact(self._dispersion, "memory")}

    def restore(self, snapshot: Snapshot) -> None:
        self._dispersion = snapshot["dispersion"].values
