"""Past demand, summed by the server, because the raw samples of weeks are too many to fetch.

`rate()` reads low wherever a target is missing from part of its window. So the targets are counted
too, and a rate is used only if all of them were there at both ends.
"""

import asyncio
import math
from collections.abc import AsyncIterator

import numpy as np
from scipy.ndimage import maximum_filter1d

from controller.base.arrays import Floats
from controller.base.names import Names
from controller.config.prometheus import Prometheus
from controller.daemon.sources.prometheus.api import Api, Series, span
from controller.formats.trace import Trace

_MOST_STEPS = 11_000
"""The server's limit for one range query."""
_PAGE_POINTS = 250_000
"""About 8 MB of JSON."""
_LONGEST_PAGE = 2 * 86400
"""Seconds. The server loads every raw sample of a page, however few points it returns."""
_PROBE, _USUAL_SCRAPE = 600.0, 60.0
_SLACK = 1.1
"""Scrape intervals. `rate()` covers its window if it has a sample this close to each end."""


async def pages(
    api: Api,
    settings: Prometheus,
    forget_after: float,
    names: Names,
    start: float,
    step: float,
    count: int,
) -> AsyncIterator[Trace]:
    labels, counter = [settings.node_label, settings.content_label], settings.counter
    series, targets = (", ".join(sorted({*labels, *more})) for more in ((), ("job", "instance")))
    nodes, _, contents = names.shape
    size = min(_PAGE_POINTS / (nodes * contents), _LONGEST_PAGE / step, _MOST_STEPS / 2)
    size = max(int(size), 10)
    scrape = _USUAL_SCRAPE

    for done in range(0, count, size):
        steps = min(size, count - done)
        first, last = start + (done + 1) * step, start + (done + steps) * step
        scrape = _scrape_interval(await api.samples(counter, _PROBE, last)) or scrape
        width = math.ceil(2 * _SLACK * scrape / step)
        memory = min(max(width, math.ceil(forget_after / step)), _MOST_STEPS - steps)
        earliest = first - memory * step

        # A step too short for two scrapes gets the rate between the last two, as a live one does.
        function = "rate" if width == 1 else "irate"
        rate = f"sum by ({series}) ({function}({counter}[{span(width * step)}]))"
        recent = f"count_over_time({counter}[{span(_SLACK * scrape)}])"
        present = f"count by ({series}) (count by ({targets}) ({recent}))"
        found = await api.range(rate, first, last, step)
        rates = await asyncio.to_thread(_grid, found, labels, names, first, step, steps)
        found = await api.range(present, earliest, last, step) if found else []
        seen = await asyncio.to_thread(_grid, found, labels, names, earliest, step, memory + steps)
        yield Trace(first - step, step, _complete(rates, np.nan_to_num(seen), min(width, memory)))


def _scrape_interval(found: list[Series]) -> float | None:
    """The longest among the series."""
    usual = [
        float(np.sort(strides)[(strides.size - 1) // 2])
        for series in found
        if (strides := np.diff(series.times)).size
    ]
    return max(usual, default=None)


def _grid(
    found: list[Series], labels: list[str], names: Names, first: float, step: float, steps: int
) -> Floats:
    """[step, node, content]. Names outside the config are passed over."""
    grid = np.full((steps, len(names.nodes), len(names.contents)), np.nan)
    for series in found:
        node, content = (series.labels.get(label, "") for label in labels)
        if node in names.node_index and content in names.content_index:
            at = np.rint((series.times - first) / step).astype(np.int64)
            inside = (at >= 0) & (at < steps)
            cells = at[inside], names.node_index[node], names.content_index[content]
            grid[cells] = series.values[inside]
    return grid


def _complete(rates: Floats, targets: Floats, width: int) -> Floats:
    """`rates`, or NaN where a target came during the `width` steps of a window, or was lost lately.

    `targets` starts earlier than `rates`, by the steps for which a lost target is waited for.
    """
    memory = len(targets) - len(rates)
    most = maximum_filter1d(targets, memory + 1, axis=0, origin=memory // 2)[memory:]
    at_end, at_start = targets[memory:], targets[memory - width : len(targets) - width]
    return np.where((at_end > 0) & (at_end == most) & (at_start == most), rates, np.nan)
