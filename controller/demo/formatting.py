"""Figures and shares in words, for the screen, the plain lines and the summary."""

from collections.abc import Sequence
from datetime import UTC, datetime

import numpy as np

from controller.base.arrays import Floats
from controller.base.names import ORIGIN
from controller.formats.trace import Trace


def amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 99.95 else f"{round(value, 4):.3g}"


def brief(value: float) -> str:
    """In six characters or fewer."""
    for size, unit in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= max(size, 99_999):
            return amount(value / size) + unit
    return amount(round(value, 3))


def span(seconds: float) -> str:
    """In its two largest units, as in 2d 6h."""
    if seconds < 60:
        return f"{round(seconds, 1):g}s"
    minutes, second = divmod(round(seconds), 60)
    hours, minute = divmod(minutes, 60)
    day, hour = divmod(hours, 24)
    parts = [(day, "d"), (hour, "h"), (minute, "m"), (second, "s")]
    first = next(at for at, (count, _) in enumerate(parts) if count)
    return " ".join(f"{count}{unit}" for count, unit in parts[first : first + 2] if count)


def length(trace: Trace) -> float:
    return len(trace.rates) * trace.period


def moment(time: float, trace: Trace) -> str:
    """The time in UTC, as exact as the trace calls for."""
    day = "%a " if length(trace) > 86400 else ""
    second = ":%S" if trace.period < 60 else ""
    return datetime.fromtimestamp(time, UTC).strftime(f"{day}%H:%M{second}")


def slowed(reached: float, wanted: float) -> str:
    speeds = f"Too busy for speed {amount(wanted)}, so slowed to {amount(reached)}."
    return f"{speeds} No sample is skipped."


def shares(sites: Sequence[str], share: Floats) -> list[tuple[str, float]]:
    """The sites that take a visible part, largest first, and then the origin."""
    parts = [(sites[j], float(share[j])) for j in np.argsort(-share, kind="stable")]
    return [part for part in (*parts, (ORIGIN, 1 - float(share.sum()))) if part[1] >= 0.005]
