"""Numbers in the cells of a table.

A cell such as `1,234` has two readings. The other cells of the file settle it, and when they do
not, it is refused.
"""

import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from unicodedata import normalize

from controller.formats.tables import Table
from controller.formats.validation import shown

_MISSING = {"", "-", "–", "—", "na", "n/a", "#n/a", "nan", "null", "none", "undefined"}
_GROUPING_SPACE = re.compile(r"(?<=\d)[ '’](?=\d{3}(?!\d))")
_NUMBER = {
    ".": re.compile(r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?"),
    ",": re.compile(r"[+-]?(?:(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d*)?|,\d+)(?:[eE][+-]?\d+)?"),
}
"""By decimal mark."""

_PLAIN = re.compile(r"[0-9.]*")
_FULL_WIDTH = re.compile(r"[\uff01-\uff5e\u00a0\u2009\u202f]")
_LARGEST = 1e12


def read_numbers(
    table: Table, cells: Mapping[str, int], *, counts: bool = False, largest: float = _LARGEST
) -> list[float]:
    """The value of each cell, given with its line. NaN where it is blank; never negative.

    `counts` says that fractions are unusual, which makes `1.234` more doubtful.
    """
    # Locales that group thousands with a point separate cells with semicolons, or with tabs.
    point_may_group = table.separator == ";" or (counts and table.separator == "\t")
    joined = "".join(cells)
    if _PLAIN.fullmatch(joined) and not (point_may_group and "." in joined):
        with suppress(ValueError):
            numbers = [float(cell or "nan") for cell in cells]
            if not any(number > largest for number in numbers):
                return numbers

    texts = [_tidied(cell) for cell in cells]
    mark = _decimal_mark(texts)
    numbers = []
    for text, line in zip(texts, cells.values(), strict=True):
        try:
            numbers.append(_number(text, mark, point_may_group, largest))
        except ValueError as error:
            raise table.error(line, f"{shown(text)} {error}") from None
    return numbers


def is_number(cell: str) -> bool:
    return bool(_marks(_tidied(cell)))


def _tidied(cell: str) -> str:
    narrow = _FULL_WIDTH.sub(lambda match: normalize("NFKC", match[0]), cell)
    return _GROUPING_SPACE.sub("", narrow.strip())


def _marks(text: str) -> list[str]:
    """The decimal marks under which `text` is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def _decimal_mark(texts: Iterable[str]) -> str | None:
    """The mark that every cell with only one reading agrees on."""
    evidence = {marks[0] for text in texts if len(marks := _marks(text)) == 1}
    return evidence.pop() if len(evidence) == 1 else None


def _number(text: str, mark: str | None, point_may_group: bool, largest: float) -> float:
    if text.casefold() in _MISSING:
        return math.nan
    marks = _marks(text)
    if not marks:
        raise ValueError("is not a number")
    if len(marks) == 1 or mark is None:
        if len(marks) == 2 and ("," in text or ("." in text and point_may_group)):
            raise ValueError(
                "could have a decimal mark or a thousands separator; "
                "write it without the separator, or with another number of decimals"
            )
        mark = marks[0]
    number = float(text.replace("," if mark == "." else ".", "").replace(",", "."))
    if not 0 <= number <= largest:
        raise ValueError("is negative" if number < 0 else "is too large")
    return number
