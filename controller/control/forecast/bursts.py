"""What lies outside a series' ordinary course: a spike that will pass, or a step that will stay."""

import numpy as np

from controller.base.arrays import Bools
from controller.base.snapshot import Snapshot
from controller.control.forecast import tuning
from controller.control.forecast.base import Reals, compact, within, zeros


class Bursts:
    """Arrays are [node, content]."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.excess = zeros(*shape)
        """How far the last sample was from its ordinary course, if it was a burst. Else zero."""
        self.persistence = zeros(*shape) + 1
        """The share of such an excess that has tended to last into the next sample."""
        self._length = zeros(*shape)
        """Bursts in a row, on one side of the ordinary."""

    @property
    def std(self) -> Reals:
        """A crowd that has just come may still be growing."""
        return tuning.BURST_GROWTH * np.maximum(self.excess, 0)

    def update(self, deviation: Reals, limit: Reals, seen: Bools) -> Bools:
        """Take in a `deviation` from the autoregression, of which up to `limit` is ordinary.

        Returns where a burst has lasted so long that it is a step to a new level.
        """
        side, size = np.sign(self.excess), np.maximum(abs(self.excess), limit)
        onward = deviation * side
        # One that was barely out of the ordinary may have been noise, and says little.
        change = tuning.PERSISTENCE_GAIN * (1 - limit / size)
        change *= within(onward / size, 0, 1) - self.persistence
        self.persistence += seen * (change + tuning.PERSISTENCE_RECOVERY * (1 - self.persistence))

        burst = abs(deviation) > limit
        np.copyto(self._length, self._length * (onward > limit) + burst, where=seen)
        step: Bools = seen & (self._length >= tuning.STEP_SAMPLES)
        np.copyto(self.excess, deviation * (burst & ~step), where=seen)
        return step

    def snapshot(self) -> Snapshot:
        return {
            "excess": compact(self.excess),
            "persistence": compact(self.persistence),
            "length": compact(self._length),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self.excess, self._length = snapshot["excess"].values, snapshot["length"].values
        self.persistence = snapshot["persistence"].values
