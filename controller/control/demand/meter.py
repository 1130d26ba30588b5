"""The reporters of every access node, summed into samples."""

from collections import defaultdict
from typing import NamedTuple, Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.base.snapshot import Snapshot, saved
from controller.control.demand.by_site import SiteCounts
from controller.control.demand.reporter import Reporter
from controller.protocol.messages import Counters, Refused

_LARGEST_RESPONSE = 1e12
_CLASH_MEMORY = 60
_HANDOVER = 6
"""Samples for which a new reporter may have run beside the one that it replaces."""
_AWAITED = 12
"""Samples for which a reporter that has been heard of may yet bring its first rate."""


class Measured(NamedTuple):
    """What else the reports of a sample said."""

    shares: dict[int, tuple[Ints, Floats]]
    """By node: the sites that its proxies sent requests to, and their [site, content] shares."""
    by_site: Bools
    """[node, content]: where `shares` are known."""
    age: Floats
    """[node]: how long before the end of the sample its reports ended, in periods, up to 1."""
    response_size: Floats
    """[content]: the mean, in bytes; NaN if no bytes were counted."""
    partial: Bools | None = None
    """[node]: one of its agents has yet to count, so its rates may be only a part."""

    @classmethod
    def nothing(cls, names: Names) -> Self:
        nodes, _, contents = names.shape
        unknown = np.full(contents, np.nan)
        return cls({}, np.zeros((nodes, contents), dtype=bool), np.zeros(nodes), unknown)


