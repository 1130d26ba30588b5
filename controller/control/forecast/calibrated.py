"""From samples to the demand that placement and routing plan for, and how well that went."""

import math
from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot, nest, part, saved
from controller.config import Config, Network
from controller.control.forecast import make_forecaster
from controller.control.forecast.base import ratio
from controller.control.forecast.margin import Margin

_MEMORY = 1000
"""Samples over which the exported rates are averaged."""


class DemandForecast(NamedTuple):
    """Independent normal demands, whose quantile at 1 − epsilon is what to provide for."""

    demand: Floats
    """[node, content]: the plain forecast, with no margin in it."""
    mean: Floats
    """[step, node, content]"""
    std: Floats
    """[step, node, content]"""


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


class CalibratedForecast:
    def __init__(self, config: Config, network: Network) -> None:
        nodes, sites, contents = network.names.shape
        period = config.sample_period
        self._forecaster = make_forecaster(config.forecast, nodes, contents, period)
        self._feedback = config.forecast.method != "paper"
        self._margin = Margin(config.epsilon, sites, contents)
        self._steps = math.ceil(config.rollout.warmup / period - 1e-9) + config.samples_per_interval
        self._totals = np.zeros((2, contents))
        self._recent = np.zeros((5, contents))
        self._previous = np.full((nodes, contents), np.nan)
        self._next: DemandForecast | None = None

    def observe(
        self, rates: Floats, wall: float, share: Floats, capacity: Floats, limited: Bools
    ) -> None:
        """Learn from the sample that began at `wall`, served by `share` on `capacity`.

        `limited` is [content]: no wider margin could be had, so overload is not its fault.
        """
        expected = self.next_sample()
        load = np.einsum("ijc,ic->jc", share, np.nan_to_num(rates))
        loaded, overloaded = load > 0, load > capacity * (1 + 1e-9)
        counts = np.array([loaded.sum(axis=0), overloaded.sum(axis=0)])
        compared = ~np.isnan(rates + self._previous)
        amounts = rates, abs(rates - expected.demand), abs(rates - self._previous)
        self._totals += counts
        self._recent *= 1 - 1 / _MEMORY
        self._recent += [*counts, *(np.sum(amount, axis=0, where=compared) for amount in amounts)]

        if self._feedback:
            error = np.where(compared, rates - expected.demand, 0.0)
            self._margin.note_errors(error, expected.std[0], share)
            std = np.sqrt(np.einsum("ijc,ijc,ic->jc", share, share, expected.std[0] ** 2))
            excess = overloaded * ratio(load - capacity, std, 1.0)
            self._margin.note_overload(loaded & (capacity > 0) & ~limited, excess)
        self._forecaster.update(rates, wall)
        self._previous, self._next = rates, None

    def next_sample(self) -> DemandForecast:
        """What the split is made for: one step."""
        if self._next is None:
            self._next = self._expect(1)
        return self._next

    def horizon(self) -> DemandForecast:
        """What replicas are placed for: each sample of the warm-up and of the interval after it."""
        return self._expect(self._steps)

    def _expect(self, steps: int) -> DemandForecast:
        mean, std = self._forecaster.forecast(steps)
        if self._feedback:
            std *= self._margin.factor
        return DemandForecast(mean.mean(axis=0), mean, std)

    def accuracy(self) -> Accuracy:
        loaded, overloaded, demand, error, naive_error = self._recent
        tiny = np.finfo(float).tiny
        return Accuracy(
            loaded=self._totals[0].copy(),
            overloaded=self._totals[1].copy(),
            overload_rate=overloaded / (loaded + tiny),
            forecast_error=np.divide(error, demand, out=np.zeros_like(error), where=demand > 0),
            last_value_error=np.divide(
                naive_error, demand, out=np.zeros_like(error), where=demand > 0
            ),
        )

    def snapshot(self) -> Snapshot:
        return {
            "totals": saved(self._totals, "tally", "content"),
            "recent": saved(self._recent, "tally", "content"),
            **nest("margin", self._margin.snapshot()),
            **nest("forecast", self._forecaster.snapshot()),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._totals, self._recent = snapshot["totals"].values, snapshot["recent"].values
        self._margin.restore(part("margin", snapshot))
        self._forecaster.restore(part("forecast", snapshot))
        self._next = None
