"""Demand against capacity, drawn in block characters."""

from collections.abc import Iterator

import numpy as np
from rich.console import Console
from rich.text import Text

from controller.base.arrays import Floats
from controller.demo import formatting
from controller.demo.replay import Replay
from controller.formats.trace import Trace

DEMAND, CAPACITY, UNSERVED = "deep_sky_blue3", "grey42", "red1"

_EIGHTHS = " ▁▂▃▄▅▆▇█"
_AXIS = 7
_TICK_WIDTH = 16


def lines(replay: Replay, console: Console, width: int, height: int) -> Iterator[Text]:
    """A legend, `height` lines of chart and a time axis, with room for the whole trace."""
    history, width = replay.history, max(1, width - _AXIS - 1)
    series = history.demand, history.capacity, history.unserved
    legend = Text.assemble(("Requests/s", "bold"))
    for name, style, values in zip(
        ("demand", "ready capacity", "unserved"), (DEMAND, CAPACITY, UNSERVED), series, strict=True
    ):
        latest = formatting.brief(values[history.played - 1])
        legend += Text.assemble(("   ■ ", style), f"{name} ", (f"{latest:6}", "bold"))
    yield legend

    # The fleet starts empty. As in the summary, that is not held against the daemon.
    cold = np.arange(history.played) < history.cold
    series = history.demand, history.capacity, np.where(cold, 0, history.unserved[: history.played])
    demand, capacity, unserved = (
        columns(values[: history.played], history.samples, width) for values in series
    )
    top = max(demand.max(initial=0), capacity.max(initial=0))
    labels = {0: formatting.brief(top) if top else "", height - 1: "0"}
    colour = console.color_system is not None and not console.no_color
    for row, line in enumerate(draw(demand, capacity, unserved, top or 1, height, colour=colour)):
        label = labels.get(row, "")
        yield Text.assemble((f"{label:>{_AXIS - 1}} {'┤' if label else '│'}", "dim"), line)
    yield Text(" " * _AXIS + _time_axis(replay.trace, width), "dim")


def _time_axis(trace: Trace, width: int) -> str:
    ticks = next((n for n in (12, 6, 4, 3, 2) if width // n >= _TICK_WIDTH), 1)
    axis = ""
    for tick in range(ticks):
        label = formatting.moment(trace.start + formatting.length(trace) * tick / ticks, trace)
        axis = axis.ljust(width * tick // ticks, "─") + f"{'┴' if tick else '└'} {label} "
    return axis.ljust(width + 1, "─")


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
    drawn = []
    for floor in range(8 * (height - 1), -1, -8):
        line = Text()
        for wanted, held, lost in zip(blue - floor, grey - floor, red, strict=True):
            if wanted > 0:
                # A cell has only two colours, so what is behind the demand is all or nothing.
                served = wanted - lost
                behind = f" on {CAPACITY}" if held >= (wanted + 8) / 2 else ""
                if wanted >= 8 > served > 0:
                    line.append(_EIGHTHS[served], f"{DEMAND} on {UNSERVED}")
                else:
                    style = UNSERVED if lost and served < 8 else DEMAND
                    line.append(_EIGHTHS[min(wanted, 8)], style + behind)
            elif held > 0:
                line.append(_EIGHTHS[min(held, 8)] if colour else "░", CAPACITY)
            else:
                line.append(" ")
        drawn.append(line)
    return drawn
