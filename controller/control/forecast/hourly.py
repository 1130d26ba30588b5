"""Demand that keeps to the minute of the hour, as scheduled jobs and programmes do."""

import numpy as np

from controller.base.arrays import Bools
from controller.base.snapshot import Snapshot, nest, part
from controller.control.forecast import tuning
from controller.control.forecast.base import Reals, compact, within, zeros
from controller.control.forecast.season import HOUR, Season


class HourlyTable:
    """A table of the hour, trusted as far as it has been right. On noise, that is not at all."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._hour = Season(shape, HOUR, tuning.HOUR_SLOTS)
        self._moments = zeros(2, *shape)
        """Of the regression of what happened on what the table said: the means of xy and xx."""

    def at(self, wall: float) -> Reals:
        """The extra demand, as a share of the level."""
        said, (right, total) = self._hour.at(wall), self._moments
        # What it says now counts as wrong until shown right, or one spike would echo in an hour.
        total = total + said**2 / tuning.HOURLY_MEMORY + 1e-12
        return within(right / total, 0, tuning.HOURLY_MAX_WEIGHT) * said

    def update(self, extra: Reals, seen: Bools, wall: float) -> None:
        extra, said = within(extra, -1, tuning.SEASON_MAX), self._hour.at(wall)
        latest = said * np.array([extra, said])
        self._moments += seen * (latest - self._moments) / tuning.HOURLY_MEMORY
        self._hour.update(extra, seen, wall)

    def snapshot(self) -> Snapshot:
        return {"moments": compact(self._moments, "moment"), **nest("hour", self._hour.snapshot())}

    def restore(self, snapshot: Snapshot) -> None:
        self._hour.restore(part("hour", snapshot))
        self._moments = snapshot["moments"].values
