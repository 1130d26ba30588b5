"""One reporter's counters, turned into rates.

A rate is growth over the reporter's own elapsed time. So it does not matter when a report arrives,
how often, or how far the reporter's clock is from ours. Whatever cannot be measured that way, such
as a restart, a gap or a total that cannot be right, only sets a new baseline: a missed sample is
cheap, and a false spike is not.
"""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.control.demand.by_site import SiteCounts, SiteShares

_GAP = 3
"""A span this many times the usual one is an outage, and its average says little about now."""
_HOLD = 2
"""Spans for which a rate stands, so that a report just after a sample's edge leaves no hole."""
_SHORTEST = 0.2
"""Of a sample. Over less time, a handful of requests would look like a flood."""
_SLIP = 1.0
"""Seconds. A report that comes on time but claims this much less has had its clock set back."""
_LEAP, _WARY_LEAP = 12.0, 2.0
"""A rate this many times the recent ones is believed only when the next span agrees with it. After
a wrong total the second factor holds, and both ways, since the true total may come back."""
_FEW = 1000
"""Requests. So few are believed at once, from however low a start."""
_FADING = 0.98
"""What each report leaves of the memory of a high rate."""
_IMPOSSIBLE = 1e9
"""Requests a second that no proxy serves."""
_EXACT = 2.0**53
"""No true count gets this far, and a larger one could hide its growth in rounding."""


