"""Demand, forecast and capacity over time, in memory that does not grow."""

import numpy as np

from controller.base.arrays import Floats
from controller.control.view import View

SERIES = ("demand", "capacity", "overflow", "forecast", "peak")
POINTS = 1440
_COARSE = 6
"""Samples in a point of the longer record. With samples of 10 s, the two span 4 and 24 hours."""


class _Ring:
    def __init__(self) -> None:
        self.times = np.full(POINTS, np.nan)
        self.values = np.full((POINTS, len(SERIES), 1), np.nan, dtype=np.float32)
        """[point, series, column]. The total comes first, then each content."""
        self.added = 0

    def add(self, time: float, values: Floats) -> None:
        slot = self.added % POINTS
        self.times[slot], self.values[slot] = time, values
        self.added += 1

    def latest(self, count: int) -> list[int]:
        """Slots, oldest first."""
        return [n % POINTS for n in range(max(0, self.added - min(count, POINTS)), self.added)]


class StatusHistory:
    def __init__(self) -> None:
        self._columns: dict[str | None, int] = {None: 0}
        self._fine, self._coarse = _Ring(), _Ring()
        self._expected = np.full((2, 1), np.nan)
        """The forecast and peak for the sample to come, to be drawn beside it."""

    def add(self, view: View, now: float) -> None:
        self._follow(view.network.names.contents)
        demand, forecast = np.nansum(view.demand, axis=0), view.forecast.sum(axis=0)
        capacity = view.ready.sum(axis=0) * view.network.capacity
        # `view.peak` is that of the sites, and so lacks what is left to the origin.
        peak = np.maximum(view.peak.sum(axis=0) + view.overflow, forecast)
        values = np.array([demand, capacity, view.overflow, forecast, peak])
        values = np.column_stack([values.sum(axis=1), values])

        fresh, known = view.fresh.any(axis=0), ~np.isnan(view.demand).all(axis=0)
        values[0, ~np.append(fresh.any(), fresh)] = np.nan
        values[3:, ~np.append(known.any(), known)] = np.nan
        self._fine.add(now, np.vstack([values[:3], self._expected]))
        self._expected = values[3:]

        if self._fine.added % _COARSE == 0:
            recent = self._fine.values[self._fine.latest(_COARSE)]
            present = (~np.isnan(recent)).sum(axis=0)
            self._coarse.add(now, np.nansum(recent, axis=0) / np.where(present, present, np.nan))

    def read(self, content: str | None, since: float) -> tuple[Floats, Floats]:
        """Steady times [point] and values [series, point], for a content or for all together."""
        if content not in self._columns:
            return np.empty(0), np.empty((len(SERIES), 0))
        covered = self._fine.added <= POINTS or self._fine.times.min() <= since
        ring = self._fine if covered else self._coarse
        slots = [slot for slot in ring.latest(POINTS) if ring.times[slot] > since]
        return ring.times[slots], ring.values[slots, :, self._columns[content]].T.astype(float)

    def _follow(self, contents: tuple[str, ...]) -> None:
        """A reload keeps the past of the contents that stay."""
        names = [None, *contents]
        if names == list(self._columns):
            return
        old = np.array([self._columns.get(name, -1) for name in names])
        for ring in self._fine, self._coarse:
            ring.values = np.where(old >= 0, ring.values[..., old], np.float32("nan"))
        self._expected = np.where(old >= 0, self._expected[:, old], np.nan)
        self._columns = {name: column for column, name in enumerate(names)}
