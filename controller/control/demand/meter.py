"""The reporters of every access node, summed into samples."""

from collections import defaultdict

import numpy as np

from controller.base.arrays import Floats
from controller.base.names import Names
from controller.base.snapshot import Snapshot, saved
from controller.control.demand.reporter import Reporter
from controller.protocol.messages import Counters, Refused


class Meter:
    def __init__(
        self, names: Names, period: float, forget_after: float, max_reporters: int
    ) -> None:
        self.names = names
        self._period, self._forget_after, self._max_reporters = period, forget_after, max_reporters
        self._nodes: defaultdict[int, dict[str, Reporter]] = defaultdict(dict)

    def report(self, node: int, reporter: str, counters: Counters, now: float) -> None:
        """Contents outside the config are passed over."""
        counts = np.array([counters.requests.get(name, np.nan) for name in self.names.contents])
        boot = "" if counters.boot is None else str(counters.boot)
        if not self._reporter(node, reporter, now).report(counts, counters.time, boot, now):
            raise Refused("late", "older than a report that was already used")

    def sample(self, now: float) -> Floats:
        """Requests a second, [node, content], since the last call. NaN where nobody reported."""
        rates = np.full((len(self.names.nodes), len(self.names.contents)), np.nan)
        for node, reporters in self._nodes.items():
            self._forget(reporters)
            parts = (reporter.sample(now, self._forget_after) for reporter in reporters.values())
            rate, current, starting = map(np.array, zip(*parts, strict=True))
            # A silent reporter among working ones counts at its last rate: its proxy may be fine.
            measured = current.any(axis=0) & ~starting.any(axis=0)
            rates[node, measured] = rate.sum(axis=0)[measured]
        return rates

    def last_heard(self) -> Floats:
        """[node]: when a report last arrived; NaN if none has."""
        heard = np.full(len(self.names.nodes), np.nan)
        for node, reporters in self._nodes.items():
            heard[node] = max(reporter.arrived for reporter in reporters.values())
        return heard

    def _reporter(self, node: int, name: str, now: float) -> Reporter:
        reporters = self._nodes[node]
        if name not in reporters:
            if len(reporters) >= self._max_reporters:
                quietest = min(reporters, key=lambda other: reporters[other].arrived)
                if reporters[quietest].live(now):
                    raise Refused("too_many_reporters", "more than limits.reporters for one node")
                del reporters[quietest]
            reporters[name] = Reporter(len(self.names.contents), self._period, now)
        return reporters[name]

    def _forget(self, reporters: dict[str, Reporter]) -> None:
        latest = max(reporter.arrived for reporter in reporters.values())
        for name in [n for n, r in reporters.items() if latest - r.arrived > self._forget_after]:
            del reporters[name]

    def snapshot(self) -> Snapshot:
        rows = [(i, name, r) for i, node in self._nodes.items() for name, r in node.items()]
        shape = len(rows), 3, len(self.names.contents)
        series = np.reshape([(r.count, r.counted_at, r.rate) for *_, r in rows], shape)
        return {
            "reporters": saved(
                [(self.names.nodes[i], n, r.boot) for i, n, r in rows], "row", "key"
            ),
            "times": saved([(r.time, r.arrived, r.span) for *_, r in rows], "row", "time"),
            "series": saved(series, "row", "value", "content"),
        }

    def restore(self, snapshot: Snapshot, names: Names, now: float) -> None:
        """Continue from a snapshot whose axes were `names`."""
        columns = np.array([names.content_index.get(name, -1) for name in self.names.contents])
        rows = zip(*(snapshot[key].values for key in ("reporters", "times", "series")), strict=True)
        for (node, name, boot), (time, arrived, span), series in rows:
            if node not in self.names.node_index:
                continue
            reporter = Reporter(len(columns), self._period, min(arrived, now))
            reporter.boot, reporter.time, reporter.span = str(boot), time, span
            kept = np.where(columns >= 0, series[:, columns], np.nan)
            reporter.count, reporter.counted_at, reporter.rate = kept
            self._nodes[self.names.node_index[node]][str(name)] = reporter
