"""CSV as spreadsheets and scripts write it: any separator, a title on top, blank rows."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from controller.errors import InputError
from controller.files.text import read_text

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_LINE = re.compile(r".*\n|.+")

Row = tuple[int, list[str]]
"""A line number and the cells on it."""


@dataclass(frozen=True)
class Table:
    path: Path
    separator: str
    header: list[str]
    header_line: int
    rows: Iterator[Row]
    """Below the header, without blank rows. Cells keep any spaces around them."""

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}:{line}: {message}")


def read_table(path: str | Path, likeness: Callable[[list[str]], int], expected: str) -> Table:
    """The table under the row that `likeness` scores highest, the earliest of equals.

    That row also shows the separator. `expected` describes it, for when no row scores at all.
    """
    text = read_text(path)
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    best, found = 0, None
    for number, line in enumerate(islice(_lines(text), _HEADER_WITHIN_LINES), start=1):
        for separator in _SEPARATORS:
            cells = _split(line, separator)
            if (score := likeness(cells)) > best:
                best, found = score, (number, separator, cells)
    if found is None:
        raise InputError(f"{path}:1: no header found; expected {expected}")
    number, separator, header = found
    return Table(Path(path), separator, header, number, _rows(text, separator, number, path))


def simplified(label: str) -> str:
    """The same for `Access Node`, `access-node` and `access_node`."""
    return re.sub(r"[\W_]", "", label).casefold()


class Spellings:
    """Finds a name under another case or spacing, as long as only one name fits."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = set(names)
        self._loose: dict[str, str | None] = {"": None}
        for name in self._names:
            self._loose[simplified(name)] = None if simplified(name) in self._loose else name

    def find(self, label: str) -> str | None:
        label = label.strip()
        if label in self._names:
            return label
        # Without a letter, punctuation is all there is: the distance 1.0 is not the site 10.
        return self._loose.get(simplified(label)) if any(map(str.isalpha, label)) else None


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in _LINE.finditer(text))


def _split(line: str, separator: str) -> list[str]:
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]


def _rows(text: str, separator: str, skip: int, path: str | Path) -> Iterator[Row]:
    lines = islice(_lines(text), skip, None)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = skip + 1
    try:
        for cells in reader:
            content = "".join(cells).strip()
            if content and content[0] != "#":
                yield line, cells
            line = skip + reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}:{line}: {error}; is a quote left open?") from None
