"""Forecasts of demand."""

from typing import NamedTuple

import numpy as np

from controller.arrays import Floats
from controller.config.schema import Forecasting
from controller.snapshot import Snapshot, saved


class Forecast(NamedTuple):
    mean: Floats
    std: Floats


class LastValue:
    """Repeats the last sample, with the spread of a random walk."""

    def __init__(self, nodes: int, contents: int) -> None:
        self._last = np.full((nodes, contents), np.nan)
        self._variance = np.zeros((nodes, contents))

    def update(self, rates: Floats, wall: float) -> None:
        error = np.where(np.isnan(self._last), 0.1 * rates, rates - self._last)
        self._variance += np.nan_to_num(0.3 * (error**2 - self._variance))
        self._last = np.where(np.isnan(rates), self._last, rates)

    def forecast(self, steps: int) -> Forecast:
        ahead = np.arange(1, steps + 1)[:, None, None]
        std = np.sqrt(self._variance * ahead)
        return Forecast(np.nan_to_num(self._last) + 0 * std, std)

    def snapshot(self) -> Snapshot:
        return {
            "last": saved(self._last, "node", "content"),
            "variance": saved(self._variance, "node", "content"),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._last, self._variance = snapshot["last"].values, snapshot["variance"].values


def make_forecaster(settings: Forecasting, nodes: int, contents: int, period: float) -> LastValue:
    return LastValue(nodes, contents)
