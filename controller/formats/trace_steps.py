"""The step of a trace: how far apart its rows are, and so how long each of them lasts."""

import logging

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.durations import format_duration
from controller.errors import InputError
from controller.formats.trace_rows import Rows

_JITTER = 0.2
"""How far, in steps, a row may be from the start of its step."""

log = logging.getLogger(__name__)


def own_step(rows: Rows) -> float:
    """For a reader that has no sample_period."""
    if not (strides := _strides(rows)).size:
        raise InputError(f"{rows.path}: a rate needs rows at two times, for one node and content")
    # Clocks jitter, and steps are round numbers.
    step = float(np.median(strides[strides < 1.5 * _shortest(strides)]))
    return round(step, 0 if step > 5 else 2) or step


def step_for(rows: Rows, period: float) -> float:
    """The trace's step, as an exact part or multiple of `period`."""
    if not (strides := _strides(rows)).size:
        return period
    step = _shortest(strides)
    if step > period * (1 + _JITTER):
        moments = np.unique(rows.time)
        if np.diff(moments).min() <= period * (1 + _JITTER):
            return period
        if len(moments) < 3:
            log.warning("%s: two times show no step, so sample_period is taken for it", rows.path)
            return period
        step = own_step(rows)
    exact = period * round(step / period) if step > period else period / round(period / step)
    # A long step must be a multiple to within a part of a sample, or its rows would drift.
    if abs(step - exact) <= _JITTER / 2 * min(exact, period):
        return exact
    found = format_duration(round(step, 3))
    raise InputError(
        f"{rows.path}: the rows are {found} apart, but sample_period is "
        f"{format_duration(period)}; set sample_period to {found} or a multiple of it"
    )


def align(rows: Rows, step: float) -> Ints:
    """The step that each row is in."""
    # Measured from the middle row, so that a stray first row is the one that gets the blame.
    middle = float(np.quantile(rows.time, 0.5, method="lower"))
    position = (rows.time - middle) / step
    position -= np.median(position - np.rint(position))
    slot: Ints = np.rint(position).astype(np.int64)
    astray = np.abs(position - slot) > _JITTER
    if astray.any():
        raise rows.error(
            int(rows.line[astray].min()),
            f"this time falls between the trace's steps of {format_duration(step)}",
        )
    return slot - int(slot.min())


def widths(rows: Rows, slot: Ints, step: float) -> Ints:
    """For each series, the steps that one of its rows lasts: 1, unless it has a step of its own.

    That takes even strides through most of the trace, which gaps do not make by chance.
    """
    nodes, _, contents = rows.names.shape
    width = np.ones(nodes * contents, dtype=np.int64)
    stride = np.where(np.diff(rows.series) == 0, np.diff(slot), 0)
    if not (stride > 1).any():
        return width
    starts = np.flatnonzero(np.diff(rows.series, prepend=-1))
    common = np.gcd.reduceat(np.append(stride, 0), starts)
    series = rows.series[starts]
    usual = np.zeros_like(width)
    usual[series] = common
    even = np.bincount(rows.series[1:][stride == usual[rows.series[1:]]], minlength=len(width))
    own = (common > 1) & (even[series] >= 2) & (2 * (even[series] + 1) * common > slot.max())
    width[series[own]] = common[own]
    if own.any():
        first = int(starts[own][0])
        log.warning(
            "%s: the step of %s%s differs: it is read as %s, and that of the rest as %s",
            rows.place(rows.line[first]),
            rows.label(rows.series[first]),
            f" and {own.sum() - 1:,} more series" if own.sum() > 1 else "",
            format_duration(common[own][0] * step),
            format_duration(step),
        )
    _warn_of_changed_step(rows, stride // width[rows.series[1:]], int(slot.max()), step)
    return width


def _warn_of_changed_step(rows: Rows, stride: Ints, span: int, step: float) -> None:
    """Even strides for a part of a series may be a longer step, or may be gaps."""
    starts = np.flatnonzero(np.diff(stride, prepend=-1))
    length = np.diff(starts, append=len(stride))
    longer = stride[starts]
    for at in starts[(longer > 1) & (length >= 3) & (10 * length * longer > span)][:1]:
        log.warning(
            "%s: from here the rows of %s are %d steps apart. Each is read as one step of %s and "
            "a gap; if the step differs there, split the trace",
            rows.place(rows.line[at]),
            rows.label(rows.series[at]),
            stride[at],
            format_duration(step),
        )


def _strides(rows: Rows) -> Floats:
    """Those of all series, or of the densest if most others have a longer step."""
    gaps = np.diff(rows.time)
    real = (np.diff(rows.series) == 0) & (gaps > 1e-4)
    series = rows.series[1:][real]
    strides: Floats = gaps[real]
    if not strides.size:
        return strides
    count = np.bincount(series)
    mean = np.where(count >= 3, np.bincount(series, strides) / count.clip(1), np.inf)
    if 1.5 * mean.min() < _shortest(strides):
        strides = strides[series == mean.argmin()]
    return strides


def _shortest(strides: Floats) -> float:
    """Gaps only lengthen a stride, so a low quantile finds the step even in a sparse trace."""
    return float(np.quantile(strides, 0.25, method="lower"))
