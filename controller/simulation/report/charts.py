"""Geometry for the report's SVG charts. The template draws it."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from controller.base.arrays import Floats

WIDTH, LEFT, RIGHT, TOP, BOTTOM = 1100, 56, 24, 10, 24
_POINTS = 720
_TIME_STEPS = (1, 5, 15, 60, 300, 900, 1800, 3600, 10_800, 21_600, 43_200, 86_400, 604_800)


class Tick(NamedTuple):
    at: float
    label: str


class Shape(NamedTuple):
    path: str
    style: str
    title: str


@dataclass(frozen=True)
class Frame:
    height: int
    across: list[Tick]
    up: list[Tick]


class TimeChart:
    """Series over the samples of a run, from zero up to `top`."""

    def __init__(self, start: float, period: float, samples: int, top: float, height: int) -> None:
        self._edges = np.unique(np.linspace(0, samples, _POINTS + 1).astype(int))
        self._x = LEFT + (WIDTH - LEFT - RIGHT) * self._edges / samples
        levels = round_numbers(top)
        self._top, self._height = levels[-1], height
        up = [Tick(float(self._y(np.array(level))), short(level)) for level in levels]
        self.frame = Frame(height, _time_ticks(start, period * samples), up)
        self.shapes: list[Shape] = []

    def line(self, values: Floats, style: str, title: str) -> None:
        self.shapes.append(Shape(f"M{self._outline(values)}", style, title))

    def area(self, low: Floats, high: Floats, style: str, title: str) -> None:
        path = f"M{self._outline(high)}L{self._outline(low, backwards=True)}Z"
        self.shapes.append(Shape(path, style, title))

    def _outline(self, values: Floats, backwards: bool = False) -> str:
        # The largest of the samples under each point, since an average would hide every overload.
        y = self._y(np.maximum.reduceat(values, self._edges[:-1]))
        x = (self._x[:-1] + self._x[1:]) / 2
        points = [f"{a:.1f},{b:.1f}" for a, b in zip(x, y, strict=True)]
        return " ".join(points[::-1] if backwards else points)

    def _y(self, values: Floats) -> Floats:
        y: Floats = TOP + (self._height - TOP - BOTTOM) * (1 - (values / self._top).clip(0, 1))
        return y


class Dot(NamedTuple):
    x: float
    y: float
    label_y: float


def trade_off(unserved: list[float], cost: list[float], height: int) -> tuple[Frame, list[Dot]]:
    """Cost against the share unserved, on a log scale whose left edge stands for none."""
    powers = [math.log10(share) for share in unserved if share > 1e-7] or [-3.0]
    low, high = math.floor(min(powers) - 0.5), math.ceil(max(powers) + 0.01)
    levels = round_numbers(1.05 * max(cost))

    def x(power: float) -> float:
        return round(LEFT + (WIDTH - LEFT - RIGHT) * (max(power, low) - low) / (high - low), 1)

    def y(value: float) -> float:
        return round(TOP + (height - TOP - BOTTOM) * (1 - value / levels[-1]), 1)

    multiples = (2, 5, 10) if high - low <= 3 else (10,)
    shares = [multiple * 10.0**power for power in range(low, high) for multiple in multiples]
    across = [
        Tick(x(math.log10(share)), f"{100 * share:.6f}".rstrip("0").rstrip(".") + "%")
        for share in shares
    ]
    frame = Frame(height, [Tick(LEFT, "0"), *across], [Tick(y(v), short(v)) for v in levels])
    dots: list[Dot] = []
    for share, amount in zip(unserved, cost, strict=True):
        left, label = x(math.log10(max(share, 1e-99))), y(amount)
        while any(abs(dot.x - left) < 170 and abs(dot.label_y - label) < 15 for dot in dots):
            label += 5
        dots.append(Dot(left, y(amount), label))
    return frame, dots


def round_numbers(top: float) -> list[float]:
    """About five, from zero to `top` or just above."""
    top = top if top > 1e-9 else 1.0
    decade = 10.0 ** math.floor(math.log10(top / 5))
    step = next(decade * m for m in (1, 2, 2.5, 5, 10, 20) if 5 * decade * m >= top)
    return [step * k for k in range(math.ceil(top / step - 1e-9) + 1)]


def short(number: float) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if number >= size:
            return f"{number / size:.4g}{suffix}"
    return f"{number:.4g}"


def _time_ticks(start: float, span: float) -> list[Tick]:
    step = next((s for s in _TIME_STEPS if span / s <= 12), math.ceil(span / 864_000) * 86_400)
    ticks = []
    for k in range(math.ceil(start / step), math.floor((start + span) / step) + 1):
        form = "%d %b" if k * step % 86_400 == 0 else "%H:%M" if step >= 60 else "%H:%M:%S"
        at = LEFT + (WIDTH - LEFT - RIGHT) * (k * step - start) / span
        ticks.append(Tick(round(at, 1), datetime.fromtimestamp(k * step, UTC).strftime(form)))
    return ticks
