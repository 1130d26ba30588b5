"""The rows of a trace, from our own CSV or from an export of Prometheus or Grafana."""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.errors import InputError
from controller.formats.numbers import read_numbers
from controller.formats.series_names import name_series
from controller.formats.tables import Column, Spellings, Table, find_table, simplified
from controller.formats.text import MIB, read_text
from controller.formats.times import read_times
from controller.formats.validation import shown, unknown

COLUMNS = ("time", "access_node", "content", "requests")
MAX_ROWS = 50_000_000
"""Each needs about 100 bytes. With series as columns, each cell is a row."""
MAX_JSON_BYTES = 64 * MIB

Meaning = Literal["counts", "rates", "totals"]
"""Requests in a step, requests a second, or requests so far."""

_MEANINGS: dict[str, Meaning | None] = {
    "requests": "counts",
    "count": "counts",
    "rate": "rates",
    "rps": "rates",
    "requestspersecond": "rates",
    "requeststotal": "totals",
    "runningtotal": "totals",
    "value": None,
}
_HEADINGS = {
    "time": ("time", "timestamp"),
    "access_node": ("accessnode", "node"),
    "content": ("content",),
    "requests": tuple(_MEANINGS),
    "bytes": ("bytes",),
    "series": ("series", "metric"),
}
"""Simplified, with the one that is preferred first."""
_COLUMN_OF = {heading: column for column, headings in _HEADINGS.items() for heading in headings}
_WITH_UNIT = re.compile(
    r"(.*\d)\s*(k|mil|bil|(?-i:M))?\s*(?:(?:req|ops|c)/(s|m|min)|rp(s|m))?", re.IGNORECASE
)
_MULTIPLES = {"": 1, "k": 1e3, "m": 1e6, "mil": 1e6, "bil": 1e9}
_MOST_BYTES = 1e18


@dataclass(frozen=True)
class Rows:
    """The rows of a file, ordered by series and then by time."""

    path: Path
    names: Names
    line: Ints
    """0 in JSON, which is seldom written in lines."""
    time: Floats
    series: Ints
    """node × contents + content"""
    requests: Floats
    bytes: Floats | None
    meaning: Meaning | None
    """What the file says that its numbers are."""
    likely: Meaning | None = None
    """What they usually are in a file of this kind, if it does not say."""

    def take(self, index: Ints | Bools) -> Self:
        return replace(
            self,
            line=self.line[index],
            time=self.time[index],
            series=self.series[index],
            requests=self.requests[index],
            bytes=None if self.bytes is None else self.bytes[index],
        )

    def place(self, line: int) -> str:
        return f"{self.path}:{line}" if line else str(self.path)

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.place(line)}: {message}")

    def label(self, series: int) -> str:
        node, content = divmod(series, len(self.names.contents))
        return f"{self.names.contents[content]} at {self.names.nodes[node]}"


def read_rows(path: Path, names: Names | None, *, strict: bool) -> Rows:
    """Unless `strict`, the result has the file's own names, and `names` only help to read them."""
    try:
        rows = _unordered(path, names, strict)
        return rows.take(np.lexsort((rows.time, rows.series)))
    except MemoryError:
        raise InputError(f"{path}: too large for this machine's memory; split the trace") from None


def _unordered(path: Path, names: Names | None, strict: bool) -> Rows:
    text = read_text(path)
    if re.match(r'\s*(\{\s*"|\[\s*\{)', text):
        return _prometheus(path, text, names)
    table = find_table(path, text, _header_likeness, ",".join(COLUMNS))
    del text  # It is larger than all the arrays together.
    columns = {_COLUMN_OF.get(simplified(cell)) for cell in table.header}
    if columns & {"access_node", "content"} or "time" not in columns:
        return _long(table, names, strict)
    return (_series_as_rows if "series" in columns else _series_as_columns)(table, names)


def _header_likeness(cells: list[str]) -> int:
    return len({_COLUMN_OF.get(simplified(cell)) for cell in cells} - {None})


