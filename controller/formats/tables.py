"""CSV as spreadsheets and scripts write it: any separator, a title on top, blank rows."""

import csv
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

import numpy as np
from numpy.typing import NDArray

from controller.base.arrays import Ints
from controller.errors import InputError

_SEPARATORS = ",;\t|"
_HEADER_WITHIN_LINES = 50
_LONGEST_HEADER = 1 << 22
_BLOCK = 1 << 16
"""Characters that are split at once. The cells of a block this size stay in the CPU's cache."""
_LINE = re.compile(r".*\n|.+")
_LINE_AND_BLANKS = re.compile(r".*\n+|.+")
_REMARK = ("#", "```")

Row = tuple[int, list[str]]
"""A line number and the cells on it."""


class Column(NamedTuple):
    """Cells repeat a great deal, so each distinct one is kept, and later read, only once."""

    cells: dict[str, int]
    """The distinct cells, each with the line on which it is first seen."""
    codes: NDArray[np.int32]
    """For each row, the position of its cell in `cells`."""


@dataclass(frozen=True)
class Table:
    path: Path
    separator: str
    header: list[str]
    header_line: int
    body: str
    """The text below the header."""

    def rows(self) -> Iterator[Row]:
        """Without blank rows and remarks. Cells keep any spaces after them."""
        return self._rows(self.body, self.header_line + 1)

    def columns(self, positions: Sequence[int], max_rows: int) -> tuple[Ints, list[Column]]:
        """The line of each row, and the columns at `positions`. For tables of millions of rows."""
        # Blank lines have no separator, and need no room.
        most = min(self.body.count("\n") + 1, self.body.count(self.separator) // max(*positions, 1))
        if most > max_rows + 1:
            raise InputError(f"{self.path}: over the limit of {max_rows:,} rows; split the file")
        lines = np.empty(most, dtype=np.int64)
        codes = np.empty((len(positions), most), dtype=np.int32)
        books: list[dict[str, int]] = [defaultdict(count().__next__) for _ in positions]
        filled = 0
        for line, block in self._blocks():
            numbers, columns = self._regular(block, line, positions) or self._irregular(
                block, line, positions
            )
            start, filled = filled, filled + len(numbers)
            lines[start:filled] = numbers
            for coded, book, cells in zip(codes, books, columns, strict=True):
                coded[start:filled] = np.fromiter(map(book.__getitem__, cells), np.int32)
        found = []
        for coded, book in zip(codes[:, :filled], books, strict=True):
            # Codes are handed out in rising order, so a new cell is a new highest code.
            first = np.searchsorted(np.maximum.accumulate(coded), np.arange(len(book)))
            found.append(Column(dict(zip(book, lines[first].tolist(), strict=True)), coded))
        return lines[:filled], found

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}:{line}: {message}")

    def _blocks(self) -> Iterator[tuple[int, str]]:
        """Runs of whole rows, each with its first line."""
        body, start, line = self.body, 0, self.header_line + 1
        while start < len(body):
            end = body.find("\n", start + _BLOCK) + 1 or len(body)
            if body.count('"', start, end) % 2:  # The line break may be inside a quoted cell.
                end = len(body)
            if body[start:end].strip(f"{self.separator} \n"):
                yield line, body[start:end]
            line += body.count("\n", start, end)
            start = end

    def _regular(
        self, block: str, line: int, positions: Sequence[int]
    ) -> tuple[Ints, list[list[str]]] | None:
        """Split a block with no step in Python for each row. None if any row needs one."""
        if any(mark in block for mark in ('"', *_REMARK)):
            return None
        rows, stride = block.count("\n"), len(self.header) + 1
        # Each line break becomes a cell, which shows that every row has the header's width.
        cells = block.replace("\n", f"{self.separator}\n{self.separator}").split(self.separator)
        if cells.pop() or len(cells) != rows * stride:
            return None
        if cells[stride - 1 :: stride].count("\n") != rows:
            return None
        columns = [cells[at::stride] for at in positions]
        if {cell.strip() for cell in set(columns[0])} & {"", self.header[positions[0]]}:
            return None
        return np.arange(line, line + rows), columns

    def _irregular(
        self, block: str, line: int, positions: Sequence[int]
    ) -> tuple[Ints, list[list[str]]]:
        width, needed, lead = len(self.header), max(positions) + 1, positions[0]
        lines, rows = [], []
        for number, cells in self._rows(block, line):
            if len(cells) != width and (len(cells) < needed or "".join(cells[width:]).strip()):
                raise self.error(number, f"the header has {width} cells, but this row {len(cells)}")
            if cells[lead].strip() != self.header[lead]:  # Joined files repeat their header.
                lines.append(number)
                rows.append(cells)
        return np.array(lines, dtype=np.int64), [[row[at] for row in rows] for at in positions]

    def _rows(self, text: str, first_line: int) -> Iterator[Row]:
        line = following = first_line
        ended = False

        def lines() -> Iterator[str]:
            nonlocal following, ended
            for match in _LINE_AND_BLANKS.finditer(text):
                following += match[0].count("\n")
                yield match[0]
            ended = True

        try:
            for cells in csv.reader(lines(), delimiter=self.separator, skipinitialspace=True):
                if ended:  # Only a row with an open quote asks for a line after the last.
                    raise self.error(line, "a quote is left open")
                content = "".join(cells).strip()
                if content and not content.startswith(_REMARK):
                    yield line, cells
                line = following
        except csv.Error as error:
            raise self.error(line, f"{error}; is a quote left open?") from None


def find_table(path: Path, text: str, likeness: Callable[[list[str]], int], expected: str) -> Table:
    """The table under the row that `likeness` scores highest, the earliest of equals.

    That row also shows the separator. `expected` describes it, for when no row scores at all.
    """
    if not text or text.isspace():
        raise InputError(f"{path}: the file is empty")
    head = list(islice(_lines(text), _HEADER_WITHIN_LINES))
    best, found = 0, None
    for number, line in enumerate(head, start=1):
        for separator in _SEPARATORS:
            cells = _split(line, separator)
            if (score := likeness(cells)) > best:
                best, found = score, (number, separator, cells)
    if found is None:
        raise InputError(f"{path}:1: no header found; expected {expected}")
    number, separator, header = found
    return Table(path, separator, header, number, text[sum(map(len, head[:number])) :])


def simplified(label: str) -> str:
    """The same for `Access Node`, `access-node` and `access_node`; accents do not count."""
    return re.sub(r"[\W_]", "", normalize("NFKD", label)).casefold()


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
    if len(line) > _LONGEST_HEADER:
        return []
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return []
    return [cell.strip() for cell in cells]
