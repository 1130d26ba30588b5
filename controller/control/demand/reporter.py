"""One reporter's counters, turned into rates.

A rate is growth over the reporter's own elapsed time. So it does not matter when a report arrives,
how often, or how far the reporter's clock is from ours. Whatever cannot be measured that way, such
as a restart or a gap, only sets a new baseline: a missed sample is cheap, and a false spike is not.
"""

import numpy as np

from controller.base.arrays import Bools, Floats

_GAP = 3
"""A span this many times the usual one is an outage, and its average says little about now."""
_HOLD = 2
"""Spans for which a rate stands, so that a report just after a sample's edge leaves no hole."""
_SHORTEST = 0.2
"""Of a sample. Over less time, a handful of requests would look like a flood."""
_SLIP = 1.0
"""Seconds. A report that comes on time but claims this much less has had its clock set back."""


class Reporter:
    """All arrays are by content, with NaN where there is no value."""

    def __init__(self, contents: int, period: float, now: float) -> None:
        self._period = period
        self.boot = ""
        self.time = -np.inf
        """Of the latest report, on the reporter's clock."""
        self.arrived = now
        self.span = 0.0
        """Between the last two reports."""
        self.count = np.full(contents, np.nan)
        self.counted_at = np.full(contents, np.nan)
        self.rate = np.full(contents, np.nan)
        self._joined = now
        self._live_until = -np.inf
        self._valid_until = np.full(contents, -np.inf)
        self._lower = np.full((2, contents), np.nan)
        """A count below the baseline, and its time: a restart, unless the next one says not."""
        self._gained = np.zeros(contents)
        self._elapsed = np.zeros(contents)

    def live(self, now: float) -> bool:
        return now <= max(self._live_until, self._joined + _GAP * self._period)

    def report(self, counts: Floats, time: float, boot: str, now: float) -> bool:
        """Take in a report. False if it is older than one that was already used."""
        usual, span = max(self._period, self.span), time - self.time
        if span < 0:
            # Counters only grow, so a larger one with an earlier time means a clock set back.
            grown = boot == self.boot and bool((counts > self.count).any())
            if not grown and now - self.arrived <= _GAP * usual:
                return False
        slipped = 0 < span < min(self.span, now - self.arrived) - _SLIP
        if span < 0 or slipped or span > _GAP * usual or boot != self.boot:
            self.count[:] = self.counted_at[:] = self._lower[:] = np.nan

        measured = self._advance(counts, time)
        if span != 0:
            if np.isfinite(span):
                self.span = max(span, 0.0)
                self._live_until = now + _HOLD * max(self._period, min(span, now - self.arrived))
            self.time, self.boot, self.arrived = time, boot, now
        self._valid_until[measured] = self._live_until
        return True

    def _advance(self, counts: Floats, time: float) -> Bools:
        """Move the baselines. Returns where a span was measured."""
        newer = ~np.isnan(counts) & ~(time <= self.counted_at)
        first = newer & np.isnan(self.count)
        restarted = newer & (counts < self.count) & (counts >= self._lower[0])
        restarted &= time > self._lower[1]
        self.count[restarted], self.counted_at[restarted] = self._lower[:, restarted]

        grown, fallen = newer & (counts >= self.count), newer & (counts < self.count)
        self._gained[grown] += (counts - self.count)[grown]
        self._elapsed[grown] += time - self.counted_at[grown]
        moved = grown | first
        self.count[moved], self.counted_at[moved] = counts[moved], time
        self._lower[:, moved] = np.nan
        self._lower[0, fallen], self._lower[1, fallen] = counts[fallen], time
        return grown

    def sample(self, now: float, forget_after: float) -> tuple[Floats, Bools, Bools]:
        """The latest rates, where they are current, and where a first one is about to come."""
        enough = self._elapsed >= _SHORTEST * self._period
        self.rate[enough] = self._gained[enough] / self._elapsed[enough]
        self._gained[enough] = self._elapsed[enough] = 0
        current = enough | ((now <= self._valid_until) & ~np.isnan(self.rate))

        if now <= self._live_until:
            # A working reporter that has no counter for a content has no requests for it.
            idle = np.isnan(self.count) | (self.time - self.counted_at > forget_after)
            self.rate[idle & ~current] = 0
            current |= idle
        starting = np.isnan(self.rate) & (now <= self._joined + _GAP * self._period)
        return np.nan_to_num(self.rate), current, starting
