"""Whether the numbers of a trace are counts, rates or running totals."""

import logging
from dataclasses import replace

import numpy as np

from controller.base.arrays import Floats
from controller.errors import InputError
from controller.formats.trace_rows import Meaning, Rows

_HOW_TO_SAY = (
    "give --trace-values counts (requests in each step), rates (requests a second) "
    "or totals (requests so far)"
)
_FEWEST_RISES = 3
_SLOW_RISE = 1e-3
"""Demand does not rise by less than this share of itself in every step, but an old counter does."""

log = logging.getLogger(__name__)


def meaning_of(rows: Rows, given: Meaning | None) -> Meaning:
    # The name of a count or a rate may well end in "total", so the numbers must bear it out.
    if (rows.meaning or rows.likely) == "totals":
        if not given and _keeps_falling(rows):
            raise InputError(
                f"{rows.path}: the numbers are named as a running total, but keep falling; "
                f"{_HOW_TO_SAY}"
            )
        return given or "totals"
    if given and rows.meaning not in (None, given):
        raise InputError(f"{rows.path}: the file says that it has {rows.meaning}, not {given}")
    if meaning := given or rows.meaning:
        return meaning
    rise = _steady_rise(rows)
    if rise is not None:
        doubt = f"{rows.path}: the numbers never fall, so this looks like a running total"
        if rise < _SLOW_RISE or rows.likely != "counts":
            raise InputError(f"{doubt}; {_HOW_TO_SAY}")
        log.warning("%s, but is read as counts; %s", doubt, _HOW_TO_SAY)
    if rows.likely is None:
        raise InputError(f"{rows.path}: the numbers could be counts or rates; {_HOW_TO_SAY}")
    if rows.likely == "rates":
        log.warning(
            "%s: read as requests a second, as from rate(); else %s", rows.path, _HOW_TO_SAY
        )
    return rows.likely


def as_rates(rows: Rows, meaning: Meaning, seconds: Floats) -> Rows:
    """`seconds` is the length of each row's step."""

    def rates(values: Floats) -> Floats:
        if meaning == "totals":
            return _growth(rows, values)
        return values / seconds if meaning == "counts" else values

    sizes = None if rows.bytes is None else rates(rows.bytes)
    return replace(rows, requests=rates(rows.requests), bytes=sizes)


def _growth(rows: Rows, totals: Floats) -> Floats:
    """Each second, up to the next row. Unknown for the last, and where a counter restarted."""
    rise = np.diff(totals)
    known = (np.diff(rows.series) == 0) & (rise >= 0)
    rates = np.full(len(totals), np.nan)
    np.divide(rise, np.diff(rows.time), out=rates[:-1], where=known)
    return rates


def _keeps_falling(rows: Rows) -> bool:
    """A counter falls only when it restarts, which is rare and takes it most of the way down."""
    before, change = rows.requests[:-1], np.diff(rows.requests)
    within = np.diff(rows.series) == 0
    slight_falls = within & (change < 0) & (change > -before / 2)
    return bool(5 * slight_falls.sum() > (within & (change > 0)).sum())


def _steady_rise(rows: Rows) -> float | None:
    """If the series rise as counters do, the usual rise as a share of the value before."""
    before, change = rows.requests[:-1], np.diff(rows.requests)
    within = (np.diff(rows.series) == 0) & (before > 0) & ~np.isnan(change)
    rises, falls = within & (change > 0), within & (change < 0)
    # A counter falls only when it restarts, which is rare and takes it most of the way down.
    if (falls & (change > -before / 2)).any() or 5 * falls.sum() > rises.sum():
        return None
    by_series = np.bincount(rows.series[1:][rises])
    if by_series.max(initial=0) < _FEWEST_RISES:
        return None
    moving = np.isin(rows.series[1:], np.flatnonzero(by_series))
    if 2 * rises.sum() < (within & moving).sum():
        return None
    return float(np.median(change[rises] / before[rises]))
