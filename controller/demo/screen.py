"""The live view: one screenful, fitted to the terminal."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

import numpy as np
from rich.console import Console, ConsoleOptions
from rich.text import Text

from controller.base.arrays import Floats, Ints
from controller.base.names import ORIGIN
from controller.control.reasons import Reason
from controller.demo import chart, formatting
from controller.demo.replay import Replay

_SITE_COLOURS = (
    "spring_green3",
    "orange1",
    "medium_purple1",
    "dark_turquoise",
    "hot_pink",
    "yellow3",
    "cornflower_blue",
    "light_salmon3",
)
_LONGEST_NAME = 14
_FIXED_LINES = 10
"""Headings, blank lines, the time axis and the footer."""


class Screen:
    """A rich renderable. `warnings` are shown among the daemon's reasons, by their Unix times."""

    def __init__(
        self, replay: Replay, caption: str, warnings: Sequence[tuple[float, Reason]]
    ) -> None:
        self._replay, self._history, self._warnings = replay, replay.history, warnings
        self._caption = caption
        self._names = names = replay.network.names
        self._colours = {
            site: _SITE_COLOURS[j % len(_SITE_COLOURS)] for j, site in enumerate(names.sites)
        } | {ORIGIN: chart.UNSERVED}
        # Rows keep their places, so the busiest are picked once, over the whole trace.
        self._busiest_nodes = np.argsort(-np.nansum(replay.trace.rates, axis=(0, 2)), kind="stable")
        self._most_held = 1

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Text]:
        width, height = max(options.max_width - 2, 20), options.size.height
        spare = height - _FIXED_LINES
        rows = max(2, min(max(self._names.shape[:2]), spare * 3 // 7))
        chart_rows = max(2, min(16, round((spare - rows) * 0.6)))

        lines = [self._title(width), Text(self._caption, "dim"), Text()]
        lines += [*chart.lines(self._replay, console, width, chart_rows), Text()]
        left = min(width * 2 // 5 + 2, 52)
        tables = self._sites(left - 3, rows), self._nodes(width - left, rows)
        for site, node in zip_longest(*tables, fillvalue=Text()):
            lines.append(_fitted(site, left) + node)
        lines += [Text(), *self._reasons(max(0, height - len(lines) - (3 if height < 30 else 4)))]
        lines += [Text()] * (height - len(lines) - 1)
        for line in [*lines[: height - 1], self._footer(width)]:
            yield Text(" ", no_wrap=True) + _fitted(line, width)

    def _title(self, width: int) -> Text:
        pace = self._replay.pace
        speed = Text(f"  at {formatting.amount(pace.wanted)}×", "dim")
        if slowed := pace.recent:
            speed = Text(f"  slowed to {formatting.amount(slowed)}×", "yellow")
        about = Text.assemble(("cdn-controller", "bold"), " steering a simulated fleet over MQTT")
        return _apart(about, Text(self._moment(self._replay.clock.now()), "bold") + speed, width)

    def _sites(self, width: int, rows: int) -> Iterator[Text]:
        history, sites = self._history, self._names.sites
        ready, held = history.ready.sum(axis=1), history.held.sum(axis=1)
        capacity = history.ready @ self._replay.network.capacity
        self._most_held = max(self._most_held, held.max())
        name_width = _name_width(sites, "Site")
        count_width = max(6, 2 * len(str(self._most_held)) + 1)
        bar_width = max(1, width - name_width - count_width - 7)
        scale = min(1.0, bar_width / self._most_held)

        heading = Text.assemble((f"{'Site':{name_width}} ", "bold"), ("■ ready □ warming", "dim"))
        yield _apart(heading, Text("busy", "dim"), width)
        for j in _shown(np.argsort(-held, kind="stable"), rows):
            site, warming = sites[j], held[j] - ready[j]
            bar = ("■" * int(np.ceil(ready[j] * scale))).ljust(int(np.ceil(held[j] * scale)), "□")
            count = Text.assemble(str(ready[j]), (f"+{warming}" if warming else "", "dim"))
            line = _fitted(Text(site), name_width) + Text(f" {bar} " if bar else " ")
            line.stylize(self._colours[site])
            busy = history.load[j].sum() / capacity[j] if capacity[j] else 0
            load = Text(f"{busy:.0%}" if capacity[j] else "", chart.UNSERVED if busy > 1 else "")
            yield _apart(line + count, load, width)
        yield from _more(len(sites), rows)

    def _nodes(self, width: int, rows: int) -> Iterator[Text]:
        history, nodes = self._history, self._names.nodes
        name_width = _name_width(nodes, "Access node")
        bar_width = max(4, min(24, width - name_width - 26))
        yield Text.assemble((f"{'Access node':{name_width}}", "bold"), ("  req/s  split", "dim"))
        for i in _shown(self._busiest_nodes, rows):
            demand = history.rates[i].sum()
            line = _fitted(Text(nodes[i]), name_width) + Text(f" {formatting.brief(demand):>6}  ")
            yield line + self._split(history.flow[i] / demand, bar_width) if demand else line
        yield from _more(len(nodes), rows)

    def _split(self, share: Floats, width: int) -> Text:
        parts = formatting.shares(self._names.sites, share)
        bar, labels, reached = Text(), Text(), 0.0
        for site, part in parts:
            reached += part
            bar.append("━" * (round(reached * width) - len(bar)), self._colours[site])
            labels += Text.assemble((f" {site}", self._colours[site]), f" {part:.0%}")
        return _fitted(bar, width) + labels

    def _reasons(self, rows: int) -> Iterator[Text]:
        yield Text("What the daemon did, and why", "bold")
        told = [*self._replay.daemon.telemetry.decisions, *self._warnings]
        # Splits change far more often than replicas, and would crowd them out.
        splits = [entry for entry in told if entry[1].kind == "split"][::-1][: rows // 3]
        others = [entry for entry in told if entry[1].kind != "split"]
        others.sort(key=lambda entry: entry[0])
        shown = others[::-1][: rows - len(splits)] + splits
        for time, reason in sorted(shown, key=lambda entry: -entry[0]):
            what, colon, why = reason.text.partition(": ")
            text = Text.assemble(
                what, (colon + why, "dim"), style="yellow" if reason.warning else ""
            )
            if reason.site:
                text.highlight_words([f" {reason.site} "], self._colours[reason.site])
            yield Text.assemble((f"{self._moment(time)}  ", "dim"), text)

    def _footer(self, width: int) -> Text:
        url = self._replay.daemon.url
        page = Text.assemble(("Status page  ", "dim"), (url, "underline"))
        if self._replay.starting:
            page = Text("Starting the broker, the daemon and the solver…", "yellow")
        return _apart(page, Text("Ctrl-C ends with a summary", "dim"), width)

    def _moment(self, time: float) -> str:
        return formatting.moment(time, self._replay.trace)


def _fitted(text: Text, width: int) -> Text:
    fitted = Text.assemble(text)
    fitted.truncate(max(width, 1), overflow="ellipsis", pad=True)
    return fitted


def _apart(left: Text, right: Text, width: int) -> Text:
    return _fitted(left, width - right.cell_len - 1) + Text(" ") + right


def _name_width(names: Sequence[str], heading: str) -> int:
    return min(_LONGEST_NAME, max(len(name) for name in (heading, *names)))


def _shown(ranked: Ints, rows: int) -> list[int]:
    """The first of `ranked`, in the config's order, with a row to spare if some are left out."""
    return sorted(ranked[: rows if len(ranked) <= rows else rows - 1].tolist())


def _more(count: int, rows: int) -> Iterator[Text]:
    if count > rows:
        yield Text(f"and {count - rows + 1} more", "dim")
