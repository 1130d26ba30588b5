"""Distances from a CSV matrix, with access nodes down the side and sites along the top."""

import logging
import math
import re
from collections.abc import Sequence
from pathlib import Path

from controller.errors import did_you_mean
from controller.files.cells import read_numbers
from controller.files.problems import listed, shown
from controller.files.tables import Row, Spellings, Table, read_table

Distances = dict[str, dict[str, float]]
"""By access node, then site."""

_UNIT = re.compile(r"(?<=\d)\s*(ms|km)$")
_UNREACHABLE = {"inf", "infinity", "∞"}

log = logging.getLogger(__name__)


def read_distance_table(path: Path, nodes: Sequence[str], sites: Sequence[str]) -> Distances:
    """Rows and columns that the config does not name are left unread."""
    places = Spellings([*nodes, *sites])
    table = read_table(
        path,
        lambda cells: _header_likeness(cells, places),
        f"a row of site names, such as {listed(sites, 3)}",
    )
    rows = list(table.rows)
    if not rows:
        raise table.error(table.header_line, "there are no rows below the header")
    cells = _labelled_cells(table, rows, places)
    _mirror_triangle(cells, path)
    down, across = {row for row, _ in cells}, {column for _, column in cells}
    upright = len(down.intersection(nodes)) * len(across.intersection(sites))
    if len(down.intersection(sites)) * len(across.intersection(nodes)) > upright:
        cells = {(column, row): cell for (row, column), cell in cells.items()}
        down, across = across, down
    labels = [cell.strip() for _, row in rows for cell in row[:2]] + table.header
    _warn_of_absent(path, "access nodes", [name for name in nodes if name not in down], labels)
    _warn_of_absent(path, "sites", [name for name in sites if name not in across], labels)

    pairs = [(node, site) for node in nodes for site in sites if (node, site) in cells]
    distances: Distances = {}
    for (node, site), number in zip(pairs, _numbers(table, [cells[p] for p in pairs]), strict=True):
        # Tables of measured latency leave the diagonal blank.
        if node == site or not math.isnan(number):
            distances.setdefault(node, {})[site] = 0.0 if math.isnan(number) else number
    return distances


def _header_likeness(cells: list[str], places: Spellings) -> int:
    # A title may name one place, but has no second cell; and a row of data has its name first.
    return sum(places.find(cell) is not None for cell in cells[1:])


def _labelled_cells(
    table: Table, rows: list[Row], places: Spellings
) -> dict[tuple[str, str], tuple[int, str]]:
    """The line and text of each cell whose row and column both name a place."""
    header = [places.find(cell) for cell in table.header]
    first = next(at for at, name in enumerate(header) if name)
    shift = 0 if first else 1  # R writes no corner cell.
    header = [None] * shift + header
    width = max(at for at, cell in enumerate(table.header) if cell) + 1 + shift
    side = max(
        range(first + shift),
        key=lambda at: sum(places.find(row[at]) is not None for _, row in rows if at < len(row)),
    )
    for at, name in enumerate(header):
        if name and header.index(name) != at:
            raise table.error(table.header_line, f"there are two columns for {name}")

    cells = {}
    lines: dict[str, int] = {}
    for line, row in rows:
        if side >= len(row) or (name := places.find(row[side])) is None:
            continue
        if lines.setdefault(name, line) != line:
            raise table.error(line, f"{name} already has a row, on line {lines[name]}")
        if "".join(row[width:]).strip():
            raise table.error(line, "more cells than the header has; is a comma not quoted?")
        for at, column in enumerate(header):
            if column:
                cells[name, column] = line, row[at].strip() if at < len(row) else ""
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


def _warn_of_absent(path: Path, kind: str, absent: list[str], labels: list[str]) -> None:
    if absent:
        hint = did_you_mean(absent[0], labels)
        log.warning("%s: these %s are not in the table: %s%s", path, kind, listed(absent), hint)
