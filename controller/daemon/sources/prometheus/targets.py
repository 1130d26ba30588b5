"""From raw samples to the reports that an agent at each target would have sent.

A target is the series of one access node, job and instance that are scraped at the same moments.
Its totals add up the growth of each series, so that one which comes or goes moves no total.
"""

from collections import defaultdict
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

from controller.config.prometheus import Prometheus
from controller.daemon.sources.base import Report
from controller.daemon.sources.prometheus.api import Series
from controller.protocol.messages import Counters

_FIRST_SCRAPES = 3
"""Of a target that is new to us: the meter needs two to learn its pace, and a third for a rate."""


class _Key(NamedTuple):
    is_bytes: bool
    labels: frozenset[tuple[str, str]]


@dataclass
class _Counter:
    target: "_Target"
    content: str
    site: str | None
    is_bytes: bool
    time: float | None = None
    value: float = 0.0


_Scrape = list[tuple[_Counter, float]]


class _Target:
    def __init__(self, node: str, name: str) -> None:
        self.node, self.name = node, name
        self.time: float | None = None
        """Of the latest scrape that was reported."""
        self._totals: dict[tuple[bool, str], float] = {}
        self._by_site: defaultdict[str, dict[str, float]] = defaultdict(dict)

    def scraped(self, time: float, scrape: _Scrape) -> Counters:
        growth: defaultdict[tuple[bool, str], list[float]] = defaultdict(list)
        for counter, value in scrape:
            # A series is created by its first request, so all that a new one holds is growth.
            gained = value - counter.value
            if gained > 0 and counter.time and self.time and counter.time < self.time:
                # It missed some scrapes, and only this part of its growth is recent.
                gained *= (time - self.time) / (time - counter.time)
            counter.time, counter.value = time, value
            growth[counter.is_bytes, counter.content].append(gained)
            if counter.site and not counter.is_bytes:
                sites = self._by_site[counter.content]
                sites[counter.site] = sites.get(counter.site, 0) + max(gained, 0)
        self.time = time

        requests: dict[str, float] = {}
        sizes: dict[str, float] = {}
        for key, gains in growth.items():
            # A fall of the whole is passed on: the meter can tell a restart from a wrong total.
            net = sum(gains)
            change = net if net < 0 else sum(gain for gain in gains if gain > 0)
            self._totals[key] = self._totals.get(key, 0) + change
            (sizes if key[0] else requests)[key[1]] = self._totals[key]
        by_site = {content: dict(sites) for content, sites in self._by_site.items()}
        return Counters.model_construct(
            time=time, requests=requests, by_site=by_site or None, bytes=sizes or None
        )


class Targets:
    def __init__(self, settings: Prometheus, memory: float) -> None:
        """`memory`: seconds for which a series that has gone is recognised if it comes back."""
        self._settings, self._memory = settings, memory
        self._counters: dict[_Key, _Counter] = {}
        self._numbers = count()

    def advance(self, requests: list[Series], sizes: list[Series], wall: float) -> list[Report]:
        """A report for each scrape that no earlier call has seen."""
        scrapes: defaultdict[_Target, defaultdict[float, _Scrape]]
        scrapes = defaultdict(lambda: defaultdict(list))
        for counter, series in self._identify(requests, sizes):
            since = series.times.searchsorted(counter.target.time or 0, side="right")
            for time, value in zip(
                series.times[since:].tolist(), series.values[since:].tolist(), strict=True
            ):
                scrapes[counter.target][time].append((counter, value))

        reports = []
        for target, by_time in scrapes.items():
            times = sorted(t for t, got in by_time.items() if any(not c.is_bytes for c, _ in got))
            if not times:
                continue
            # Only a first sight can be of samples that arrived long ago. After it, no clock of
            # ours is compared with the server's.
            first_sight = target.time is None
            arrival = max(wall, times[-1]) if first_sight else times[-1]
            new = [
                Report(target.node, target.name, target.scraped(t, by_time[t]), arrival - t)
                for t in times
            ]
            if first_sight:
                # The oldest shows since when it is there, or it would pass for a replacement.
                del new[1:-_FIRST_SCRAPES]
            reports += new

        latest = max((series.times[-1] for series in requests), default=0)
        self._counters = {
            key: counter
            for key, counter in self._counters.items()
            if counter.time and latest - counter.time <= self._memory
        }
        return reports

    def _identify(
        self, requests: list[Series], sizes: list[Series]
    ) -> list[tuple[_Counter, Series]]:
        settings = self._settings
        keyed = [
            (_Key(is_bytes, frozenset(series.labels.items())), series)
            for is_bytes, found in ((False, requests), (True, sizes))
            for series in found
            if settings.node_label in series.labels and settings.content_label in series.labels
        ]
        if any(key not in self._counters for key, _ in keyed):
            self._admit(keyed)
        return [(self._counters[key], series) for key, series in keyed]

    def _admit(self, keyed: list[tuple[_Key, Series]]) -> None:
        """Give each new series to the target that shares one of its scrapes."""
        settings = self._settings
        scraped: defaultdict[tuple[str, ...], dict[float, _Target]] = defaultdict(dict)
        for key, series in sorted(keyed, key=lambda pair: pair[0] not in self._counters):
            labels, times = series.labels, series.times.tolist()
            node = labels[settings.node_label]
            by_time = scraped[node, labels.get("job", ""), labels.get("instance", "")]
            if key not in self._counters:
                target = next((by_time[time] for time in times if time in by_time), None)
                self._counters[key] = _Counter(
                    target or _Target(node, str(next(self._numbers))),
                    labels[settings.content_label],
                    labels.get(settings.site_label) if settings.site_label else None,
                    key.is_bytes,
                )
            by_time.update(dict.fromkeys(times, self._counters[key].target))
