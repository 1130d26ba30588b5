"""Recorded demand: a CSV of `time,access_node,content,requests`."""

import logging
from array import array
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.durations import format_duration
from controller.errors import InputError
from controller.files.cells import read_numbers, read_times
from controller.files.problems import unknown
from controller.files.tables import Table, read_table, simplified
from controller.names import Names

COLUMNS = ("time", "access_node", "content", "requests")
MAX_VALUES = 250_000_000
"""Samples × nodes × contents: 2 GB of rates."""

_SYNONYMS = {"timestamp": "time", "node": "access_node", "count": "requests"}
_HEADINGS = {simplified(column): column for column in COLUMNS} | _SYNONYMS
_JITTER = 0.2
"""How far, in steps, a row may be from the start of its step."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trace:
    start: float
    """Unix time at which the first sample starts."""
    period: float
    """Seconds in a sample."""
    rates: Floats
    """[sample, node, content] in requests a second; NaN where the trace has a gap."""


@dataclass(frozen=True)
class _Rows:
    """The rows of a file, ordered by series and then by time."""

    line: Ints
    time: Floats
    series: Ints
    """node × contents + content"""
    requests: Floats


def read_trace(path: str | Path, names: Names, period: float) -> Trace:
    """Demand in samples of `period`. A trace with a finer step is summed into them."""
    table = read_table(path, _header_likeness, ",".join(COLUMNS))
    rows = _read_rows(table, names)
    parts = _steps_per_sample(table, rows, period)
    step = period / parts
    start, slot = _align(table, rows, step)
    sample = slot // parts
    nodes, _, contents = names.shape
    _check_span(table, rows, sample, period, nodes * contents)

    use = _first_of_repeats(table, rows, slot) & ~np.isnan(rows.requests)
    if not use.any():
        raise InputError(f"{path}: no row has a number of requests")
    cells, cell = np.unique(sample[use] * nodes * contents + rows.series[use], return_inverse=True)
    rates = np.full((int(sample.max()) + 1, nodes, contents), np.nan)
    # A sample that lacks some of its steps has the rate of those that are there.
    rates.flat[cells] = np.bincount(cell, rows.requests[use]) / (np.bincount(cell) * step)
    _zero_unmentioned(rates, rows, names, table.path)
    return Trace(start, period, rates)


def _header_likeness(cells: list[str]) -> int:
    return len({_HEADINGS.get(simplified(cell)) for cell in cells} - {None})


def _column_positions(table: Table) -> list[int]:
    labels = [simplified(cell) for cell in table.header]
    positions = []
    for column in COLUMNS:
        found = [at for at, label in enumerate(labels) if label == simplified(column)]
        found = found or [at for at, label in enumerate(labels) if _SYNONYMS.get(label) == column]
        if len(found) != 1:
            fault = "more than one" if found else "no"
            raise table.error(
                table.header_line,
                f"the header has {fault} column {column!r}; expected {','.join(COLUMNS)}",
            )
        positions.append(found[0])
    return positions


def _read_rows(table: Table, names: Names) -> _Rows:
    # Cells repeat a great deal. Each row notes the line on which its cell was first seen, and
    # each distinct cell is then read once.
    positions = _column_positions(table)
    at_time, at_node, at_content, at_count = positions
    width, needed = len(table.header), max(positions) + 1
    times: dict[str, int] = {}
    nodes: dict[str, int] = {}
    contents: dict[str, int] = {}
    counts: dict[str, int] = {}
    noted = array("q")
    heading = table.header[at_time]
    for line, cells in table.rows:
        if len(cells) != width and (len(cells) < needed or "".join(cells[width:]).strip()):
            raise table.error(line, f"{len(cells)} cells, where the header has {width}")
        if cells[at_time] == heading:  # Files that were joined repeat their header.
            continue
        noted.extend(
            (
                line,
                times.setdefault(cells[at_time], line),
                nodes.setdefault(cells[at_node], line),
                contents.setdefault(cells[at_content], line),
                counts.setdefault(cells[at_count], line),
            )
        )
    if not noted:
        raise table.error(table.header_line, "there are no rows below the header")
    lines, *first_seen = np.frombuffer(noted, dtype=np.int64).reshape(-1, 5).T
    values = (
        read_times(table, times),
        _indices(table, nodes, names.node_index, "access node"),
        _indices(table, contents, names.content_index, "content"),
        read_numbers(table, counts),
    )
    time, node, content, requests = (
        np.array(value)[np.searchsorted(list(distinct.values()), seen)]
        for value, distinct, seen in zip(
            values, (times, nodes, contents, counts), first_seen, strict=True
        )
    )
    series = node * len(names.contents) + content
    order = np.lexsort((time, series))
    return _Rows(lines[order], time[order], series[order], requests[order])


def _indices(table: Table, cells: dict[str, int], index: dict[str, int], kind: str) -> list[int]:
    for cell, line in cells.items():
        if cell.strip() not in index:
            raise table.error(line, unknown(kind, cell.strip(), index))
    return [index[cell.strip()] for cell in cells]


def _steps_per_sample(table: Table, rows: _Rows, period: float) -> int:
    strides = np.diff(rows.time)[np.diff(rows.series) == 0]
    strides = strides[strides > 1e-4]
    if not strides.size:
        return 1
    # Gaps only lengthen a stride, so a low quantile finds the step even in a sparse trace.
    step = float(np.quantile(strides, 0.25, method="lower"))
    parts = max(1, round(period / step))
    if abs(step * parts / period - 1) <= _JITTER / 2:
        return parts
    moments = np.unique(rows.time)
    if step > period and (len(moments) < 3 or np.diff(moments).min() <= period * (1 + _JITTER)):
        return 1
    found = format_duration(round(step, 3))
    raise InputError(
        f"{table.path}: the rows are {found} apart, but sample_period is "
        f"{format_duration(period)}; set sample_period to {found} or a multiple of it"
    )


def _align(table: Table, rows: _Rows, step: float) -> tuple[float, Ints]:
    """The time of the first step, and the step of each row."""
    # Measured from the middle row, so that a stray first row is the one that gets the blame.
    middle = float(np.quantile(rows.time, 0.5, method="lower"))
    position = (rows.time - middle) / step
    position -= np.median(position - np.rint(position))
    slot = np.rint(position).astype(np.int64)
    astray = np.abs(position - slot) > _JITTER
    if astray.any():
        raise table.error(
            int(rows.line[astray].min()),
            f"this time falls between the trace's steps of {format_duration(step)}",
        )
    return float(rows.time.min()), slot - slot.min()


def _check_span(table: Table, rows: _Rows, sample: Ints, period: float, series: int) -> None:
    """Refuse a mistyped year, which would otherwise be replayed as a very long gap."""
    present = np.unique(sample)
    gaps = np.diff(present)
    if gaps.size and gaps.max() > max(10 * len(present), 1000, 7 * 86400 / period):
        before = sample <= present[gaps.argmax()]
        stray = before if before.mean() < 0.5 else ~before
        raise table.error(
            int(rows.line[stray].min()),
            f"this time is {gaps.max() * period / 86400:,.0f} days from the rest of the trace",
        )
    if (samples := int(present[-1]) + 1) * series > MAX_VALUES:
        raise InputError(
            f"{table.path}: {samples:,} samples of {series:,} series are over the limit of "
            f"{MAX_VALUES:,} values; split the trace or raise sample_period"
        )


def _first_of_repeats(table: Table, rows: _Rows, slot: Ints) -> Bools:
    """Overlapping exports repeat rows, which is harmless. Rows that disagree are refused."""
    repeat = (np.diff(slot) == 0) & (np.diff(rows.series) == 0)
    counts = np.nan_to_num(rows.requests, nan=-1)
    for at in np.flatnonzero(repeat & (np.diff(counts) != 0))[:1]:
        earlier, later = sorted(rows.line[at : at + 2].tolist())
        raise table.error(
            later, f"line {earlier} gives another count for the same time, node and content"
        )
    if repeat.any():
        line = rows.line[1:][repeat].min()
        log.warning("%s:%d: repeated rows count once (%d in all)", table.path, line, repeat.sum())
    return np.concatenate(([True], ~repeat))


def _zero_unmentioned(rates: Floats, rows: _Rows, names: Names, path: Path) -> None:
    """A series with no row at all has no demand. It still shares the gaps of its node."""
    mentioned = np.zeros(rates.shape[1:], dtype=bool)
    mentioned.flat[rows.series] = True
    heard = np.logical_or.reduce(~np.isnan(rates), axis=2)
    absent = ~mentioned.any(axis=1)
    heard[:, absent] = heard.any(axis=1, keepdims=True)
    rates[heard[:, :, None] & ~mentioned] = 0.0
    if absent.any():
        first = names.nodes[absent.argmax()]
        others = f" and {absent.sum() - 1} more" if absent.sum() > 1 else ""
        log.warning("%s: no rows for access node %s%s, so no demand there", path, first, others)
