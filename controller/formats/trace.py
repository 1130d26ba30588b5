"""Recorded demand: a CSV of `time,access_node,content,requests`."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.durations import format_duration
from controller.base.names import Names
from controller.errors import InputError
from controller.formats.numbers import read_numbers
from controller.formats.tables import Table, read_table, simplified
from controller.formats.times import read_times
from controller.formats.validation import unknown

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

    path: Path
    line: Ints
    time: Floats
    series: Ints
    """node × contents + content"""
    requests: Floats

    def error(self, line: int, message: str) -> InputError:
        return InputError(f"{self.path}:{line}: {message}")


def read_trace(path: str | Path, names: Names, period: float) -> Trace:
    """Demand in samples of `period`. A trace with a finer step is summed into them."""
    rows = _read_rows(path, names)
    parts = _steps_per_sample(rows, period)
    step = period / parts
    start, slot = _align(rows, step)
    sample = slot // parts
    nodes, _, contents = names.shape
    _check_span(rows, sample, period, nodes * contents)

    use = _first_of_repeats(rows, slot) & ~np.isnan(rows.requests)
    if not use.any():
        raise InputError(f"{path}: no row has a number of requests")
    cell = (sample * (nodes * contents) + rows.series)[use]
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    rates = np.full((int(sample.max()) + 1, nodes, contents), np.nan)
    # A sample that lacks some of its steps has the rate of those that are there.
    seconds = np.diff(starts, append=len(cell)) * step
    rates.put(cell[starts], np.add.reduceat(rows.requests[use], starts) / seconds)
    _zero_unmentioned(rates, rows, names)
    return Trace(start, period, rates)


def survey_trace(path: str | Path) -> tuple[Names, float]:
    """The names in a trace and the seconds in its step, for a reader that has no config."""
    table = read_table(path, _header_likeness, ",".join(COLUMNS))
    _, (times, nodes, contents, _) = table.columns(_column_positions(table))
    moments = np.array(read_times(table, times.cells))[times.codes]
    series = nodes.codes.astype(np.int64) * len(contents.cells) + contents.codes
    order = np.lexsort((moments, series))
    strides = np.diff(moments[order])[np.diff(series[order]) == 0]
    if not (strides := strides[strides > 1e-4]).size:
        raise InputError(f"{path}: a rate needs rows at two times, for one node and content")
    # Clocks jitter, and steps are round numbers.
    step = float(np.median(strides[strides < 1.5 * np.quantile(strides, 0.25, method="lower")]))
    step = round(step, 0 if step > 5 else 2) or step
    found = (tuple(dict.fromkeys(map(str.strip, column.cells))) for column in (nodes, contents))
    return Names(next(found), (), next(found)), step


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


def _read_rows(path: str | Path, names: Names) -> _Rows:
    table = read_table(path, _header_likeness, ",".join(COLUMNS))
    lines, (times, nodes, contents, counts) = table.columns(_column_positions(table))
    if not lines.size:
        raise table.error(table.header_line, "there are no rows below the header")
    moments, rank = np.unique(read_times(table, times.cells), return_inverse=True)
    node = _indices(table, nodes.cells, names.node_index, "access node")
    content = _indices(table, contents.cells, names.content_index, "content")
    requests = np.array(read_numbers(table, counts.cells, counts=True))
    del table  # Its text is larger than all the arrays together.

    series = node[nodes.codes] * len(names.contents) + content[contents.codes]
    order = np.argsort(series * len(moments) + rank[times.codes], kind="stable")
    time = moments[rank][times.codes[order]]
    return _Rows(Path(path), lines[order], time, series[order], requests[counts.codes[order]])


def _indices(table: Table, cells: dict[str, int], index: dict[str, int], kind: str) -> Ints:
    for cell, line in cells.items():
        if cell.strip() not in index:
            raise table.error(line, unknown(kind, cell.strip(), index))
    return np.array([index[cell.strip()] for cell in cells])


def _steps_per_sample(rows: _Rows, period: float) -> int:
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
        f"{rows.path}: the rows are {found} apart, but sample_period is "
        f"{format_duration(period)}; set sample_period to {found} or a multiple of it"
    )


def _align(rows: _Rows, step: float) -> tuple[float, Ints]:
    """The time of the first step, and the step of each row."""
    # Measured from the middle row, so that a stray first row is the one that gets the blame.
    middle = float(np.quantile(rows.time, 0.5, method="lower"))
    position = (rows.time - middle) / step
    position -= np.median(position - np.rint(position))
    slot = np.rint(position).astype(np.int64)
    astray = np.abs(position - slot) > _JITTER
    if astray.any():
        raise rows.error(
            int(rows.line[astray].min()),
            f"this time falls between the trace's steps of {format_duration(step)}",
        )
    return float(rows.time.min()), slot - slot.min()


def _check_span(rows: _Rows, sample: Ints, period: float, series: int) -> None:
    """Refuse a mistyped year, which would otherwise be replayed as a very long gap."""
    present = np.unique(sample)
    gaps = np.diff(present)
    if gaps.size and gaps.max() > max(10 * len(present), 1000, 7 * 86400 / period):
        before = sample <= present[gaps.argmax()]
        stray = before if before.mean() < 0.5 else ~before
        raise rows.error(
            int(rows.line[stray].min()),
            f"this time is {gaps.max() * period / 86400:,.0f} days from the rest of the trace",
        )
    if (samples := int(present[-1]) + 1) * series > MAX_VALUES:
        raise InputError(
            f"{rows.path}: {samples:,} samples of {series:,} series are over the limit of "
            f"{MAX_VALUES:,} values; split the trace or raise sample_period"
        )


def _first_of_repeats(rows: _Rows, slot: Ints) -> Bools:
    """Overlapping exports repeat rows, which is harmless. Rows that disagree are refused."""
    repeat = (np.diff(slot) == 0) & (np.diff(rows.series) == 0)
    counts = np.nan_to_num(rows.requests, nan=-1)
    for at in np.flatnonzero(repeat & (np.diff(counts) != 0))[:1]:
        earlier, later = sorted(rows.line[at : at + 2].tolist())
        raise rows.error(
            later, f"line {earlier} gives another count for the same time, node and content"
        )
    if repeat.any():
        line = rows.line[1:][repeat].min()
        log.warning("%s:%d: repeated rows count once (%d in all)", rows.path, line, repeat.sum())
    return np.concatenate(([True], ~repeat))


def _zero_unmentioned(rates: Floats, rows: _Rows, names: Names) -> None:
    """A series with no row at all has no demand. It still shares the gaps of its node."""
    mentioned = np.zeros(rates.shape[1:], dtype=bool)
    mentioned.put(rows.series, True)
    heard = np.logical_or.reduce(~np.isnan(rates), axis=2)
    absent = ~mentioned.any(axis=1)
    heard[:, absent] = heard.any(axis=1, keepdims=True)
    rates[heard[:, :, None] & ~mentioned] = 0.0
    if absent.any():
        first = names.nodes[absent.argmax()]
        others = f" and {absent.sum() - 1} more" if absent.sum() > 1 else ""
        log.warning(
            "%s: no rows for access node %s%s, so no demand there", rows.path, first, others
        )
