"""A trace, as the cumulative counters that its access nodes would report."""

import numpy as np

from controller.base.arrays import Floats
from controller.base.names import Names
from controller.protocol.messages import Counters

_BOOT = "demo"


class RequestCounters:
    def __init__(self, names: Names, period: float) -> None:
        self._names, self._period = names, period
        shape = len(names.nodes), len(names.contents)
        self._rates, self._counts = np.zeros(shape), np.zeros(shape)

    def count(self, rates: Floats) -> None:
        """Add a sample. In a gap the last rate goes on, or the next report would show a dip."""
        self._rates = np.where(np.isnan(rates), self._rates, rates)
        self._counts += self._rates * self._period

    def reports(self, rates: Floats, time: float) -> dict[str, Counters]:
        """By node, for the series that are not in a gap in `rates`."""
        reports = {}
        for node, counts, gaps in zip(
            self._names.nodes, self._counts.tolist(), np.isnan(rates).tolist(), strict=True
        ):
            series = zip(self._names.contents, counts, gaps, strict=True)
            if requests := {content: count for content, count, gap in series if not gap}:
                reports[node] = Counters(boot=_BOOT, time=time, requests=requests)
        return reports
