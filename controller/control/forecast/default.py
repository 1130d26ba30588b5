"""The default forecaster: autoregression + hourly table + bursts.

No sample teaches more than one at the edge of the ordinary would. The rest of it is a burst, which
is forecast at once and remembered for one sample. So a surge is followed, but not kept.
"""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot, nest, part, saved
from controller.config.schema import Forecasting
from controller.control.forecast import tuning
from controller.control.forecast.autoregression import Autoregression
from controller.control.forecast.base import Forecast, Reals, compact, in_range, within, zeros
from controller.control.forecast.bursts import Bursts
from controller.control.forecast.calm import CalmStretch
from controller.control.forecast.hourly import HourlyTable
from controller.control.forecast.variance import Variance, early_gain, newcomer_std


class DefaultForecaster:
    """Arrays are [node, content]."""

    def __init__(self, settings: Forecasting, nodes: int, contents: int, period: float) -> None:
        shape, self._period = (nodes, contents), period
        self._autoregression = Autoregression(settings, shape, period)
        self._hourly, self._bursts = HourlyTable(shape), Bursts(shape)
        self._variance, self._calm = Variance(shape), CalmStretch(shape)
        self._last, self._count, self._waited = zeros(*shape), zeros(*shape), zeros(*shape)
        self._wall = 0.0
        """The middle of the next sample."""

    def update(self, rates: Floats, wall: float) -> None:
        present, middle = ~np.isnan(rates), wall + self._period / 2
        latest = np.where(present, in_range(rates).astype(np.float32), self._last)
        seen = present & (self._count > 0)
        self._autoregression.start(latest, where=present & ~seen)
        if seen.any():
            self._learn(latest, seen, middle)
        self._last, self._wall = latest, middle + self._period
        self._count += present
        self._waited += present.any()

    def _learn(self, rates: Reals, seen: Bools, wall: float) -> None:
        autoregression, bursts = self._autoregression, self._bursts
        unit, usual = autoregression.unit, next(autoregression.path(wall))
        scheduled = unit * self._hourly.at(wall)
        error = rates - np.maximum(usual + scheduled + bursts.persistence * bursts.excess, 0)
        variance = self._variance.at(autoregression.level, unit) + self._newcomer_variance()
        # Requests are counted whole, so one more or less is never a surprise.
        tolerance = variance + 1 / self._period**2
        limit = tuning.ORDINARY_STDS * np.sqrt(tolerance)

        early = early_gain(self._count)
        self._variance.update(np.minimum(abs(error), limit) ** 2, unit, early, seen)
        self._hourly.update((rates - usual) / unit, seen, wall)
        deviation = rates - scheduled - usual
        ordinary = np.maximum(usual + within(deviation, -limit, limit), 0)
        # Samples that are all cut off at the limit would look like a trend.
        fit = seen & ((bursts.excess == 0) | (abs(deviation) <= limit))
        autoregression.fit(ordinary, tolerance, fit, wall)
        autoregression.learn_seasons(rates - scheduled, seen, wall)
        autoregression.advance(ordinary, early, seen)

        step = bursts.update(deviation, limit, seen)
        change = abs(rates - self._last) + tuning.CALM_REQUESTS / self._period
        calm = self._calm.update(change, variance, seen)
        autoregression.start(rates, where=step | calm)
        self._count[step] = tuning.SAMPLES_AFTER_STEP
        if calm.any():
            self._variance.start(self._calm.variance, autoregression.unit, where=calm)
            bursts.excess[calm] = 0

    def forecast(self, steps: int) -> Forecast:
        autoregression, bursts = self._autoregression, self._bursts
        unit, excess = autoregression.unit, bursts.excess
        noise = self._variance.at(autoregression.level, unit)
        variance = self._newcomer_variance() + bursts.std**2
        mean, std = np.empty((2, steps, *unit.shape))
        path, response = autoregression.path(self._wall), autoregression.response()
        for step, usual, psi in zip(range(steps), path, response, strict=False):
            scheduled = unit * self._hourly.at(self._wall + step * self._period)
            excess = excess * bursts.persistence
            variance += noise * psi**2
            mean[step], std[step] = np.maximum(usual + scheduled + excess, 0), np.sqrt(variance)
        return Forecast(mean, std)

    def _newcomer_variance(self) -> Reals | float:
        return newcomer_std(self._autoregression.level, self._count, self._waited) ** 2

    def snapshot(self) -> Snapshot:
        # These keys are in state files, so they do not follow the names of the classes.
        own = {
            "period": saved(self._period),
            "wall": saved(self._wall),
            "last": compact(self._last),
            "count": compact(self._count),
            "waited": compact(self._waited),
            **nest("baseline", self._autoregression.snapshot()),
            **nest("timetable", self._hourly.snapshot()),
            **nest("bursts", self._bursts.snapshot()),
            **nest("spread", self._variance.snapshot()),
            **nest("calm", self._calm.snapshot()),
        }
        return nest("adaptive", own)

    def restore(self, snapshot: Snapshot) -> None:
        """Levels and seasons hold at any sample period. What is measured in samples does not."""
        own = part("adaptive", snapshot)
        same_period = bool(own["period"].values == self._period)
        self._wall, self._last = float(own["wall"].values), own["last"].values
        self._count, self._waited = own["count"].values, own["waited"].values
        self._autoregression.restore(part("baseline", own), same_period)
        self._hourly.restore(part("timetable", own))
        if same_period:
            self._bursts.restore(part("bursts", own))
            self._variance.restore(part("spread", own))
            self._calm.restore(part("calm", own))
        else:
            self._count = self._count.clip(max=1)
