"""The ordinary course of each series: an autoregression around its recent level, fitted by RLS."""

from collections.abc import Iterator

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot, nest, part
from controller.config.schema import Forecasting
from controller.control.forecast import tuning
from controller.control.forecast.base import compact, expanded, ratio
from controller.control.forecast.rls import RlsBank
from controller.control.forecast.season import DAY, WEEK, Season

_GAINS = np.array([tuning.LONG_LEVEL_GAIN, tuning.RECENT_LEVEL_GAIN])[:, None, None]


class Autoregression:
    """Predicts how far the next sample will be from the recent level. Its features are:

    - how far each of the last samples, and the long-run level, is from the recent level;
    - what the series did at this time of day, and of the week, in earlier cycles;
    - how much the content's other nodes have just surprised.
    """

    def __init__(self, settings: Forecasting, shape: tuple[int, int]) -> None:
        self._order = order = settings.order
        prior = [
            tuning.PRIOR_LAST_SAMPLE,
            *[0.0] * (order - 1),
            tuning.PRIOR_LONG_LEVEL,
            tuning.PRIOR_DAY,
            tuning.PRIOR_WEEK,
            tuning.PRIOR_OTHER_NODES,
        ]
        self._rls = RlsBank(
            shape, prior, settings.forgetting, tuning.PRIOR_VARIANCE, tuning.PRIOR_VARIANCE
        )
        self._day = Season(shape, DAY, tuning.DAY_SLOTS)
        self._week = Season(shape, WEEK, tuning.WEEK_SLOTS)
        self._memory = np.zeros((order + 2, *shape))
        """The last samples, latest first; then the long-run level; then the recent level."""
        self._common = np.zeros(shape)

    @property
    def level(self) -> Floats:
        level: Floats = self._memory[-1]
        return level

    @property
    def unit(self) -> Floats:
        """What seasonal effects are shares of. Unlike the level, it outlasts a lull."""
        unit: Floats = np.maximum(self._memory[-2], self._memory[-1])
        return unit

    def start(self, rates: Floats, where: Bools) -> None:
        np.copyto(self._memory, rates, where=where)

    def shift(self, change: Floats) -> None:
        """Act as if the series had always been this much higher."""
        self._memory = (self._memory + change).clip(min=0)

    def update(
        self, rates: Floats, whole: Floats, variance: Floats, seen: Bools, fit: Bools, wall: float
    ) -> None:
        """Move on by a sample where `seen`, and also learn from it where `fit`.

        `rates` is its ordinary part. The seasons get the `whole`, since a burst may come round.
        """
        unit, rise = self.unit, rates - self.level
        features = self._features(self._memory, unit, self._common, wall)
        std, most = np.sqrt(variance), tuning.OTHER_NODES_CLIP
        surprise = ratio(rise - self._rls.predict(features), std).clip(-most, most) * fit
        floor = tuning.MIN_FIT_VARIANCE
        self._rls.update(features, rise, fit * (variance > floor) / np.maximum(variance, floor))

        relative = ratio(whole - self.level, unit).clip(-tuning.SEASON_CLIP, tuning.SEASON_CLIP)
        self._week.update(relative - self._day.at(wall), seen, wall)
        self._day.update(relative, seen, wall)
        others = (surprise.sum(axis=0) - surprise) / max(len(surprise) - 1, 1) ** 0.5
        self._common = std * others.clip(-most, most) * seen
        np.copyto(self._memory, self._advanced(self._memory, rates), where=seen)

    def path(self, wall: float, period: float) -> Iterator[Floats]:
        """The forecast for the sample around `wall`, and for each after it."""
        memory, unit, common = self._memory, self.unit, self._common
        limit = tuning.MAX_GROWTH * memory.max(axis=0)
        while True:
            rise = self._rls.predict(self._features(memory, unit, common, wall))
            rates = (memory[-1] + rise).clip(0, limit)
            yield rates
            memory, common, wall = self._advanced(memory, rates), np.zeros_like(unit), wall + period

    def response(self) -> Iterator[Floats]:
        """How much of an error is left in each later sample: the paper's ψ."""
        memory, psi = np.zeros_like(self._memory), np.ones_like(self.level)
        weights = self._rls.weights[: len(memory) - 1]
        while True:
            yield psi
            memory = self._advanced(memory, psi)
            rise = np.einsum("fic,fic->ic", weights, memory[:-1] - memory[-1])
            psi = (memory[-1] + rise).clip(-tuning.MAX_GROWTH, tuning.MAX_GROWTH)

    def _features(self, memory: Floats, unit: Floats, common: Floats, wall: float) -> Floats:
        features = np.empty_like(self._rls.weights)
        np.subtract(memory[:-1], memory[-1], out=features[:-3])
        features[-3] = unit * self._day.at(wall)
        features[-2] = unit * self._week.at(wall)
        features[-1] = common
        return features

    def _advanced(self, memory: Floats, rates: Floats) -> Floats:
        levels = memory[-2:] + _GAINS * (rates - memory[-2:])
        return np.concatenate([rates[None], memory[: self._order - 1], levels])

    def snapshot(self) -> Snapshot:
        return {
            "lags": compact(self._memory[:-2], "lag"),
            "levels": compact(self._memory[-2:], "memory"),
            "common": compact(self._common),
            **nest("rls", self._rls.snapshot()),
            **nest("day", self._day.snapshot()),
            **nest("week", self._week.snapshot()),
        }

    def restore(self, snapshot: Snapshot, same_period: bool) -> None:
        self._memory[-2:] = expanded(snapshot["levels"])
        # After a change of order, the lags come back blank.
        lags = expanded(snapshot["lags"])
        self._memory[:-2] = np.where(lags.any(axis=0) & same_period, lags, self.level)
        self._day.restore(part("day", snapshot))
        self._week.restore(part("week", snapshot))
        if same_period:
            self._common = expanded(snapshot["common"])
            self._rls.restore(part("rls", snapshot))
