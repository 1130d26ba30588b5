"""The default forecaster: autoregression + hourly table + bursts, or the last value if better."""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot, nest, part, saved
from controller.config.schema import Forecasting
from controller.control.forecast import tuning
from controller.control.forecast.autoregression import Autoregression
from controller.control.forecast.base import Forecast, compact, expanded, ratio
from controller.control.forecast.bursts import Bursts
from controller.control.forecast.hourly import HourlyTable
from controller.control.forecast.variance import Variance, newcomer_std


class DefaultForecaster:
    """Arrays are [node, content]."""

    def __init__(self, settings: Forecasting, nodes: int, contents: int, period: float) -> None:
        shape, self._period = (nodes, contents), period
        self._autoregression, self._hourly = Autoregression(settings, shape), HourlyTable(shape)
        self._bursts, self._variance = Bursts(shape), Variance(shape)
        self._errors = np.zeros((2, *shape))
        """Recent absolute errors: the model's, and the last value's."""
        self._last, self._count, self._waited = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        self._wall = 0.0
        """The middle of the next sample."""

    def update(self, rates: Floats, wall: float) -> None:
        present, middle = ~np.isnan(rates), wall + self._period / 2
        rates, seen = np.where(present, rates, self._last), present & (self._count > 0)
        self._autoregression.start(rates, where=present & ~seen)
        if seen.any():
            self._learn(rates, seen, middle)
        self._last, self._wall = rates, middle + self._period
        self._count += present
        self._waited += present.any()

    def _learn(self, rates: Floats, seen: Bools, wall: float) -> None:
        autoregression, bursts = self._autoregression, self._bursts
        level, unit = autoregression.level.copy(), autoregression.unit
        usual = next(autoregression.path(wall, self._period))
        scheduled = unit * self._hourly.at(wall)
        model = (usual + scheduled + bursts.persistence * bursts.excess).clip(min=0)
        error = rates - model - self._fallback() * (self._last - model)

        variance = self._variance.variance(level) + self._newcomer_variance()
        widened = variance + (tuning.HOURLY_STD * scheduled) ** 2
        limit = tuning.ORDINARY_STDS * np.sqrt(widened)
        size = np.where(level > 0, level, rates)
        self._variance.update(error * np.sqrt(ratio(variance, widened, 1.0)), size, variance, seen)
        self._hourly.update(ratio(rates - usual, unit), seen, wall)

        # Both errors shrink by one factor, so that no single spike decides the comparison.
        errors = abs(rates - np.array([model, self._last]))
        errors *= np.minimum(ratio(tuning.COMPARISON_CLIP * limit, errors.max(axis=0)), 1)
        self._errors += seen / tuning.COMPARISON_WINDOW * (errors - self._errors)

        # The autoregression sees only the ordinary part of a sample, and a step shifts it whole.
        deviation = rates - scheduled - usual
        unsettled = (bursts.excess != 0) & (abs(deviation) > limit)
        ordinary = (usual + deviation.clip(-limit, limit)).clip(0, np.maximum(rates, level) + limit)
        autoregression.update(ordinary, rates - scheduled, variance, seen, seen & ~unsettled, wall)
        autoregression.shift(bursts.update(deviation, limit, seen))
        # A series that resumes after a long idle time is as unknown as a new one.
        self._count[seen & (limit < tuning.IDLE_RATIO * rates)] = 0

    def forecast(self, steps: int) -> Forecast:
        autoregression, bursts, fallback = self._autoregression, self._bursts, self._fallback()
        unit, excess = autoregression.unit, bursts.excess
        noise = self._variance.variance(autoregression.level)
        variance = self._newcomer_variance() + bursts.std**2
        mean, std = np.empty((2, steps, *unit.shape))
        path, response = autoregression.path(self._wall, self._period), autoregression.response()
        for step, usual, psi in zip(range(steps), path, response, strict=False):
            scheduled = unit * self._hourly.at(self._wall + step * self._period)
            excess = excess * bursts.persistence
            model = (usual + scheduled + excess).clip(min=0)
            mean[step] = (1 - fallback) * model + fallback * self._last
            # The last value is the forecast of a random walk, in which an error stays whole.
            variance += noise * (psi + fallback * (1 - psi)) ** 2
            std[step] = np.sqrt(variance + (tuning.HOURLY_STD * scheduled.clip(min=0)) ** 2)
        return Forecast(mean, std)

    def _fallback(self) -> Floats:
        """The weight of the last value: all of it, until the model has done better."""
        model, last = self._errors
        weight: Floats = 1 - (ratio(last - model, last) / tuning.MIN_ADVANTAGE).clip(0, 1)
        return weight

    def _newcomer_variance(self) -> Floats:
        return newcomer_std(self._last, self._count, self._waited) ** 2

    def snapshot(self) -> Snapshot:
        # These keys are in state files, so they do not follow the names of the classes.
        own = {
            "period": saved(self._period),
            "wall": saved(self._wall),
            "last": compact(self._last),
            "count": compact(self._count),
            "waited": compact(self._waited),
            "errors": compact(self._errors, "rival"),
            **nest("baseline", self._autoregression.snapshot()),
            **nest("timetable", self._hourly.snapshot()),
            **nest("bursts", self._bursts.snapshot()),
            **nest("spread", self._variance.snapshot()),
        }
        return nest("adaptive", own)

    def restore(self, snapshot: Snapshot) -> None:
        """Levels and seasons hold at any sample period. What is measured in samples does not."""
        own = part("adaptive", snapshot)
        same_period = bool(own["period"].values == self._period)
        self._wall, self._last = float(own["wall"].values), expanded(own["last"])
        self._count, self._waited = expanded(own["count"]), expanded(own["waited"])
        self._autoregression.restore(part("baseline", own), same_period)
        self._hourly.restore(part("timetable", own))
        if same_period:
            self._errors = expanded(own["errors"])
            self._bursts.restore(part("bursts", own))
            self._variance.restore(part("spread", own))
        else:
            self._count = self._count.clip(max=1)
