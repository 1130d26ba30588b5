"""How well the forecasts and their margins have done, for the metrics."""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot, saved
from controller.control.forecast.base import ratio

_MEMORY = 1000
"""Samples over which the exported rates are averaged."""


class Accuracy(NamedTuple):
    """All by content."""

    loaded: Floats
    """(site, sample) pairs with traffic, since the start."""
    overloaded: Floats
    """Those of them with more traffic than ready capacity."""
    overload_rate: Floats
    """Their recent ratio, to set beside epsilon."""
    forecast_error: Floats
    """Recent absolute error one sample ahead, as a share of demand."""
    last_value_error: Floats
    """The same for a forecast that repeats the last sample."""


class AccuracyTally:
    def __init__(self, contents: int) -> None:
        self._totals = np.zeros((2, contents))
        self._recent = np.zeros((5, contents))

    def add(
        self, rates: Floats, forecast: Floats, previous: Floats, loaded: Bools, overloaded: Bools
    ) -> None:
        """The first three are [node, content], and the others [site, content]."""
        counts = np.array([loaded.sum(axis=0), overloaded.sum(axis=0)])
        compared = ~np.isnan(rates + previous)
        amounts = rates, abs(rates - forecast), abs(rates - previous)
        self._totals += counts
        self._recent *= 1 - 1 / _MEMORY
        self._recent += [*counts, *(np.sum(amount, axis=0, where=compared) for amount in amounts)]

    def read(self) -> Accuracy:
        loaded, overloaded, demand, error, naive_error = self._recent
        return Accuracy(
            loaded=self._totals[0].copy(),
            overloaded=self._totals[1].copy(),
            overload_rate=ratio(overloaded, loaded),
            forecast_error=ratio(error, demand),
            last_value_error=ratio(naive_error, demand),
        )

    def snapshot(self) -> Snapshot:
        return {
            "totals": saved(self._totals, "tally", "content"),
            "recent": saved(self._recent, "tally", "content"),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._totals, self._recent = snapshot["totals"].values, snapshot["recent"].values
