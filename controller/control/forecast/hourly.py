"""Demand that keeps to the minute of the hour, as scheduled jobs and programmes do."""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot, nest, part
from controller.control.forecast import tuning
from controller.control.forecast.base import compact, expanded, ratio
from controller.control.forecast.season import HOUR, Season


class HourlyTable:
    """A table of the hour, trusted as far as it has been right. On noise, that is not at all."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._hour = Season(shape, HOUR, tuning.HOUR_SLOTS)
        self._moments = np.zeros((2, *shape))
        """Of the regression of what happened on what the table said: Σxy and Σxx."""
        self._trust = np.zeros(shape)

    def at(self, wall: float) -> Floats:
        """The extra demand, as a share of the level."""
        return self._trust * self._hour.at(wall)

    def update(self, extra: Floats, seen: Bools, wall: float) -> None:
        extra, said = extra.clip(-1, tuning.SEASON_MAX), self._hour.at(wall)
        latest = np.array([said * extra, said**2])
        self._moments += seen / tuning.HOURLY_MEMORY * (latest - self._moments)
        self._hour.update(extra, seen, wall)
        self._revise_trust()

    def _revise_trust(self) -> None:
        self._trust = ratio(self._moments[0], self._moments[1]).clip(0, tuning.HOURLY_MAX_WEIGHT)

    def snapshot(self) -> Snapshot:
        return {"moments": compact(self._moments, "moment"), **nest("hour", self._hour.snapshot())}

    def restore(self, snapshot: Snapshot) -> None:
        self._hour.restore(part("hour", snapshot))
        self._moments = expanded(snapshot["moments"])
        self._revise_trust()