class Reporter:
    """All arrays are by content, with NaN where there is no value."""

    def __init__(self, capacity: Floats, period: float, now: float) -> None:
        """`capacity` is the whole fleet's, and stands in for recent rates until there are some."""
        contents, self._period, self._capacity = len(capacity), period, capacity
        self.boot = ""
        self.time = -np.inf
        """Of the latest report, on the reporter's clock."""
        self.arrived = self._awaited_since = now
        self.joined = now
        """When it was first heard, which may be before a restart or a reload."""
        self.span = 0.0
        """Between the last two reports."""
        self.cadence = 0.0
        """The shorter of the last two spans, as an outage or a jump of its clock stretches one."""
        self.count = np.full(contents, np.nan)
        self.counted_at = np.full(contents, np.nan)
        self.rate = np.full(contents, np.nan)
        self.bytes = np.full(contents, np.nan)
        self.handed_over = np.zeros(contents)
        """Since its last report: the share of its rate that newcomers have taken on."""
        self.switched_back = np.full(2, -np.inf)
        """The last two times that `boot` returned to the one before, as with two senders."""
        self._earlier_boot: str | None = None
        self.shares = SiteShares(contents)
        self._live_until = -np.inf
        self._valid_until = np.full(contents, -np.inf)
        self._lower = np.full((2, contents), np.nan)
        """A count below the baseline, and its time: a restart, unless the next one says not."""
        self.wary_since = np.full(contents, np.nan)
        """The last time that the counts fell or jumped."""
        self.doubted_since = np.full(contents, np.nan)
        """The counts jumped then, and have not grown since: they may be stuck at a wrong total."""
        self._leap = np.full(contents, np.nan)
        """The rate of the last span, if it was too far from the others to believe."""
        self._recent = np.full(contents, np.nan)
        self._gained = np.zeros(contents)
        self._elapsed = np.zeros(contents)

    def live(self, now: float) -> bool:
        return now <= max(self._live_until, self._awaited_since + _GAP * self._period)

    def report(
        self, counts: Floats, by_site: SiteCounts | None, time: float, boot: str, now: float
    ) -> Floats | None:
        """Take in a report. Returns the requests gained; None if an earlier one was newer."""
        if boot == self._earlier_boot:
            self.switched_back = np.array([self.switched_back[1], now])
        usual, span = max(self._period, self.span), time - self.time
        if span < 0:
            # Counters only grow, so a larger one with an earlier time means a clock set back.
            grown = boot == self.boot and bool((counts > self.count).any())
            # The wait is by our clock, since a jump of the reporter's stretches its span.
            if not grown and now <= max(self._live_until, self.arrived + _GAP * self._period):
                return None
        if span > _GAP * usual and boot == self.boot:
            # If an outage came before its first rate, that is still to come, and is not zero.
            self._awaited_since = now
        slipped = 0 < span < min(self.span, now - self.arrived) - _SLIP
        if span < 0 or slipped or span > _GAP * usual or boot != self.boot:
            # No rate can be had across a gap, but a total that has fallen is still suspect.
            fallen = counts < self.count
            self.doubted_since[fallen] = self.wary_since[fallen] = now
            self.count[:] = self.counted_at[:] = self._lower[:] = self._leap[:] = np.nan
        if boot != self.boot:
            self._earlier_boot = self.boot if np.isfinite(self.time) else None
            self.wary_since[:] = self.doubted_since[:] = np.nan

        consecutive = self.counted_at == self.time
        measured, gained = self._advance(counts, time, now)
        gained *= consecutive
        if span != 0:
            self.shares.report(by_site, gained)
            if np.isfinite(span):
                if span > 0:
                    self.cadence = min(span, self.span or self.cadence or now - self.arrived)
                self.span = span = max(span, 0.0)
                self._live_until = now + _HOLD * max(self._period, min(span, now - self.arrived))
            self.time, self.boot, self.arrived = time, boot, now
            if self.handed_over.any():
                # Its name has come back, and may in turn replace the one that took it over.
                self.joined, self.handed_over[:] = now, 0
        self._valid_until[measured] = self._live_until
        return gained

    def _advance(self, counts: Floats, time: float, now: float) -> tuple[Bools, Floats]:
        """Move the baselines. Returns where a span was measured, and the requests in it."""
        newer = ~np.isnan(counts) & ~(time <= self.counted_at)
        first = newer & np.isnan(self.count)
        restarted = newer & (counts < self.count) & (counts >= self._lower[0])
        restarted &= time > self._lower[1]
        self.doubted_since[restarted] = now
        self.count[restarted], self.counted_at[restarted] = self._lower[:, restarted]

        grown, fallen = newer & (counts >= self.count), newer & (counts < self.count)
        self.wary_since[fallen] = now
        gained = np.where(grown, counts - self.count, 0.0)
        elapsed = np.where(grown, time - self.counted_at, 0.0)
        measured = self._credible(grown, gained, elapsed, now)
        gained *= measured
        self._gained += gained
        self._elapsed += elapsed * measured

        moved = grown | first
        self.count[moved], self.counted_at[moved] = counts[moved], time
        self._lower[:, moved] = np.nan
        self._lower[0, fallen], self._lower[1, fallen] = counts[fallen], time
        return measured, gained

    def _credible(self, grown: Bools, gained: Floats, elapsed: Floats, now: float) -> Bools:
        """A wrong total shows as one leap, where a true surge goes on leaping."""
        rate = gained / np.maximum(elapsed, _SHORTEST * self._period)
        recent = np.where(np.isnan(self._recent), self.rate, self._recent)
        recent = np.where(np.isnan(recent), self._capacity, recent)
        leap = (rate > _LEAP * recent) & (gained > _FEW)
        if (wary := grown & ~np.isnan(self.wary_since)).any():
            unlike = (rate > _WARY_LEAP * self.rate) | (_WARY_LEAP * rate < self.rate)
            leap |= wary & unlike & (abs(gained - self.rate * elapsed) > _FEW)
        agrees = (rate <= _LEAP * self._leap) & (rate >= self._leap / _LEAP)
        jumped = (leap & ~agrees) | (rate >= _IMPOSSIBLE) | (self.count + gained > _EXACT)

        self._leap[grown] = np.where(leap, rate, np.nan)[grown]
        self.doubted_since[gained > 0] = np.nan
        self.doubted_since[jumped] = self.wary_since[jumped] = now
        credible: Bools = grown & np.isnan(self.doubted_since)
        self._recent[credible] = np.fmax(_FADING * self._recent, rate)[credible]
        return credible

    def sample(self, now: float, forget_after: float) -> tuple[Floats, Bools, Bools]:
        """The latest rates, where they are current, and where a first one is about to come."""
        enough = self._elapsed >= _SHORTEST * self._period
        self.rate[enough] = self._gained[enough] / self._elapsed[enough]
        self._gained[enough] = self._elapsed[enough] = 0
        current = enough | ((now <= self._valid_until) & ~np.isnan(self.rate))
        for since in (self.doubted_since, self.wary_since):
            since[now - since > forget_after] = np.nan

        if now <= self._live_until:
            # A working reporter that has no counter for a content has no requests for it.
            idle = np.isnan(self.count) | (self.time - self.counted_at > forget_after)
            self.rate[idle & ~current] = 0
            current |= idle
        starting = np.isnan(self.rate) & (now <= self._awaited_since + _GAP * self._period)
        return np.nan_to_num(self.rate), current, starting
