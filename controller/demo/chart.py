"""Demand against capacity, drawn in block characters."""

import numpy as np
from rich.text import Text

from controller.arrays import Floats

DEMAND, CAPACITY, UNSERVED = "deep_sky_blue3", "grey42", "red1"

_EIGHTHS = " ▁▂▃▄▅▆▇█"


def columns(values: Floats, samples: int, width: int) -> Floats:
    """The peak in each column so far, where `values` are the first of `samples` across `width`."""
    starts = np.arange(width) * samples // width
    starts = starts[starts < len(values)]
    return np.maximum.reduceat(values, starts) if len(starts) else np.empty(0)


def draw(
    demand: Floats, capacity: Floats, unserved: Floats, top: float, height: int, *, colour: bool
) -> list[Text]:
    """Lines from the top down, with a character for each value."""
    blue, grey, red = (
        np.rint(v / top * height * 8).astype(int) for v in (demand, capacity, unserved)
    )
    blue = np.maximum(blue, demand > 0)
    lines = []
    for floor in range(8 * (height - 1), -1, -8):
        line = Text()
        for wanted, held, lost in zip(blue - floor, grey - floor, red, strict=True):
            if wanted > 0:
                # A cell has only two colours, so what is behind the demand is all or nothing.
                style = UNSERVED if lost and wanted - lost < 8 else DEMAND
                behind = f" on {CAPACITY}" if held >= (wanted + 8) / 2 else ""
                line.append(_EIGHTHS[min(wanted, 8)], style + behind)
            elif held > 0:
                line.append(_EIGHTHS[min(held, 8)] if colour else "░", CAPACITY)
            else:
                line.append(" ")
        lines.append(line)
    return lines