def _position(table: Table, column: str) -> int:
    labels = [simplified(cell) for cell in table.header]
    found = [at for at, label in enumerate(labels) if label == _HEADINGS[column][0]]
    found = found or [at for at, label in enumerate(labels) if label in _HEADINGS[column]]
    # A column called `value` is the last resort.
    found = [at for at in found if labels[at] != "value"] or found
    if len(found) != 1:
        fault = "more than one" if found else "no"
        raise table.error(
            table.header_line,
            f"the header has {fault} column {column!r}; expected {','.join(COLUMNS)}",
        )
    return found[0]


def _columns(
    table: Table, positions: Sequence[int], series: int = 1
) -> tuple[Ints, Floats, list[Column]]:
    """The line and time of each row, and the columns that follow the time's in `positions`."""
    lines, (times, *others) = table.columns(positions, MAX_ROWS // series)
    if not lines.size:
        raise table.error(table.header_line, "there are no rows below the header")
    return lines, np.array(read_times(table, times.cells))[times.codes], others


def _long(table: Table, known: Names | None, strict: bool) -> Rows:
    has_bytes = "bytes" in map(simplified, table.header)
    positions = [_position(table, column) for column in COLUMNS + ("bytes",) * has_bytes]
    lines, time, (nodes, contents, counts, *sizes) = _columns(table, positions)
    names = known
    if names is None or not strict:
        names = Names(
            _own_names(table, nodes, known.nodes if known else (), "access node"),
            (),
            _own_names(table, contents, known.contents if known else (), "content"),
        )
    node = _indices(table, nodes.cells, names.node_index, "access node")
    content = _indices(table, contents.cells, names.content_index, "content")
    series = node[nodes.codes] * len(names.contents) + content[contents.codes]
    requests, unit = _values(table, counts.cells)
    size = None
    for column in sizes:
        numbers = read_numbers(table, column.cells, counts=True, largest=_MOST_BYTES)
        size = np.array(numbers)[column.codes]
    meaning = _MEANINGS[simplified(table.header[positions[3]])]
    # People write `requests` over whatever they have, so that heading is only a default.
    stated = unit or (None if meaning == "counts" else meaning)
    return Rows(
        table.path, names, lines, time, series, requests[counts.codes], size, stated, meaning
    )


def _own_names(table: Table, column: Column, known: Sequence[str], kind: str) -> tuple[str, ...]:
    """A new name is welcome, but not another spelling of one that is known."""
    spellings = Spellings(known)
    for cell, line in column.cells.items():
        if (meant := spellings.find(cell)) not in (None, cell.strip()):
            hint = f"; did you mean {meant!r}?"
            raise table.error(line, unknown(kind, cell.strip(), known, hint=hint))
    return tuple(dict.fromkeys(map(str.strip, column.cells)))


def _indices(table: Table, cells: dict[str, int], index: dict[str, int], kind: str) -> Ints:
    for cell, line in cells.items():
        if cell.strip() not in index:
            raise table.error(line, unknown(kind, cell.strip(), index))
    return np.array([index[cell.strip()] for cell in cells])


def _values(table: Table, cells: Mapping[str, int]) -> tuple[Floats, Meaning | None]:
    """Grafana writes numbers as its panel shows them, as in `1.2K req/s`."""
    if not re.search("[a-zA-Z]", "".join(cells)):
        return np.array(read_numbers(table, cells, counts=True)), None
    texts, factors, has_unit = [], [], []
    lines: dict[str, int] = {}
    for cell, line in cells.items():
        found = _WITH_UNIT.fullmatch(cell.strip())
        text, multiple, *units = found.groups("") if found else (cell, "", "")
        unit = "".join(units).lower()
        texts.append(text)
        lines.setdefault(text, line)
        factors.append(_MULTIPLES[multiple.lower()] / (60 if unit.startswith("m") else 1))
        has_unit.append(bool(unit))
    numbers = dict(zip(lines, read_numbers(table, lines, counts=not any(has_unit)), strict=True))
    values = np.array([numbers[text] for text in texts]) * factors
    if not any(has_unit):
        return values, None
    for (cell, line), value, given in zip(cells.items(), values, has_unit, strict=True):
        if value > 0 and not given:
            raise table.error(line, f"{shown(cell)} has no unit, while other cells are rates")
    return values, "rates"


def _series_as_rows(table: Table, known: Names | None) -> Rows:
    positions = [_position(table, column) for column in ("time", "series", "requests")]
    lines, time, (legends, cells) = _columns(table, positions)
    places = [(f"{table.path}:{line}", legend) for legend, line in legends.cells.items()]
    names, series = name_series(places, known)
    values, unit = _values(table, cells.cells)
    meaning = unit or _MEANINGS[simplified(table.header[positions[2]])]
    return Rows(
        table.path, names, lines, time, series[legends.codes], values[cells.codes], None, meaning
    )


def _series_as_columns(table: Table, known: Names | None) -> Rows:
    when = _position(table, "time")
    positions = [at for at, cell in enumerate(table.header) if cell and at != when]
    if not positions:
        raise table.error(table.header_line, f"only a time; expected {','.join(COLUMNS)}")
    place = f"{table.path}:{table.header_line}"
    names, series = name_series([(place, table.header[at]) for at in positions], known)
    lines, time, columns = _columns(table, [when, *positions], len(positions))
    # The cells are read together, as any of them may show the decimal mark.
    cells = {cell: line for column in columns for cell, line in column.cells.items()}
    values, unit = _values(table, cells)
    value_of = dict(zip(cells, values.tolist(), strict=True))
    requests = [np.array([value_of[cell] for cell in c.cells])[c.codes] for c in columns]
    return Rows(
        table.path,
        names,
        np.tile(lines, len(columns)),
        np.tile(time, len(columns)),
        np.repeat(series, len(lines)),
        np.concatenate(requests),
        None,
        unit,
    )


def _prometheus(path: Path, text: str, known: Names | None) -> Rows:
    """The answer of /api/v1/query_range, or the list that `promtool query range -o json` prints."""
    labels, points = _matrix(path, text)
    names, series = name_series([(str(path), own) for own in labels], known)
    time, requests = np.concatenate(points).T
    requests = np.where(np.isinf(requests), np.nan, requests)
    if not ((time >= 0) & (time < 1e11)).all() or ((requests < 0) | (requests > 1e15)).any():
        raise InputError(f"{path}: a time or a value is negative or too large")
    # Functions such as rate() drop the metric's name, so one that is kept is likely a counter's.
    counters = all(own.get("__name__", "").endswith(("_total", "_count")) for own in labels)
    series = np.repeat(series, list(map(len, points)))
    likely: Meaning = "totals" if counters else "rates"
    return Rows(path, names, np.zeros_like(series), time, series, requests, None, None, likely)


def _matrix(path: Path, text: str) -> tuple[list[dict[str, str]], list[Floats]]:
    if len(text) > MAX_JSON_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_JSON_BYTES // MIB} MiB for JSON")
    try:
        answer: Any = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}: not valid JSON") from None
    if isinstance(answer, dict) and answer.get("status") == "error":
        raise InputError(f"{path}: Prometheus answered with an error: {shown(answer.get('error'))}")
    try:
        result = answer if isinstance(answer, list) else answer.get("data", answer)["result"]
        result = [series for series in result if series["values"]]
        labels = [{key: str(value) for key, value in s["metric"].items()} for s in result]
        points = [np.array([(float(t), float(v)) for t, v in s["values"]]) for s in result]
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(
            f"{path}: this JSON is not the answer to a range query; "
            "save that of Prometheus's /api/v1/query_range"
        ) from None
    if not points:
        raise InputError(f"{path}: the query found no series")
    return labels, points
