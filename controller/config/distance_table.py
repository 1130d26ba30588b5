"""Distances from a CSV file: a matrix of access nodes and sites, or a list of pairs."""

import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from controller.config.place_labels import PlaceLabels
from controller.formats.numbers import is_number, read_numbers
from controller.formats.tables import Row, Table, find_table, simplified
from controller.formats.text import MIB, read_text
from controller.formats.validation import listed, shown

Distances = dict[str, dict[str, float]]
"""By access node, then site."""

_Cells = dict[tuple[str, str], tuple[int, str]]
"""The line and text of each distance, by the two places that it is between."""

MAX_BYTES = 64 * MIB

_FROM = re.compile(r"source|src|from|origin|client|probe|(access)?node")
_TO = re.compile(r"destination|de?st|to(?!t)|target|server|site")
_TYPICAL = re.compile(r"avg|average|mean|median|p50")
_LENGTH = re.compile(r"distance|latency|rtt|ping|delay|^ms$|^km$")
_UNIT = re.compile(r"(?<=\d)\s*(ms|km)$")
_CELL_MISSING = "fewer cells than the header has; for a site out of reach, write a blank cell"
_UNREACHABLE = {"inf", "infinity", "∞"}

log = logging.getLogger(__name__)


class DistanceTable(NamedTuple):
    distances: Distances
    nodes: set[str]
    """Those that have a row, even a blank one."""
    sites: set[str]
    labels: list[str]
    """Of the rows and columns that match no name in the config."""


def read_distance_table(path: Path, nodes: Sequence[str], sites: Sequence[str]) -> DistanceTable:
    """Rows and columns that the config does not name are left unread."""
    places = PlaceLabels([*nodes, *sites])
    table = find_table(
        path,
        read_text(path, max_bytes=MAX_BYTES),
        lambda cells: _header_likeness(cells, places),
        f"a matrix under a row of site names, such as {listed(sites, 3)}, "
        "or pairs under source,destination,distance",
    )
    rows = list(table.rows())
    if not rows:
        raise table.error(table.header_line, "there are no rows below the header")
    if ends := _pair_columns(table.header, places):
        cells, labels = _pairs(table, rows, places, ends)
    else:
        cells, labels = _matrix(table, rows, places)
    if not cells:
        raise table.error(rows[0][0], "no row is named after an access node or site of the config")
    if places.inferred:
        readings = (f"{shown(label)} as {name}" for label, name in places.inferred.items())
        log.warning("%s: read %s", path, listed(readings))
    down, across = {row for row, _ in cells}, {column for _, column in cells}
    upright = len(down.intersection(nodes)) * len(across.intersection(sites))
    if len(down.intersection(sites)) * len(across.intersection(nodes)) > upright:
        cells = {(column, row): cell for (row, column), cell in cells.items()}
        down, across = across, down

    pairs = [(node, site) for node in nodes for site in sites if (node, site) in cells]
    distances: Distances = {}
    for (node, site), number in zip(pairs, _numbers(table, [cells[p] for p in pairs]), strict=True):
        # Tables of measured latency leave the diagonal blank.
        if node == site or not math.isnan(number):
            distances.setdefault(node, {})[site] = 0.0 if math.isnan(number) else number
    if zeros := [(a, b) for a, b in pairs if a != b and distances.get(a, {}).get(b) == 0]:
        log.warning(
            "%s:%d: the distance is 0 from %s. Tables often write 0 for 'not measured'; "
            "if this one does, leave the cell blank",
            path,
            cells[zeros[0]][0],
            listed(f"{node} to {site}" for node, site in zeros),
        )
    return DistanceTable(distances, down, across, [x for x in labels if not places.find(x)])


def _header_likeness(cells: list[str], places: PlaceLabels) -> int:
    if _pair_columns(cells, places):
        return 5  # More than its own rows, which name two places.
    others = [cell for cell in cells if places.find(cell) is None]
    named = len(cells) - len(others)
    leads = bool(cells) and places.find(cells[0]) is not None
    if (leads or named == 1) and any(is_number(_UNIT.sub("", cell)) for cell in others):
        return 0  # A row of distances.
    # A title that names one place must lose to a header with one place in it.
    return 1 if leads and named == 1 and not any(others) else 2 * named


def _pair_columns(header: list[str], places: PlaceLabels) -> tuple[int, int] | None:
    if len(header) < 3 or any(map(places.find, header)):
        return None
    source, destination = (
        next((at for at, cell in enumerate(header) if end.match(simplified(cell))), None)
        for end in (_FROM, _TO)
    )
    return None if source is None or destination is None else (source, destination)


