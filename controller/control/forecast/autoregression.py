"""The ordinary course of each series: an autoregression around its level."""

from collections.abc import Iterator

import numpy as np

from controller.base.arrays import Bools
from controller.base.snapshot import Snapshot, nest, part
from controller.config.schema import Forecasting
from controller.control.forecast import tuning
from controller.control.forecast.base import Reals, compact, within, zeros
from controller.control.forecast.season import DAY, WEEK, Season


class Autoregression:
    """Predicts how far the next sample will be from the level. Its features are:

    - how far each of the last samples is from the level;
    - what the series did at this time of day, and of the week, in earlier cycles.

    They are weighted by recursive least squares with a diagonal covariance. Around the level they
    are so little correlated that the full matrix forecasts no better.
    """

    def __init__(self, settings: Forecasting, shape: tuple[int, int], period: float) -> None:
        self._forgetting, self._period = settings.forgetting, period
        self._memory = zeros(settings.order + 1, *shape)
        """The last samples, latest first; then the level."""
        self._weights = zeros(settings.order + 2, *shape)
        self._weights[0], self._weights[-2:] = tuning.PRIOR_LAST_SAMPLE, tuning.PRIOR_SEASON
        self._covariance = np.full_like(self._weights, tuning.PRIOR_VARIANCE)
        self._day = Season(shape, DAY, tuning.DAY_SLOTS)
        self._week = Season(shape, WEEK, tuning.WEEK_SLOTS)

    @property
    def level(self) -> Reals:
        level: Reals = self._memory[-1]
        return level

    @property
    def unit(self) -> Reals:
        """What effects are shares of: the level, and one request a sample lest it be zero."""
        return self.level + 1 / self._period

    def start(self, rates: Reals, where: Bools) -> None:
        """Act as if the series had always been at `rates`."""
        if where.any():
            np.copyto(self._memory, rates, where=where)

    def learn_seasons(self, rates: Reals, seen: Bools, wall: float) -> None:
        relative = within((rates - self.level) / self.unit, -tuning.SEASON_CLIP, tuning.SEASON_CLIP)
        self._week.update(relative - self._day.at(wall), seen, wall)
        self._day.update(relative, seen, wall)

    def fit(self, rates: Reals, variance: Reals, where: Bools, wall: float) -> None:
        features = self._features(self._memory, wall)
        error = rates - self.level - _dot(self._weights, features)
        # Forgetting would inflate without limit the variance of a weight that nothing excites.
        covariance = np.minimum(self._covariance / self._forgetting, tuning.PRIOR_VARIANCE)
        gain = covariance * features
        gain *= where / (variance + _dot(gain, features))
        self._weights += gain * error
        # Rounding must not cancel a variance altogether, or its weight would never move again.
        covariance *= np.maximum(1 - gain * features, 1e-6)
        np.copyto(self._covariance, covariance, where=where)

    def advance(self, rates: Reals, early: Reals, seen: Bools) -> None:
        """Move on by a sample, whose weight in the level is at least `early`."""
        gain = np.maximum(early, tuning.LEVEL_GAIN)
        np.copyto(self._memory, _advanced(self._memory, rates, gain), where=seen)

    def path(self, wall: float) -> Iterator[Reals]:
        """The forecast for the sample around `wall`, and for each after it."""
        memory = self._memory
        limit = tuning.MAX_GROWTH * memory.max(axis=0)
        while True:
            rates = within(memory[-1] + _dot(self._weights, self._features(memory, wall)), 0, limit)
            yield rates
            memory, wall = _advanced(memory, rates, tuning.LEVEL_GAIN), wall + self._period

    def response(self) -> Iterator[Reals]:
        """How much of an error is left in each later sample: the paper's ψ."""
        memory, psi = zeros(*self._memory.shape), np.ones_like(self.level)
        while True:
            yield psi
            memory = _advanced(memory, psi, tuning.LEVEL_GAIN)
            rise = _dot(self._weights[:-2], memory[:-1] - memory[-1])
            psi = within(memory[-1] + rise, -tuning.MAX_GROWTH, tuning.MAX_GROWTH)

    def _features(self, memory: Reals, wall: float) -> Reals:
        features, unit = np.empty_like(self._weights), self.unit
        np.subtract(memory[:-1], memory[-1], out=features[:-2])
        np.multiply(unit, self._day.at(wall), out=features[-2])
        np.multiply(unit, self._week.at(wall), out=features[-1])
        return features

    def snapshot(self) -> Snapshot:
        return {
            "lags": compact(self._memory[:-1], "lag"),
            "level": compact(self.level),
            "weights": compact(self._weights, "feature"),
            "covariance": compact(self._covariance, "feature"),
            **nest("day", self._day.snapshot()),
            **nest("week", self._week.snapshot()),
        }

    def restore(self, snapshot: Snapshot, same_period: bool) -> None:
        self._memory[-1] = snapshot["level"].values
        # After a change of order, the lags come back blank.
        lags = snapshot["lags"].values
        self._memory[:-1] = np.where(lags.any(axis=0) & same_period, lags, self.level)
        self._day.restore(part("day", snapshot))
        self._week.restore(part("week", snapshot))
        if same_period:
            self._weights = snapshot["weights"].values
            self._covariance = snapshot["covariance"].values


def _dot(weights: Reals, features: Reals) -> Reals:
    product: Reals = np.einsum("fic,fic->ic", weights, features)
    return product


def _advanced(memory: Reals, rates: Reals, gain: Reals | float) -> Reals:
    after = np.empty_like(memory)
    after[0], after[1:-1] = rates, memory[:-2]
    after[-1] = memory[-1] + gain * (rates - memory[-1])
    return after
