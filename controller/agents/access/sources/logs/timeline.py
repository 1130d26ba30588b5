"""The times of one log's lines."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache

from controller.agents.access.sources.logs.request import Unreadable

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TIME = re.compile(
    r"(\d\d?)/(\w{3})/(\d{4}):(\d\d):(\d\d):(\d\d)(\.\d+)?(?: ([+-])(\d\d):?(\d\d))?", re.ASCII
)
_DIGITS = re.compile(r"\d{9,19}(\.\d+)?|\d\.\d{9,}[eE]\+?0?9", re.ASCII)
_COMPACT = re.compile(r"(20\d{6})(\d{4}|\d{6}|\d{9})")
_NAMED_UTC = re.compile(r"(?: ?\+0000)? ?(?:UTC|GMT)$")
_LAST_TIME = 32_503_680_000
"""The year 3000."""
_QUIET = 60.0
"""Seconds. A log whose lines are further apart than this has them in order."""


class Timeline:
    """`zone` is that of a time which names none.

    When clocks go back, such a time has two readings. The lines before it tell which is meant.
    """

    def __init__(self, zone: tzinfo) -> None:
        self._zone = zone
        self._first = self._previous = 0.0
        self._times = 0
        self.repeated_hour = False
        """Whether any time had two readings."""

    def unix_time(self, stamp: str) -> float:
        # HAProxy's milliseconds are taken off, so that the lines of one second share a cache entry.
        if len(stamp) == 24 and stamp[20] == "." and stamp[21:].isdecimal():
            time, shift = _readings(stamp[:20], self._zone)
            time += int(stamp[21:]) / 1000
        else:
            time, shift = _readings(stamp, self._zone)
        if self._zone is UTC:
            return time
        if not self._times:
            self._first = self._previous = time
        if shift:
            self.repeated_hour = True
            # A busy log is out of order by the length of its downloads, so there the reading
            # nearer to the line before wins. In a quiet one, a step back is the clock's.
            busy = abs(self._previous - self._first) < _QUIET * (self._times - 1)
            if self._previous - time >= (shift / 2 if busy else _QUIET):
                time += shift
        self._previous = time
        self._times += 1
        return time


@lru_cache(maxsize=4096)
def _readings(stamp: str, zone: tzinfo) -> tuple[float, float]:
    """The earlier reading, and the seconds from it to the later."""
    try:
        shift = 0.0
        if not _DIGITS.fullmatch(stamp):
            moment = _moment(stamp)
        elif compact := _COMPACT.fullmatch(stamp):
            moment = datetime.fromisoformat(f"{compact[1]}T{compact[2][:6]}")
        else:
            moment, time = None, float(stamp)
            while time >= 1e11:  # After the year 5000, so in milli-, micro- or nanoseconds.
                time /= 1000
        if moment and moment.tzinfo:
            time = moment.timestamp()
        elif moment:
            time = moment.replace(tzinfo=zone).timestamp()
            if zone is not UTC:
                shift = max(moment.replace(tzinfo=zone, fold=1).timestamp() - time, 0)
        if 0 <= time < _LAST_TIME:
            return time, shift
    except (ValueError, OverflowError):
        pass
    raise Unreadable("no valid time")


def _moment(stamp: str) -> datetime:
    if not (match := _TIME.fullmatch(stamp)):
        try:
            return datetime.fromisoformat(stamp)
        except ValueError:
            return datetime.fromisoformat(_NAMED_UTC.sub("Z", stamp.upper().replace("/", "-")))
    day, month, year, hour, minute, second, fraction, sign, hours, minutes = match.groups("")
    zone = None
    if sign:
        zone = timezone(timedelta(hours=int(sign + hours), minutes=int(sign + minutes)))
    date = int(year), _MONTHS.index(month.lower()) + 1, int(day)
    seconds = 59 if second == "60" else int(second)  # A leap second.
    return datetime(*date, int(hour), int(minute), seconds, int(fraction[1:7].ljust(6, "0")), zone)
