"""`simulate --report`: one HTML page with no script, which loads nothing from anywhere."""

from collections.abc import Sequence
from datetime import UTC, datetime
from functools import partial
from typing import NamedTuple

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from controller.base.arrays import Floats
from controller.base.durations import format_duration
from controller.simulation.console import HEADINGS, cells
from controller.simulation.replay import RunResult, RunSeries, settling_samples
from controller.simulation.report import charts
from controller.simulation.report.charts import TimeChart
from controller.simulation.runs import Run

_CONTENTS_SHOWN, _SITES_SHOWN = 4, 8


class RunSection(NamedTuple):
    run: Run
    cells: list[str]
    demand: list[tuple[str, TimeChart]]
    replicas: TimeChart


def render(source: str, runs: Sequence[Run], results: Sequence[RunResult]) -> str:
    config, trace = runs[0].config, runs[0].workload.trace
    histories = [result.history for result in results]
    # One choice and one colour for the whole page, so that the runs can be compared by eye.
    contents = _groups(list(config.contents), histories[0].demand.sum(axis=0), _CONTENTS_SHOWN)
    held = np.sum([history.replicas.sum(axis=0) for history in histories], axis=0)
    sites = _groups(list(config.sites), held, _SITES_SHOWN)
    sections = [
        _section(run, result, contents, sites) for run, result in zip(runs, results, strict=True)
    ]
    figures = [result.figures for result in results]
    frame, dots = charts.trade_off(
        [own.unserved_fraction for own in figures], [own.cost for own in figures], height=300
    )
    environment = Environment(
        loader=PackageLoader(__name__, "."),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template("page.html").render(
        source=source,
        config=config,
        start=datetime.fromtimestamp(trace.start, UTC),
        samples=len(trace.rates),
        settling=settling_samples(len(trace.rates)),
        duration=format_duration,
        headings=HEADINGS,
        sections=sections,
        frame=frame,
        dots=dots,
        charts=charts,
    )


def _groups(names: list[str], size: Floats, most: int) -> dict[str, list[int]]:
    """The largest by name, and the rest together."""
    order = np.argsort(-size, kind="stable").tolist()
    alone = len(order) if len(order) <= most else most - 1
    groups = {names[index]: [index] for index in order[:alone]}
    return groups | ({f"{len(order) - alone} others": order[alone:]} if order[alone:] else {})


def _section(
    run: Run, result: RunResult, contents: dict[str, list[int]], sites: dict[str, list[int]]
) -> RunSection:
    history, trace = result.history, run.workload.trace
    blank = partial(TimeChart, trace.start, trace.period, run.samples)
    height = 250 if len(contents) == 1 else 180
    demand = [(name, _demand(blank, history, group, height)) for name, group in contents.items()]

    replicas, below = blank(history.replicas.sum(axis=1).max(), 190), np.zeros(run.samples)
    for colour, (name, group) in enumerate(sites.items()):
        above = below + history.replicas[:, group].sum(axis=1)
        if (above > below).any():
            replicas.area(below, above, f"site c{colour}", name)
        below = above
    return RunSection(run, cells(result.figures), demand, replicas)


def _demand(
    blank: partial[TimeChart], history: RunSeries, group: list[int], height: int
) -> TimeChart:
    demand, forecast, peak, capacity, unserved = (
        values[:, group].sum(axis=1)
        for values in (
            history.demand,
            history.forecast,
            history.peak,
            history.capacity,
            history.unserved,
        )
    )
    chart = blank(max(demand.max(), capacity.max()), height)
    if not np.isnan(forecast).any():
        chart.area(forecast, peak, "band", "forecast, up to its margin")
    chart.area(0 * unserved, unserved, "unserved", "unserved")
    chart.line(demand, "demand", "demand")
    chart.line(capacity, "capacity", "ready capacity")
    return chart
