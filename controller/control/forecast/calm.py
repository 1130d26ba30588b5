"""The bound on how long any past can mislead: a calm stretch overrules it."""

import numpy as np

from controller.base.arrays import Bools
from controller.base.snapshot import Snapshot
from controller.control.forecast import tuning
from controller.control.forecast.base import Reals, compact, zeros


class CalmStretch:
    """The latest samples of each series, each far closer to the one before than was expected.

    Noise of the expected size almost never stays so close for long. If it does, the variance was
    learned from something that is over, such as absurd samples or a step taken for noise.
    """

    def __init__(self, shape: tuple[int, int]) -> None:
        self._length = zeros(*shape)
        self.variance = zeros(*shape)
        """That of the samples in the second half of a stretch, once it is complete.

        The first half is left out: beside an absurd variance, even the end of its cause is calm.
        """

    def update(self, change: Reals, variance: Reals, seen: Bools) -> Bools:
        """Returns where a stretch is complete. If the calm goes on, its second half counts anew."""
        half, square = tuning.CALM_SAMPLES / 2, change**2
        length = self._length - np.float32(half) * (self._length == tuning.CALM_SAMPLES)
        measured = (self.variance * (length > half) + square / 2 / half) * (length >= half)
        calm = square <= tuning.CALM_STDS**2 * variance
        np.copyto(self._length, (length + 1) * calm, where=seen)
        np.copyto(self.variance, measured, where=seen)
        complete: Bools = seen & (self._length == tuning.CALM_SAMPLES)
        return complete

    def snapshot(self) -> Snapshot:
        return {"length": compact(self._length), "variance": compact(self.variance)}

    def restore(self, snapshot: Snapshot) -> None:
        self._length, self.variance = snapshot["length"].values, snapshot["variance"].values
