"""Logs to a trace. Memory grows with the trace, and not with the logs."""

import csv
import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, tzinfo
from typing import NamedTuple, TextIO

from controller.agents.access.log_settings import Logs
from controller.agents.access.sources.logs.formats import Parser
from controller.agents.access.sources.logs.lines import numbered_lines
from controller.agents.access.sources.logs.request import Remark, Unreadable
from controller.agents.access.sources.logs.rules import Match, Rules
from controller.agents.access.sources.logs.timeline import Timeline
from controller.formats.times import longest_gap

NO_RULE = "no rule gives a content for its host and path"

_LONGEST_LULL = 3600.0
"""A node that logs nothing for longer than this has a log missing, not a spell without demand."""
_FAR = 86_400.0
"""Lines with no other within this many seconds, or within ten samples, are far from the rest."""


@dataclass
class Skipped:
    first: str
    """The place and text of the first such line."""
    lines: int = 0


@dataclass(slots=True)
class _Sample:
    source: str
    line: int
    """The first that fell into it."""
    requests: dict[Match, int] = field(default_factory=dict)
    bytes: dict[str, float] = field(default_factory=dict)
    """By content. NaN if a line gave no size, as the sum of the others would be too low."""


class Outlier(NamedTuple):
    """A run of samples far from the busiest run."""

    place: str
    time: float
    distance: float
    requests: int
    left_out: bool


class Importer:
    def __init__(self, settings: Logs, period: float, zone: tzinfo, *, sizes: bool = False) -> None:
        self._settings, self._zone, self._sizes = settings, zone, sizes
        self._nodes: dict[str, dict[int, _Sample]] = {}
        self.rules, self.period = Rules(settings.rules), period
        self.formats: dict[str, int] = defaultdict(int)
        """The lines that were understood, by format."""
        self.skipped: dict[str, Skipped] = {}
        """By reason."""
        self.remarks = 0
        self.repeats = 0
        """The requests that have no line of their own."""
        self.names_hosts = False
        self.repeated_hour: list[str] = []
        """The logs with local times in an hour that the clocks repeated."""

    def read(self, node: str, source: str) -> None:
        """Count one log. Its lines may be in any order, and so may the logs."""
        samples = self._nodes.setdefault(node, {})
        parser = Parser(self._settings.json_keys, self._settings.log_format)
        timeline = Timeline(self._zone)
        stamp, sample = None, _Sample(source, 0)
        for number, line in numbered_lines(source):
            try:
                request = parser.parse(line)
                if request.stamp != stamp:
                    # The nudge keeps 0.3 / 0.1 from falling into the sample before.
                    at = math.floor((timeline.unix_time(request.stamp) + 1e-6) / self.period)
                    stamp = request.stamp
                    sample = samples.get(at) or samples.setdefault(at, _Sample(source, number))
                self.formats[request.format] += 1
                if request.host:
                    self.names_hosts = True
                if not (match := self.rules.match(request)):
                    raise Unreadable(NO_RULE)
            except Remark:
                self.remarks += 1
            except Unreadable as error:
                if str(error) not in self.skipped:
                    self.skipped[str(error)] = Skipped(f"{source}:{number}: {line[:160]!r}")
                self.skipped[str(error)].lines += 1
            else:
                sample.requests[match] = sample.requests.get(match, 0) + request.count
                if request.count > 1:
                    self.repeats += request.count - 1
                if self._sizes:
                    size = math.nan if request.bytes is None else request.bytes * request.count
                    sample.bytes[match.content] = sample.bytes.get(match.content, 0) + size
        if timeline.repeated_hour:
            self.repeated_hour.append(source)

    def requests(self) -> Counter[Match]:
        total = Counter(dict.fromkeys(self.rules.matches, 0))
        for sample in self._samples():
            total.update(sample.requests)
        return total

    def span(self) -> tuple[float, float]:
        present = [at for samples in self._nodes.values() for at in samples]
        return min(present) * self.period, (max(present) + 1) * self.period

    def lacks_sizes(self) -> bool:
        return any(math.isnan(size) for sample in self._samples() for size in sample.bytes.values())

    def remove_outliers(self) -> list[Outlier]:
        """A few lines from a wrong clock would make a trace that `simulate` refuses.

        Those are removed. Outliers that are nearer, or many, are only reported.
        """
        requests: Counter[int] = Counter()
        for samples in self._nodes.values():
            requests.update({at: sum(sample.requests.values()) for at, sample in samples.items()})
        runs: list[list[int]] = []
        for at in sorted(requests):
            if not runs or at - runs[-1][-1] > max(_FAR / self.period, 10):
                runs.append([])
            runs[-1].append(at)
        # Of equals the latest is kept, as a clock that was never set starts in the past.
        sized = [(sum(requests[at] for at in run), run) for run in runs]
        most, main = max(sized, default=(0, []))
        outliers = []
        for count, run in sized:
            if run is main:
                continue
            gap = max(run[0] - main[-1], main[0] - run[-1])
            few = count <= max(10, most / 100)
            left_out = few and gap > longest_gap(len(main), self.period)
            first = next(samples[run[0]] for samples in self._nodes.values() if run[0] in samples)
            place = f"{first.source}:{first.line}"
            outliers.append(
                Outlier(place, run[0] * self.period, gap * self.period, count, left_out)
            )
            for samples in self._nodes.values() if left_out else ():
                for at in run:
                    samples.pop(at, None)
        return outliers

    def write(self, output: TextIO) -> None:
        """A sample without requests is a zero, as a row that is left out would be a gap."""
        contents = sorted({match.content for match, count in self.requests().items() if count})
        covered = {node: set(self._covered(node)) for node in sorted(self._nodes)}
        table = csv.writer(output, lineterminator="\n")
        width = 5 if self._sizes else 4
        table.writerow(("time", "access_node", "content", "requests", "bytes")[:width])
        for at in sorted(set().union(*covered.values())):
            time = self.iso_time(at * self.period)
            for node in (node for node, samples in covered.items() if at in samples):
                sample = self._nodes[node].get(at) or _Sample("", 0)
                counts = dict.fromkeys(contents, 0)
                for match, count in sample.requests.items():
                    counts[match.content] += count
                for name, count in counts.items():
                    size = sample.bytes.get(name, 0)
                    table.writerow(
                        (time, node, name, count, "" if math.isnan(size) else size)[:width]
                    )

    def iso_time(self, time: float) -> str:
        precision = "seconds" if self.period % 1 == 0 else "milliseconds"
        moment = datetime.fromtimestamp(round(time, 3), UTC)
        return moment.isoformat(timespec=precision).replace("+00:00", "Z")

    def _samples(self) -> Iterator[_Sample]:
        return (sample for samples in self._nodes.values() for sample in samples.values())

    def _covered(self, node: str) -> Iterator[int]:
        previous = -math.inf
        for sample in sorted(self._nodes[node]):
            if (sample - previous) * self.period <= _LONGEST_LULL:
                yield from range(int(previous) + 1, sample)
            yield (previous := sample)
