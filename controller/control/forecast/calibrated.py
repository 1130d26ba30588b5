"""From samples to the demand that placement and routing plan for."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot, nest, part
from controller.config import Config, Network
from controller.control.forecast import make_forecaster
from controller.control.forecast.accuracy import Accuracy, AccuracyTally
from controller.control.forecast.base import ratio
from controller.control.forecast.margin import Margin
from controller.control.load import site_load, site_std

_YOUNG, _INHERITED_MARGIN = 20, 0.25
"""For this many samples after a placement is adopted with no history, no margin is wider."""


class DemandForecast(NamedTuple):
    """Independent normal demands, whose quantile at 1 − epsilon is what to provide for."""

    demand: Floats
    """[node, content]: the plain forecast, with no margin in it."""
    mean: Floats
    """[step, node, content]"""
    std: Floats
    """[step, node, content]"""


class CalibratedForecast:
    def __init__(self, config: Config, network: Network) -> None:
        nodes, sites, contents = network.names.shape
        period = config.sample_period
        self._forecaster = make_forecaster(config.forecast, nodes, contents, period)
        self._links = network.links
        self._feedback = config.forecast.method != "paper"
        self._margin = Margin(config.epsilon, sites, contents)
        self._steps = math.ceil(config.rollout.warmup / period - 1e-9) + config.samples_per_interval
        z = NormalDist().inv_cdf(1 - config.epsilon)
        self._inherited_std = _INHERITED_MARGIN / max(z, 1e-9)
        self._tally = AccuracyTally(contents)
        self._previous = np.full((nodes, contents), np.nan)
        self._age = np.zeros((nodes, 1))
        self._trusting = 0
        self._plans_each_sample = config.samples_per_interval == 1
        self._next: DemandForecast | None = None
        self._horizon: DemandForecast | None = None

    def observe(
        self,
        rates: Floats,
        age: Floats,
        wall: float,
        share: Floats,
        capacity: Floats,
        limited: Bools,
    ) -> None:
        """Learn from the sample that began at `wall`, served by `share` on `capacity`.

        `age` is [node]: the part of a period by which its report was late.
        `limited` is [content]: no wider margin could be had, so overload is not its fault.
        """
        # The sample is the next that the forecaster has not seen, however late it is.
        expected = self._expect(1, late=False) if self._age.any() else self.next_sample()
        load = site_load(self._links, share, np.nan_to_num(rates))
        loaded, overloaded = load > 0, load > capacity * (1 + 1e-9)
        self._tally.add(rates, expected.demand, self._previous, loaded, overloaded)

        if self._feedback:
            error = np.where(~np.isnan(rates + self._previous), rates - expected.demand, 0.0)
            self._margin.note_errors(error, expected.std[0], self._links, share)
            std = site_std(self._links, share, expected.std[0])
            excess = overloaded * ratio(load - capacity, std, 1.0)
            self._margin.note_overload(loaded & (capacity > 0) & ~limited, excess)
        self._forecaster.update(rates, wall)
        self._previous, self._age = rates, age[:, None]
        self._forget()
        self._trusting = max(self._trusting - bool((~np.isnan(rates)).any()), 0)

    def start_from(self, rates: Floats, wall: float) -> None:
        self._forecaster.update(rates, wall)
        self._previous = rates
        self._forget()

    def trust_placement(self) -> None:
        """Replicas that have carried their load are better evidence than a few samples are."""
        if not self._tally.read().loaded.any():
            self._trusting = _YOUNG
            self._forget()

    @property
    def trusts_placement(self) -> bool:
        return self._trusting > 0

    def next_sample(self) -> DemandForecast:
        """What the split is made for: one step."""
        if self._next is None and self._plans_each_sample:
            _, mean, std = self.horizon()
            self._next = DemandForecast(mean[0], mean[:1], std[:1])
        elif self._next is None:
            self._next = self._expect(1, late=bool(self._age.any()))
        return self._next

    def horizon(self) -> DemandForecast:
        """What replicas are placed for: each sample of the warm-up and of the interval after it."""
        horizon = self._horizon or self._expect(self._steps, late=bool(self._age.any()))
        # On a large network it is too big to keep for nothing.
        self._horizon = horizon if self._plans_each_sample else None
        return horizon

    def _forget(self) -> None:
        self._next = self._horizon = None

    def _expect(self, steps: int, *, late: bool) -> DemandForecast:
        mean, std = self._forecaster.forecast(steps + late)
        if late:
            mean, std = (a[:-1] + self._age * (a[1:] - a[:-1]) for a in (mean, std))
        if self._feedback:
            std *= self._margin.factor
        if self._trusting:
            # So few samples show no trend, and one that is made up would shed traffic.
            mean = np.fmin(mean, self._previous)
            std = np.where(mean > 0, np.minimum(std, self._inherited_std * mean), std)
        return DemandForecast(mean.mean(axis=0), mean, std)

    def accuracy(self) -> Accuracy:
        return self._tally.read()

    def snapshot(self) -> Snapshot:
        return {
            **self._tally.snapshot(),
            **nest("margin", self._margin.snapshot()),
            **nest("forecast", self._forecaster.snapshot()),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._tally.restore(snapshot)
        self._margin.restore(part("margin", snapshot))
        self._forecaster.restore(part("forecast", snapshot))
        self._forget()
