"""The predictor of Lo Presti et al., section II: an autoregression with Gaussian errors."""

import numpy as np

from controller.base.arrays import Floats
from controller.base.snapshot import Snapshot, nest, part, saved
from controller.config.schema import Forecasting
from controller.control.forecast import tuning
from controller.control.forecast.base import SERIES, Forecast, compact, expanded, in_range, ratio
from controller.control.forecast.rls import RlsBank
from controller.control.forecast.variance import newcomer_std


class PaperForecaster:
    def __init__(self, settings: Forecasting, nodes: int, contents: int, period: float) -> None:
        shape, self._period = (nodes, contents), period
        last_value = [0.0, 1.0] + [0.0] * (settings.order - 1)
        self._rls = RlsBank(
            shape,
            last_value,
            settings.forgetting,
            tuning.PAPER_PRIOR_VARIANCE,
            tuning.PAPER_MAX_VARIANCE,
        )
        self._lags = np.full((settings.order, *shape), np.nan)
        """The latest sample first."""
        self._unit = np.zeros(shape)
        """The first sample above zero. Dividing by it makes the fit the same at any rate."""
        self._peak = np.zeros(shape)
        self._squares = np.zeros(shape)
        self._count = np.zeros(shape)
        self._waited = np.zeros(shape)

    def update(self, rates: Floats, wall: float) -> None:
        rates, seen = in_range(rates), ~np.isnan(rates)
        self._lags = np.where(np.isnan(self._lags), rates, self._lags)
        self._peak = np.fmax(self._peak, rates)
        self._unit = np.where(self._unit > 0, self._unit, self._peak)
        unit = np.where(self._unit > 0, self._unit, 1.0)
        features = np.concatenate([np.ones((1, *unit.shape)), np.nan_to_num(self._lags) / unit])
        target = np.nan_to_num(rates) / unit
        expected = self._rls.predict(features).clip(0, tuning.PAPER_MAX_GROWTH * self._peak / unit)
        self._squares += seen * (unit * (target - expected)) ** 2
        self._rls.update(features, target, (seen & (self._count > 0)).astype(float))
        self._lags = np.where(seen, np.concatenate([rates[None], self._lags[:-1]]), self._lags)
        self._count += seen
        self._waited += seen.any()

    def forecast(self, steps: int) -> Forecast:
        order, theta = len(self._lags), self._rls.weights[1:]
        intercept = self._rls.weights[0] * self._unit
        # Time runs backwards along these two, so that a slice is a set of lags.
        path = np.concatenate([np.zeros((steps, *intercept.shape)), np.nan_to_num(self._lags)])
        impulse = np.zeros_like(path)
        impulse[steps - 1] = 1
        limit = tuning.PAPER_MAX_GROWTH * self._peak
        for at in reversed(range(steps)):
            lags = slice(at + 1, at + 1 + order)
            path[at] = (intercept + (theta * path[lags]).sum(axis=0)).clip(0, limit)  # (2)
            impulse[at] += (
                (theta * impulse[lags])
                .sum(axis=0)
                .clip(-tuning.PAPER_MAX_GROWTH, tuning.PAPER_MAX_GROWTH)
            )
        mean, psi = path[:steps][::-1], impulse[:steps][::-1]
        noise = ratio(self._squares, np.maximum(self._count - 2 * order - 1, 1))
        variance = noise * np.cumsum(psi**2, axis=0)  # (6)
        newcomer = newcomer_std(path[steps], self._count, self._waited)
        return Forecast(mean.copy(), np.sqrt(variance + newcomer**2))

    def snapshot(self) -> Snapshot:
        own = {
            "period": saved(self._period),
            "lags": compact(self._lags, "lag"),
            "last": compact(self._lags[0]),
            "peak": compact(self._peak),
            "unit": compact(self._unit),
            "squares": compact(self._squares),
            "count": saved(self._count, *SERIES),
            "waited": compact(self._waited),
        }
        return nest("plain", own | nest("rls", self._rls.snapshot()))

    def restore(self, snapshot: Snapshot) -> None:
        own = part("plain", snapshot)
        # After a change of order, the lags come back blank.
        lags = expanded(own["lags"])
        self._lags = np.where(np.isnan(lags), expanded(own["last"]), lags)
        self._unit, self._peak = expanded(own["unit"]), expanded(own["peak"])
        self._waited, self._count = expanded(own["waited"]), expanded(own["count"])
        if own["period"].values == self._period:
            self._squares = expanded(own["squares"])
            self._rls.restore(part("rls", own))
        else:
            self._count = self._count.clip(max=1)
