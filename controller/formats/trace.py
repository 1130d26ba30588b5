"""Recorded demand, as rates in samples of one length."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.durations import format_duration
from controller.base.names import Names
from controller.errors import InputError
from controller.formats.times import longest_gap
from controller.formats.trace_rows import Meaning, Rows, read_rows
from controller.formats.trace_steps import align, own_step, step_for, widths
from controller.formats.trace_values import as_rates, meaning_of

MAX_VALUES = 250_000_000
"""Samples × nodes × contents: 2 GB of rates. A trace with bytes has twice as many."""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Trace:
    start: float
    """Unix time at which the first sample starts."""
    period: float
    """Seconds in a sample."""
    rates: Floats
    """[sample, node, content] in requests a second; NaN where the trace has a gap."""
    bytes: Floats | None = None
    """Bytes a second, shaped as `rates`; NaN also where a row leaves them blank."""
    step: float | None = None
    """Seconds between the rows of the file that it was read from."""

    def first(self, samples: int | None) -> "Trace":
        sizes = None if self.bytes is None else self.bytes[:samples]
        return replace(self, rates=self.rates[:samples], bytes=sizes)


def read_trace(
    path: str | Path, names: Names, period: float, values: Meaning | None = None
) -> Trace:
    """Demand in samples of `period`. Finer steps are summed, and longer ones spread evenly."""
    rows = read_rows(Path(path), names, strict=True)
    step = step_for(rows, period)
    if step > period:
        log.warning(
            "%s: the rows are %s apart, so each is spread evenly over samples of %s",
            path,
            format_duration(step),
            format_duration(period),
        )
    trace = _sampled(rows, step, period, values)
    _warn_of_absent_nodes(rows)
    return trace


def survey_trace(
    path: str | Path, known: Names | None, values: Meaning | None = None
) -> tuple[Names, Trace]:
    """A trace with its own names and step, for a reader that needs no config."""
    rows = read_rows(Path(path), known, strict=False)
    step = own_step(rows)
    return rows.names, _sampled(rows, step, step, values)


def _sampled(rows: Rows, step: float, period: float, values: Meaning | None) -> Trace:
    slot = align(rows, step)
    if not (first := _first_of_repeats(rows, slot)).all():
        rows, slot = rows.take(first), slot[first]
    meaning = meaning_of(rows, values)
    width = widths(rows, slot, step)
    # From here a slot is a step or a sample, whichever is shorter.
    parts, stretch = max(1, round(period / step)), max(1, round(step / period))
    _check_gaps(rows, slot // parts, max(step, period))
    rows = as_rates(rows, meaning, (width * step).astype(float)[rows.series])
    slot *= stretch
    width *= stretch

    known = ~np.isnan(rows.requests)
    if not known.any():
        raise InputError(f"{rows.path}: no row has a number of requests")
    # The last of a series of totals only ends the step before it.
    last = _where(known) if meaning == "totals" else slice(None)
    samples = (int((slot + width[rows.series])[last].max()) - 1) // parts + 1
    if samples * len(width) * (1 if rows.bytes is None else 2) > MAX_VALUES:
        raise InputError(
            f"{rows.path}: {samples:,} samples of {len(width):,} series are over the limit of "
            f"{MAX_VALUES:,} values; split the trace or raise sample_period"
        )

    def grid(rates: Floats) -> Floats:
        use = _where(known & ~np.isnan(rates))
        filled = _grid(rows.series[use], slot[use], rates[use], width, parts, samples)
        filled = filled.reshape(samples, len(rows.names.nodes), -1)
        _zero_unmentioned(filled, rows)
        return filled

    sizes = None if rows.bytes is None or np.isnan(rows.bytes).all() else grid(rows.bytes)
    return Trace(float(rows.time.min()), period, grid(rows.requests), sizes, step)


def _grid(series: Ints, slot: Ints, rates: Floats, width: Ints, parts: int, samples: int) -> Floats:
    """[sample, series]. A sample that lacks some of its steps has the rate of the others."""
    grid = np.full((samples, len(width)), np.nan)
    narrow = _where((width == 1)[series])
    cell = (slot // parts * len(width) + series)[narrow]
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    grid.put(
        cell[starts], np.add.reduceat(rates[narrow], starts) / np.diff(starts, append=len(cell))
    )
    for wide in np.unique(series[(width > 1)[series]]).tolist():
        own = slice(*np.searchsorted(series, [wide, wide + 1]))
        # What has been counted by a moment rises in a straight line through each row.
        edges = np.stack([slot[own], slot[own] + width[wide]], axis=1).ravel()
        bounds = np.arange(samples + 1) * parts
        counted, covered = (
            np.diff(np.interp(bounds, edges, np.append(0, each.cumsum()).repeat(2)[1:-1]))
            for each in (rates[own], np.ones_like(rates[own]))
        )
        np.divide(counted, covered, out=grid[:, wide], where=covered > 0)
    return grid


def _where(mask: Bools) -> Bools | slice:
    """An index that makes no copy in the usual case, as the arrays have millions of rows."""
    return slice(None) if mask.all() else mask


def _check_gaps(rows: Rows, sample: Ints, period: float) -> None:
    """Refuse a mistyped year, which would otherwise be replayed as a very long gap."""
    present = np.unique(sample)
    gaps = np.diff(present)
    if gaps.size and gaps.max() > longest_gap(len(present), period):
        before = sample <= present[gaps.argmax()]
        stray = before if before.mean() < 0.5 else ~before
        raise rows.error(
            int(rows.line[stray].min()),
            f"this time is {gaps.max() * period / 86400:,.0f} days from the rest of the trace",
        )


def _first_of_repeats(rows: Rows, slot: Ints) -> Bools:
    """Overlapping exports repeat rows, which is harmless. Rows that disagree are refused."""
    repeat = (np.diff(slot) == 0) & (np.diff(rows.series) == 0)
    counts = np.nan_to_num(rows.requests, nan=-1)
    for at in np.flatnonzero(repeat & (np.diff(counts) != 0))[:1]:
        earlier, later = sorted(rows.line[at : at + 2].tolist())
        other = f"line {earlier}" if earlier else "the file"
        raise rows.error(later, f"{other} gives another count for the same time, node and content")
    if repeat.any():
        line = rows.line[1:][repeat].min()
        log.warning("%s: repeated rows count once (%d in all)", rows.place(line), repeat.sum())
    return np.concatenate(([True], ~repeat))


def _zero_unmentioned(rates: Floats, rows: Rows) -> None:
    """A series with no row at all has no demand. It still shares the gaps of its node."""
    mentioned = np.zeros(rates.shape[1:], dtype=bool)
    mentioned.put(rows.series, True)
    heard = np.logical_or.reduce(~np.isnan(rates), axis=2)
    absent = ~mentioned.any(axis=1)
    heard[:, absent] = heard.any(axis=1, keepdims=True)
    rates[heard[:, :, None] & ~mentioned] = 0.0


def _warn_of_absent_nodes(rows: Rows) -> None:
    present = np.bincount(rows.series // len(rows.names.contents), minlength=len(rows.names.nodes))
    if absent := [name for name, count in zip(rows.names.nodes, present, strict=True) if not count]:
        others = f" and {len(absent) - 1} more" if absent[1:] else ""
        log.warning(
            "%s: no rows for access node %s%s, so no demand there", rows.path, absent[0], others
        )
