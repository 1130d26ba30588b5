"""Extra demand that the operator has announced."""

from collections.abc import Sequence

import numpy as np

from controller.base.arrays import Floats
from controller.base.names import Names
from controller.base.snapshot import Snapshot, saved
from controller.config.schema import Event
from controller.control.forecast.calibrated import DemandForecast


class AnnouncedEvents:
    def __init__(self, events: Sequence[Event], names: Names) -> None:
        self._events, self._names = events, names
        self._usual = np.zeros((len(names.nodes), len(names.contents)))
        """The latest rates from outside any event."""

    def observe(self, rates: Floats, wall: float) -> None:
        usual = ~np.isnan(rates)
        for event in self.between(wall, wall):
            usual[:, self._names.content_index[event.content]] = False
        self._usual = np.where(usual, rates, self._usual)

    def between(self, start: float, end: float) -> list[Event]:
        return [e for e in self._events if e.start.timestamp() <= end and start < e.end.timestamp()]

    def added_to(self, expected: DemandForecast, start: float, end: float) -> DemandForecast:
        """`expected`, with the events between two wall times."""
        extra = np.zeros_like(self._usual)
        for event in self.between(start, end):
            nodes = [self._names.node_index[n] for n in event.access_nodes or self._names.nodes]
            content = self._names.content_index[event.content]
            weight = self._usual[nodes, content] + 1e-9
            extra[nodes, content] += event.extra_rate * weight / weight.sum()
        if not extra.any():
            return expected
        # Once the crowd arrives the forecast includes it, and it must not be counted twice.
        extra -= (expected.demand - self._usual).clip(0, extra)
        return expected._replace(demand=expected.demand + extra, mean=expected.mean + extra)

    def snapshot(self) -> Snapshot:
        return {"usual": saved(self._usual, "node", "content")}

    def restore(self, snapshot: Snapshot) -> None:
        self._usual = snapshot["usual"].values