def _pairs(
    table: Table, rows: list[Row], places: PlaceLabels, ends: tuple[int, int]
) -> tuple[_Cells, list[str]]:
    """A pair that is given one way holds both ways."""
    for line, row in rows:
        _check_width(table, line, row, len(table.header))
        if len(row) < _width(table.header):
            raise table.error(line, _CELL_MISSING)
    labels = [[row[at].strip() for _, row in rows] for at in ends]
    named = [
        (line, row, (source, destination))
        for (line, row), source, destination in zip(rows, *map(places.along, labels), strict=True)
        if source and destination
    ]
    cells: _Cells = {}
    at = _length_column(table, [row for _, row, _ in named], ends) if named else 0
    for line, row, pair in named:
        earlier, text = cells.setdefault(pair, (line, row[at].strip()))
        if text != row[at].strip():
            raise table.error(
                line, f"line {earlier} gives another distance from {' to '.join(pair)}"
            )
    return {(b, a): cell for (a, b), cell in cells.items()} | cells, [*labels[0], *labels[1]]


def _length_column(table: Table, rows: list[list[str]], ends: tuple[int, int]) -> int:
    numeric = [
        at
        for at in range(_width(table.header))
        if at not in ends and any(is_number(_UNIT.sub("", row[at].strip())) for row in rows)
    ]
    for pattern in (_TYPICAL, _LENGTH):
        numeric = [at for at in numeric if pattern.search(simplified(table.header[at]))] or numeric
    if len(numeric) == 1:
        return numeric[0]
    found = listed(shown(table.header[at]) for at in numeric)
    fault = f"{found} could each be the distance; keep one" if found else "no column has numbers"
    raise table.error(table.header_line, fault)


def _matrix(table: Table, rows: list[Row], places: PlaceLabels) -> tuple[_Cells, list[str]]:
    header, side = _layout(table, rows, places)
    columns: dict[str, int] = {}
    for at, name in enumerate(places.along(header)):
        if name and columns.setdefault(name, at) != at:
            raise table.error(table.header_line, f"there are two columns for {name}")
    width = max(side + 1, _width(header))
    labels = [row[side].strip() if side < len(row) else "" for _, row in rows]
    # A triangle leaves out the cells beyond its diagonal.
    diagonal = {simplified(label): at for at, label in enumerate(header)}
    triangle = all(
        len(row) <= diagonal.get(simplified(label), -1) + 1
        for label, (_, row) in zip(labels, rows, strict=True)
    )

    cells = {}
    lines: dict[str, int] = {}
    for (line, row), name in zip(rows, places.along(labels), strict=True):
        if name is None:
            continue
        if lines.setdefault(name, line) != line:
            raise table.error(line, f"{name} already has a row, on line {lines[name]}")
        _check_width(table, line, row, width)
        if len(row) < width and not triangle:
            raise table.error(line, _CELL_MISSING)
        for column, at in columns.items():
            cells[name, column] = line, row[at].strip() if at < len(row) else ""
    _mirror_triangle(cells, table.path)
    return cells, header + labels


def _layout(table: Table, rows: list[Row], places: PlaceLabels) -> tuple[list[str], int]:
    """The header, lined up with the rows, and the column that holds the rows' names."""
    header = table.header
    side = max(
        (at for at, cell in enumerate(header) if at == 0 or places.find(cell) is None),
        key=lambda at: len({places.find(row[at]) for _, row in rows if at < len(row)} - {None}),
    )
    if places.find(header[side]):  # R writes no corner cell.
        header = ["", *header]
    return header, side


def _width(header: list[str]) -> int:
    return max(at for at, cell in enumerate(header) if cell) + 1


def _check_width(table: Table, line: int, row: list[str], width: int) -> None:
    if "".join(row[width:]).strip():
        raise table.error(line, "more cells than the header has; is a comma not quoted?")


def _mirror_triangle(cells: _Cells, path: Path) -> None:
    """Fill in a table that gives each distance once, on one side of its diagonal."""
    order = {row: line for (row, _), (line, _) in cells.items()}
    pairs = [(a, b) for a, b in cells if (b, a) in cells and order[a] < order[b]]
    for half in (pairs, [(b, a) for a, b in pairs]):
        # With fewer than three places, a blank is as likely to mean what blanks usually do.
        if len(half) >= 3 and all(cells[a, b][1] and not cells[b, a][1] for a, b in half):
            log.warning("%s: half of the table is blank, so distances hold both ways", path)
            cells.update({(b, a): cells[a, b] for a, b in half})


def _numbers(table: Table, cells: list[tuple[int, str]]) -> list[float]:
    unit = None
    texts = []
    lines: dict[str, int] = {}
    for line, text in cells:
        if match := _UNIT.search(text):
            if match[1] != (unit := unit or match[1]):
                raise table.error(line, f"{shown(text)} is not in {unit}, as other cells are")
            text = text[: match.start()]
        texts.append("" if text.casefold() in _UNREACHABLE else text)
        lines.setdefault(texts[-1], line)
    numbers = dict(zip(lines, read_numbers(table, lines), strict=True))
    return [numbers[text] for text in texts]
