"""What lies outside a series' ordinary course: a spike that will pass, or a step that will stay."""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot
from controller.control.forecast import tuning
from controller.control.forecast.base import compact, expanded, ratio


class Bursts:
    """Arrays are [node, content]."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.excess = np.zeros(shape)
        """The part of the last sample that was out of the ordinary."""
        self.persistence = np.ones(shape)
        """The share of such an excess that has tended to last into the next sample."""
        self.std = np.zeros(shape)

    def update(self, deviation: Floats, limit: Floats, seen: Bools) -> Floats:
        """Take in a `deviation` from the autoregression, of which up to `limit` is ordinary.

        Returns the step in level: an excess that two samples in a row have shown.
        """
        before, size = self.excess, abs(self.excess)
        lasted = ratio(deviation * np.sign(before), size).clip(0, 1)
        evidence = tuning.PERSISTENCE_GAIN * ratio(size, np.maximum(size, limit))
        recovery = tuning.PERSISTENCE_RECOVERY * (1 - self.persistence)
        change = evidence * (lasted - self.persistence) + recovery
        self.persistence += seen * change

        excess = deviation - deviation.clip(-limit, limit)
        step: Floats = seen * excess.clip(np.minimum(before, 0), np.maximum(before, 0))
        lasting = np.where(step > 0, excess, excess * self.persistence)
        std = np.maximum(tuning.BURST_DECAY * self.std, tuning.BURST_GROWTH * lasting)
        self.std = np.where(seen, std, self.std)
        self.excess = np.where(seen, excess - step, before)
        return step

    def snapshot(self) -> Snapshot:
        return {
            "excess": compact(self.excess),
            "persistence": compact(self.persistence),
            "std": compact(self.std),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self.excess, self.std = expanded(snapshot["excess"]), expanded(snapshot["std"])
        self.persistence = expanded(snapshot["persistence"])
