"""Numbers and times in the cells of a table.

A cell such as `1,234` or `01/02/2026` has two readings. The other cells of the file settle it,
and when they do not, it is refused.
"""

import math
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime

from controller.files.problems import shown
from controller.files.tables import Table

_MISSING = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none"}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '’\u00a0\u202f\u2009](?=\d{3}(?!\d))")
_NUMBER = {
    ".": re.compile(r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:[eE][+-]?\d+)?"),
}
"""By decimal mark."""

_UNIX = re.compile(r"\d+(?:[.,]\d*)?")
_ROUNDED = re.compile(r"\d[.,]\d{1,8}[eE]\+?\d+")
_DATE = re.compile(r"(\d{1,4})([-/.])(\d{1,2})\2(\d{1,4})(?:(?:T|,? +)(.+))?", re.IGNORECASE)
_CLOCK = re.compile(r"(\d{1,2})(:[\d:.,]+)\s*([AP]M)?\s*(?:UTC|GMT)?\s*(Z|[+-][\d:]+)?(?: UTC)?")
_LAST_TIME = datetime(9999, 1, 1, tzinfo=UTC).timestamp()


def read_numbers(table: Table, cells: Mapping[str, int]) -> list[float]:
    """The value of each cell, given with its line. NaN where it is blank; never negative."""
    texts = [_GROUPING_SPACE.sub("", cell.strip()) for cell in cells]
    mark = _decimal_mark(texts)
    numbers = []
    for text, line in zip(texts, cells.values(), strict=True):
        try:
            numbers.append(_number(text, mark, table.separator))
        except ValueError as error:
            raise table.error(line, f"{shown(text)} {error}") from None
    return numbers


def read_times(table: Table, cells: Mapping[str, int]) -> list[float]:
    """The Unix time of each cell, given with its line. A time with no zone is in UTC."""
    texts = [cell.strip().upper() for cell in cells]
    day_first = _day_comes_first(texts)
    times = []
    for text, (cell, line) in zip(texts, cells.items(), strict=True):
        try:
            times.append(_time(text, day_first))
        except ValueError as error:
            raise table.error(line, f"{shown(cell)} {error}") from None
    return times


def _marks(text: str) -> list[str]:
    """The decimal marks under which `text` is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def _decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark that every cell with only one reading agrees on."""
    evidence = {marks[0] for text in texts if len(marks := _marks(text)) == 1}
    return evidence.pop() if len(evidence) == 1 else None


def _number(text: str, mark: str | None, separator: str) -> float:
    if text.casefold() in _MISSING:
        return math.nan
    marks = _marks(text)
    if not marks:
        raise ValueError("is not a number")
    if len(marks) == 1 or mark is None:
        # Where semicolons separate cells, a point may well group thousands.
        if len(marks) == 2 and ("," in text or ("." in text and separator == ";")):
            raise ValueError(
                "could have a decimal mark or a thousands separator; "
                "write it without the separator, or with another number of decimals"
            )
        mark = marks[0]
    number = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    if not 0 <= number <= 1e12:
        raise ValueError("is negative" if number < 0 else "is too large")
    return number


def _day_comes_first(texts: Iterable[str]) -> bool | None:
    dates = [date for text in texts if (date := _DATE.fullmatch(text)) and len(date[1]) <= 2]
    if any(int(date[1]) > 12 or date[2] == "." for date in dates):
        return True
    return False if any(int(date[3]) > 12 for date in dates) else None


def _time(text: str, day_first: bool | None) -> float:
    if _ROUNDED.fullmatch(text):
        raise ValueError("is a time that a spreadsheet has rounded; export it with all its digits")
    if _UNIX.fullmatch(text) and math.isfinite(time := float(text.replace(",", "."))):
        while time > 1e11:  # After the year 5000, so in milli-, micro- or nanoseconds.
            time /= 1000
        return time
    if date := _DATE.fullmatch(text):
        text = f"{_iso_date(date, day_first)}T{_iso_clock(date[5] or '00:00')}"
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise ValueError("is not a time; write it as 2026-01-05T14:30:00Z or Unix time") from None
    time = moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not 0 <= time < _LAST_TIME:
        raise ValueError("is not between the years 1970 and 9999")
    return time


def _iso_date(date: re.Match[str], day_first: bool | None) -> str:
    first, second, third = date[1], date[3], date[4]
    if len(first) == 4:
        year, month, day = first, second, third
    elif len(third) != 4:
        raise ValueError("has no four-digit year; write dates as 2026-01-05")
    elif day_first is None and int(first) != int(second):
        raise ValueError("could have the day or the month first; write dates as 2026-01-05")
    else:
        year, month, day = (third, second, first) if day_first else (third, first, second)
    return f"{year}-{month:0>2}-{day:0>2}"


def _iso_clock(text: str) -> str:
    clock = _CLOCK.fullmatch(text)
    if not clock:
        return text
    hour = int(clock[1])
    if clock[3]:
        hour = hour % 12 + (12 if clock[3] == "PM" else 0)
    return f"{hour:02}{clock[2]}{clock[4] or ''}"