class Meter:
    def __init__(
        self,
        names: Names,
        period: float,
        forget_after: float,
        max_reporters: int,
        capacity: Floats | float = np.inf,
    ) -> None:
        """`capacity` [content]: what the whole fleet could serve. It bounds a first rate."""
        self.names = names
        self.measured = Measured.nothing(names)
        """Of the latest sample."""
        self.announced: dict[str, dict[str, float]] = {}
        """By node and reporter: when its first status came."""
        self._capacity = np.broadcast_to(capacity, len(names.contents))
        self._bytes = np.zeros((2, len(names.contents)))
        """The bytes since the last sample, and the requests that they answered."""
        self._period, self._forget_after, self._max_reporters = period, forget_after, max_reporters
        self._nodes: defaultdict[int, dict[str, Reporter]] = defaultdict(dict)

    def report(self, node: int, reporter: str, counters: Counters, now: float) -> None:
        """Contents outside the config are passed over."""
        counts = np.array([counters.requests.get(name, np.nan) for name in self.names.contents])
        boot = "" if counters.boot is None else str(counters.boot)
        source = self._reporter(node, reporter, now)
        gained = source.report(counts, self._site_counts(counters), counters.time, boot, now)
        if gained is None:
            raise Refused("late", "older than a report that was already used")
        if counters.bytes is not None:
            total = np.array([counters.bytes.get(name, np.nan) for name in self.names.contents])
            sent, source.bytes = total - source.bytes, total
            credible = (gained > 0) & (sent >= 0) & (sent <= gained * _LARGEST_RESPONSE)
            self._bytes += np.where(credible, [sent, gained], 0)

    def announce(self, node: str, reporter: str, now: float) -> None:
        """An agent has a status, so there is or was a proxy behind it."""
        names = self.announced.setdefault(node, {})
        if len(names) < self._max_reporters:
            names.setdefault(reporter, now)

    def sample(self, now: float) -> Floats:
        """Requests a second, [node, content], since the last call. NaN where nobody reported."""
        rates = np.full((len(self.names.nodes), len(self.names.contents)), np.nan)
        shares, by_site, age, size, _ = Measured.nothing(self.names)
        partial = np.zeros(len(self.names.nodes), dtype=bool)
        for node, by_name in self._nodes.items():
            self._forget(by_name)
            reporters = list(by_name.values())
            parts = (reporter.sample(now, self._forget_after) for reporter in reporters)
            rate, current, starting = map(np.array, zip(*parts, strict=True))
            if len(reporters) > 1:
                self._hand_over(reporters, rate)
                rate *= [1 - reporter.handed_over for reporter in reporters]
            measured = current.any(axis=0) & ~starting.any(axis=0)
            total = rate.sum(axis=0)
            rates[node, measured] = total[measured]
            age[node] = min((now - max(r.arrived for r in reporters)) / self._period, 1)
            partial[node] = self._lacks_a_reporter(node, now)

            if served := _served(reporters, rate):
                shares[node], by_site[node] = served[:2], served[2] & measured

        sent, answered = self._bytes
        np.divide(sent, answered, out=size, where=answered > 0)
        self._bytes[:] = 0
        self.measured = Measured(shares, by_site, age, size, partial)
        return rates

    def _lacks_a_reporter(self, node: int, now: float) -> bool:
        """One has been heard of lately, and has no rate yet."""
        announced, heard = self.announced.get(self.names.nodes[node], {}), self._nodes[node]
        since = now - _AWAITED * self._period
        if any(r.joined >= since and np.isnan(r.rate).all() for r in heard.values()):
            return True
        # Agents that only steer, while the counters come from elsewhere, are not waited for.
        awaited = (at >= since for name, at in announced.items() if name not in heard)
        return any(awaited) and not announced.keys().isdisjoint(heard)

    def _hand_over(self, reporters: list[Reporter], rate: Floats) -> None:
        """A silent reporter among working ones counts at its last rate, as its proxy may be fine.

        But not the part that newcomers have brought since: a pod comes back under a new name. That
        part stays theirs, or the old rate would fill in each fall in demand.
        """
        joined = np.array([reporter.joined for reporter in reporters])
        arrived = np.array([reporter.arrived for reporter in reporters])
        unclaimed, by_age = rate.copy(), joined.argsort(kind="stable")
        for old in arrived.argsort():
            # Its next report is overdue, or all but, by the time that an heir sends one.
            gone = arrived - arrived[old] > 0.9 * max(reporters[old].cadence, self._period)
            recent = joined >= arrived[old] - _HANDOVER * self._period
            heirs, left = gone & recent & (joined > joined[old] + self._period), rate[old].copy()
            # The first heir first, as it may have gone too and have an heir of its own.
            for heir in by_age[heirs[by_age]]:
                taken = np.minimum(unclaimed[heir], left)
                left -= taken
                unclaimed[heir] -= taken
            share = (rate[old] - left) / rate[old].clip(min=1e-300)
            reporters[old].handed_over = np.maximum(reporters[old].handed_over, share)

    def _site_counts(self, counters: Counters) -> SiteCounts | None:
        if counters.by_site is None:
            return None
        sites, contents = self.names.site_index, self.names.content_index
        found = sorted(
            (sites[site] * len(contents) + contents[content], count)
            for content in counters.by_site.keys() & contents.keys()
            for site, count in counters.by_site[content].items()
            if site in sites
        )
        cells, counts = np.array(found).reshape(-1, 2).T
        named = np.array([content in counters.by_site for content in contents])
        return SiteCounts(cells.astype(np.int64), counts.astype(float), named)

    def clashing(self, now: float) -> list[int]:
        """The nodes where two senders have lately taken turns under one name."""
        since = now - _CLASH_MEMORY * max(self._period, 1)
        return [
            node
            for node, reporters in self._nodes.items()
            if any(reporter.switched_back[0] > since for reporter in reporters.values())
        ]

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
            reporters[name] = self._new_reporter(now)
            # First counters that were lost must not make it look like the heir of another.
            announced = self.announced.get(self.names.nodes[node], {}).get(name, now)
            if now - announced <= _AWAITED * self._period:
                reporters[name].joined = announced
        return reporters[name]

    def _new_reporter(self, now: float) -> Reporter:
        return Reporter(self._capacity, self._period, now)

    def _forget(self, reporters: dict[str, Reporter]) -> None:
        latest = max(reporter.arrived for reporter in reporters.values())
        for name in [n for n, r in reporters.items() if latest - r.arrived > self._forget_after]:
            del reporters[name]

    def snapshot(self) -> Snapshot:
        rows = [(i, name, r) for i, node in self._nodes.items() for name, r in node.items()]
        contents = len(self.names.contents)
        series = np.reshape([(r.count, r.counted_at, r.rate) for *_, r in rows], (-1, 3, contents))
        doubts = np.reshape([(r.doubted_since, r.wary_since) for *_, r in rows], (-1, 2, contents))
        return {
            "reporters": saved(
                [(self.names.nodes[i], n, r.boot) for i, n, r in rows], "row", "key"
            ),
            "times": saved([(r.time, r.arrived, r.span) for *_, r in rows], "row", "time"),
            "handover": saved([(r.joined, r.cadence) for *_, r in rows], "row", "time"),
            "series": saved(series, "row", "value", "content"),
            "doubts": saved(doubts, "row", "value", "content"),
            "handed_over": saved(
                np.reshape([r.handed_over for *_, r in rows], (-1, contents)), "row", "content"
            ),
        }

    def restore(self, snapshot: Snapshot, names: Names, now: float) -> None:
        """Continue from a snapshot whose axes were `names`."""
        columns = np.array([names.content_index.get(name, -1) for name in self.names.contents])
        keys, times, series = (snapshot[key].values for key in ("reporters", "times", "series"))
        for row, ((node, name, boot), (time, arrived, span)) in enumerate(
            zip(keys, times, strict=True)
        ):
            if node not in self.names.node_index:
                continue
            reporter = self._new_reporter(min(arrived, now))
            # Where this was not stored, no reporter is taken for a newcomer.
            joined, reporter.cadence = (
                snapshot["handover"].values[row] if "handover" in snapshot else (-np.inf, span)
            )
            reporter.joined = joined - (arrived - reporter.arrived)
            reporter.boot, reporter.time, reporter.span = str(boot), time, span
            kept = np.where(columns >= 0, series[row][:, columns], np.nan)
            reporter.count, reporter.counted_at, reporter.rate = kept
            if "doubts" in snapshot:
                doubts = np.where(columns >= 0, snapshot["doubts"].values[row][:, columns], np.nan)
                reporter.doubted_since, reporter.wary_since = np.minimum(doubts, now)
            if "handed_over" in snapshot:
                reporter.handed_over = snapshot["handed_over"].values[row][columns] * (columns >= 0)
            self._nodes[self.names.node_index[node]][str(name)] = reporter


def _served(reporters: list[Reporter], rate: Floats) -> tuple[Ints, Floats, Bools] | None:
    """A node's sites, their shares, and the contents that all its reporters count by site."""
    samples = (
        (reporter.shares.sample(), weight) for reporter, weight in zip(reporters, rate, strict=True)
    )
    known = [(*sample, weight) for sample, weight in samples if sample]
    if not known:
        return None
    total, contents = rate.sum(axis=0), rate.shape[1]
    covered = sum(weight * valid for *_, valid, weight in known)
    whole = (covered > 0) & (covered >= total * (1 - 1e-9))
    site, content = np.divmod(np.concatenate([cells for cells, *_ in known]), contents)
    load = np.concatenate([share * weight[cells % contents] for cells, share, _, weight in known])
    sites, row = np.unique(site, return_inverse=True)
    loads = np.bincount(row * contents + content, load, len(sites) * contents).reshape(-1, contents)
    return sites, np.divide(loads, total, out=np.zeros(loads.shape), where=whole), whole
