"""Times as people, scripts and spreadsheets write them.

A date such as `01/02/2026` has two readings. The other dates of the file settle it, and when they
do not, it is refused.
"""

import logging
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from itertools import pairwise
from statistics import median
from typing import TYPE_CHECKING

from controller.formats.validation import shown

if TYPE_CHECKING:  # Tables need NumPy, which agents do without.
    from controller.formats.tables import Table

_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})[A-Z]*\.?"
_NAMED_MONTH = (
    re.compile(rf"(?P<day>\d\d?)[ /-]{_MONTH}[ /-](?P<year>\d{{4}})"),
    re.compile(rf"{_MONTH} (?P<day>\d\d?),? (?P<year>\d{{4}})"),
)
_UNIX = re.compile(r"\d+(?:[.,]\d*(?:E\+?\d+)?)?")
_COMPACT = re.compile(r"((?:19[7-9]|20\d)\d{5})((?:\d\d){0,3})(?:[.,]0*|(?<=\d{14})000)?", re.ASCII)
_ROUNDED = re.compile(r"\d[.,]\d{1,8}E\+?\d+")
_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:(?:[T:]|,? +)(.+))?")
_CLOCK = re.compile(r"(\d{1,2})(:[\d:.,]+)\s*([AP]M)?\s*(?:UTC|GMT)?\s*(Z|[+-][\d:]+)?(?: UTC)?")
_LAST_TIME = datetime(9999, 1, 1, tzinfo=UTC).timestamp()
_SERIAL_OF_1970 = 25569
"""Spreadsheets count days from the end of 1899."""
_USUAL_UNIX = 1e9, 2.2e9
"""From 2001 to 2039."""

log = logging.getLogger(__name__)


def read_times(table: "Table", cells: Mapping[str, int]) -> list[float]:
    """The Unix time of each cell, given with its line. A time with no zone is in UTC."""
    day_first = _day_comes_first(cell.strip() for cell in cells)
    digit_dates = 2 * sum(_is_digit_date(cell.strip()) for cell in cells) > len(cells)
    times = []
    for cell, line in cells.items():
        try:
            times.append(parse_time(cell, day_first, digit_dates))
        except ValueError as error:
            raise table.error(line, str(error)) from None
    if _are_serial_days(times):
        return [float(round((days - _SERIAL_OF_1970) * 86400)) for days in times]
    if min(times, default=0) > 0:  # Seconds from a start of 0 have one reading.
        _warn_of_odd_unix_time(table, cells, times)
    return times


def longest_gap(samples: int, period: float) -> float:
    """In samples. A longer one, in a trace with that many, is taken for a wrong date."""
    return max(10 * samples, 1000, 7 * 86400 / period)


def parse_time(text: str, day_first: bool | None = None, digit_dates: bool | None = None) -> float:
    """`digit_dates` says whether 2026010500 is a date or a Unix time, if other cells tell."""
    if digit_dates is None:
        digit_dates = _is_digit_date(text.strip())
    try:
        time = _time(text.strip().upper(), day_first, digit_dates)
    except ValueError as error:
        raise ValueError(f"{shown(text)} {error}") from None
    if not 0 <= time < _LAST_TIME:
        raise ValueError(f"{shown(text)} is not between the years 1970 and 9999")
    return time


def _warn_of_odd_unix_time(table: "Table", cells: Mapping[str, int], times: list[float]) -> None:
    """Such a number is more likely a date in a form that is not known, as 2601051000 is."""
    for (cell, line), time in zip(cells.items(), times, strict=True):
        if not _USUAL_UNIX[0] <= time < _USUAL_UNIX[1] and _UNIX.fullmatch(cell.strip()):
            log.warning(
                "%s:%d: %s is read as Unix time, which is %s; if it is a date, write it as "
                "2026-01-05T14:30:00Z",
                table.path,
                line,
                shown(cell),
                f"{datetime.fromtimestamp(time, UTC):%Y-%m-%d %H:%M:%S}",
            )
            return


def _are_serial_days(times: list[float]) -> bool:
    """Read as seconds, these would be samples a few milliseconds apart on 1 January 1970."""
    if not all(_SERIAL_OF_1970 < time < 3 * _SERIAL_OF_1970 for time in times):
        return False
    gaps = [later - earlier for earlier, later in pairwise(sorted(set(times)))]
    return bool(gaps) and median(gaps) < 0.05


def _is_digit_date(text: str) -> bool:
    """As Unix time, such a date would be before 1977 or after 2031."""
    if compact := _COMPACT.fullmatch(text):
        with suppress(ValueError):
            return bool(datetime.fromisoformat(f"{compact[1]}T{compact[2] or '00'}"))
    return False


def _day_comes_first(texts: Iterable[str]) -> bool | None:
    dates = [date for text in texts if (date := _DATE.fullmatch(text)) and len(date[1]) <= 2]
    if any(int(date[1]) > 12 for date in dates):
        return True
    return False if any(int(date[3]) > 12 for date in dates) else None


def _time(text: str, day_first: bool | None, digit_dates: bool) -> float:
    if text[4:5] == "-":
        with suppress(ValueError):
            return _iso_time(text)
    if _ROUNDED.fullmatch(text):
        raise ValueError("is a time that a spreadsheet has rounded; export it with all its digits")
    if (compact := _COMPACT.fullmatch(text)) and (digit_dates or len(compact[2]) > 2):
        text = f"{compact[1]}T{compact[2] or '00'}"
    elif _UNIX.fullmatch(text) and math.isfinite(time := float(text.replace(",", "."))):
        while time > 1e11:  # After the year 5000, so in milli-, micro- or nanoseconds.
            time /= 1000
        return time
    for pattern in _NAMED_MONTH:
        if named := pattern.match(text):
            month = _MONTHS.index(named["month"]) + 1
            text = f"{named['year']}-{month}-{named['day']}{text[named.end() :]}"
    if date := _DATE.fullmatch(text):
        text = f"{_iso_date(date, day_first)}T{_iso_clock(date[5] or '00:00')}"
    try:
        return _iso_time(text)
    except ValueError:
        raise ValueError("is not a time; write it as 2026-01-05T14:30:00Z or Unix time") from None


def _iso_time(text: str) -> float:
    moment = datetime.fromisoformat(text)
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _iso_date(date: re.Match[str], day_first: bool | None) -> str:
    first, mark, second, third = date[1], date[2], date[3], date[4]
    if len(first) == 4:
        return f"{first}-{second:0>2}-{third:0>2}"
    if len(third) != 4:
        raise ValueError("has no four-digit year; write dates as 2026-01-05")
    if day_first is None:
        day_first = mark == "." or int(first) > 12
        if not day_first and int(first) != int(second) <= 12:
            raise ValueError("could have the day or the month first; write dates as 2026-01-05")
    month, day = (second, first) if day_first else (first, second)
    return f"{third}-{month:0>2}-{day:0>2}"


def _iso_clock(text: str) -> str:
    clock = _CLOCK.fullmatch(text)
    if not clock:
        return text
    hour = int(clock[1])
    if clock[3]:
        hour = hour % 12 + (12 if clock[3] == "PM" else 0)
    return f"{hour:02}{clock[2]}{clock[4] or ''}"
