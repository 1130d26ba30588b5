"""What every forecaster offers, and the arithmetic that they share."""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from controller.base.arrays import Floats
from controller.base.snapshot import AxisArray, Snapshot

SERIES = ("node", "content")

Reals = NDArray[np.floating[Any]]
"""The default forecaster works in single precision, which halves its memory traffic."""

_LEAST_RATE, _MOST_RATE = 1e-9, 1e12


class Forecast(NamedTuple):
    """Both are [step, node, content], finite and not negative."""

    mean: Floats
    std: Floats


class Forecaster(Protocol):
    def update(self, rates: Floats, wall: float) -> None:
        """Learn from the sample that began at `wall`. NaN is missing, and teaches nothing."""

    def forecast(self, steps: int) -> Forecast: ...

    def snapshot(self) -> Snapshot: ...

    def restore(self, snapshot: Snapshot) -> None: ...


def in_range(rates: Floats) -> Floats:
    """`rates`, kept so far from both ends of floating point that squares and ratios are finite."""
    kept: Floats = np.minimum(rates, _MOST_RATE) * (rates >= _LEAST_RATE)
    return kept


def zeros(*shape: int) -> Reals:
    return np.zeros(shape, np.float32)


def within(values: Reals, least: Reals | float, most: Reals | float) -> Reals:
    """`np.clip`, at a fraction of its overhead on small arrays."""
    return np.minimum(np.maximum(values, least), most)


def ratio(top: Floats, bottom: Floats, otherwise: float = 0.0) -> Floats:
    """`top / bottom`, which have one shape, wherever the bottom is above zero."""
    quotient: Floats = np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom > 0)
    return quotient


def compact(values: Reals, *leading_axes: str) -> AxisArray:
    """A copy of an array [..., node, content] in single precision, which halves the state file."""
    largest = np.finfo(np.float32).max
    single = values.clip(-largest, largest, out=np.empty(values.shape, np.float32))
    return AxisArray((*leading_axes, *SERIES), single)


def expanded(entry: AxisArray) -> Floats:
    return entry.values.astype(np.float64, order="C")
