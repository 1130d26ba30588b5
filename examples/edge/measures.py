"""What the viewers' requests say of the split and of the status page."""

import asyncio
import json
import math
import time
from collections import Counter, defaultdict
from itertools import pairwise
from statistics import fmean

from controller.errors import OperationError
from examples.edge.load import Request, get

Span = tuple[float, float]

PAGE_LAG = 1.5
"""Samples by which the page trails the traffic: half a sample each, on average, for the middle of
a report's span, for the report's age when it is used, and for the page's age when it is read."""


def share_error(requests: list[Request]) -> float:
    """In points: the worst gap between a site's share of a node's content and its split."""
    gaps: defaultdict[tuple[str, str], defaultdict[str, float]]
    gaps = defaultdict(lambda: defaultdict(float))
    totals: Counter[tuple[str, str]] = Counter()
    for request in requests:
        if request.split and request.site:
            flow = request.node, request.content
            totals[flow] += 1
            gaps[flow][request.site] += 1
            for site, share in request.split.items():
                gaps[flow][site] -= share
    return max(100 * abs(gap) / totals[flow] for flow in gaps for gap in gaps[flow].values())


def origin_share(requests: list[Request]) -> float:
    """In percent: those that went there directly, or by way of a cache that was cold or full."""
    return 100 * sum(request.reached_origin for request in requests) / len(requests)


class Page:
    """The sites' loads in /status.json, read twice a sample."""

    def __init__(self, port: int, sample_period: float) -> None:
        self._port, self._period = port, sample_period
        self._readings: list[tuple[float, dict[str, float]]] = []
        """Each with the time of the traffic that it tells of."""
        self.stranded: float | None = None
        """The share of demand that the worst loss of a site would leave with no capacity."""

    async def run(self) -> None:
        while True:
            await asyncio.sleep(self._period / 2)
            try:
                answer = await get(self._port, "/status.json")
                status = json.loads(answer.partition("\r\n\r\n")[2])
                sites, self.stranded = status["sites"], status["site_loss"]["share"]
            except (OSError, ValueError, KeyError):  # The controller is starting, or was killed.
                continue
            loads = {site["name"]: site["load"] or 0.0 for site in sites}
            self._readings.append((time.monotonic() - PAGE_LAG * self._period, loads))

    def load_error(self, requests: list[Request], spans: list[Span]) -> float:
        """In percent: the worst gap between a site's load on the page and what it served."""
        shown: defaultdict[str, float] = defaultdict(float)
        served: Counter[str | None] = Counter()
        for start, end in spans:
            served.update(request.site for request in requests if start <= request.sent < end)
            readings = [loads for at, loads in self._readings if start <= at < end]
            if not readings:
                raise OperationError(f"the status page did not answer for {end - start:.1f} s")
            for site in readings[0]:
                shown[site] += fmean(loads[site] for loads in readings) * (end - start)
        # A request at the edge of a span may be counted on the other side of it.
        gaps = {site: max(0.0, abs(n - served[site]) - len(spans)) for site, n in shown.items()}
        return max(
            100 * gap / served[site] if served[site] else gap and math.inf
            for site, gap in gaps.items()
        )


def steady_spans(start: float, end: float, moves: list[float], margin: float) -> list[Span]:
    """The times between `start` and `end` that are at least `margin` from both and from any move.

    Nearer to a move, the page and the traffic differ only by when each is looked at.
    """
    edges = [start, *(move for move in moves if start < move < end), end]
    return [(a + margin, b - margin) for a, b in pairwise(edges) if b - a >= 3 * margin]
