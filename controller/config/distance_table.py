"""Distances from a CSV matrix, with access nodes down the side and sites along the top."""

import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from controller.formats.numbers import is_number, read_numbers
from controller.formats.tables import Row, Spellings, Table, read_table
from controller.formats.validation import listed, shown

Distances = dict[str, dict[str, float]]
"""By access node, then site."""

_UNIT = re.compile(r"(?<=\d)\s*(ms|km)$")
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
    places = Spellings([*nodes, *sites])
    table = read_table(
        path,
        lambda cells: _header_likeness(cells, places),
        f"a matrix under a row of site names, such as {listed(sites, 3)}",
    )
    rows = list(table.rows())
    if not rows:
        raise table.error(table.header_line, "there are no rows below the header")
    header, side = _layout(table, rows, places)
    cells = _labelled_cells(table, rows, places, header, side)
    _mirror_triangle(cells, path)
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
    labels = header + [row[side].strip() for _, row in rows if side < len(row)]
    return DistanceTable(distances, down, across, [x for x in labels if not places.find(x)])


def _header_likeness(cells: list[str], places: Spellings) -> int:
    others = [cell for cell in cells if places.find(cell) is None]
    named = len(cells) - len(others)
    leads = bool(cells) and places.find(cells[0]) is not None
    if (leads or named == 1) and any(is_number(_UNIT.sub("", cell)) for cell in others):
        return 0  # A row of distances.
    # A title that is one place's name must lose to a header with one place in it.
    return 1 if leads and named == 1 and not any(others) else 2 * named


def _layout(table: Table, rows: list[Row], places: Spellings) -> tuple[list[str], int]:
    """The header, lined up with the rows, and the column that holds the rows' names."""
    header = table.header
    side = max(
        (at for at, cell in enumerate(header) if at == 0 or places.find(cell) is None),
        key=lambda at: len({places.find(row[at]) for _, row in rows if at < len(row)} - {None}),
    )
    if places.find(header[side]):  # R writes no corner cell.
        header = ["", *header]
    return header, side


def _labelled_cells(
    table: Table, rows: list[Row], places: Spellings, header: list[str], side: int
) -> dict[tuple[str, str], tuple[int, str]]:
    """The line and text of each cell whose row and column both name a place."""
    columns: dict[str, int] = {}
    for at, name in enumerate(map(places.find, header)):
        if name and columns.setdefault(name, at) != at:
            raise table.error(table.header_line, f"there are two columns for {name}")
    width = max(side, *(at for at, cell in enumerate(header) if cell)) + 1

    cells = {}
    lines: dict[str, int] = {}
    for line, row in rows:
        if side >= len(row) or (name := places.find(row[side])) is None:
            continue
        if lines.setdefault(name, line) != line:
            raise table.error(line, f"{name} already has a row, on line {lines[name]}")
        if "".join(row[width:]).strip():
            raise table.error(line, "more cells than the header has; is a comma not quoted?")
        for column, at in columns.items():
            cells[name, column] = line, row[at].strip() if at < len(row) else ""
    if not cells:
        raise table.error(rows[0][0], "no row is named after an access node or site of the config")
    return cells


def _mirror_triangle(cells: dict[tuple[str, str], tuple[int, str]], path: Path) -> None:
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
