"""What every forecaster offers, and the arithmetic that they share."""

from typing import NamedTuple, Protocol

import numpy as np

from controller.base.arrays import Floats
from controller.base.snapshot import AxisArray, Snapshot

SERIES = ("node", "content")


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


def ratio(top: Floats, bottom: Floats, otherwise: float = 0.0) -> Floats:
    """`top / bottom`, which have one shape, wherever the bottom is above zero."""
    quotient: Floats = np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom > 0)
    return quotient


def compact(values: Floats, *leading_axes: str) -> AxisArray:
    """A copy of an array [..., node, content] in single precision, which halves the state file."""
    largest = np.finfo(np.float32).max
    single = values.clip(-largest, largest, out=np.empty(values.shape, np.float32))
    return AxisArray((*leading_axes, *SERIES), single)


def expanded(entry: AxisArray) -> Floats:
    return entry.values.astype(np.float64, order="C")
