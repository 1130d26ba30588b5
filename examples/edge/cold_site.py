"""What the origin feels when a cold site takes the traffic, at once and over `rollout.ramp`."""

import asyncio
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from controller.base.durations import format_duration
from examples.edge.load import Load
from examples.edge.measures import origin_share
from examples.edge.stack import DISTANCES, RATES, SITES, Stack
from examples.edge.watch import Watch

_WARM, _COLD = "ams", "fra"
_CAPACITY = dict.fromkeys(RATES, 1000)
"""One replica carries a content, so that the warm site never needs a new one."""
_SECOND = len(DISTANCES) * sum(RATES.values())
"""The requests in one second. Counted so, a machine that stalls makes no peak."""


@dataclass(frozen=True)
class Trial:
    sample_period: float
    ramp: float
    objects: int
    """Of each content, all as popular."""
    solver: str = "default"

    def stack(self) -> Stack:
        return Stack(self.sample_period, self.solver, _CAPACITY, survive=0, sites=_sites(_WARM))


async def origin_peaks(stack: Stack, trial: Trial, say: Callable[[str], None]) -> list[float]:
    """Without the ramp and with it: the percent of requests at the origin in the worst second."""
    watch = Watch(stack.ports["broker"])
    load = Load({node: stack.ports[node] for node in DISTANCES}, watch, trial.objects)

    def warm(site: str) -> bool:
        """Whether it has answered all of the last second, and nearly all from its cache."""
        last = [request for request in load.requests[-2 * _SECOND :] if request.done][-_SECOND:]
        return {request.site for request in last} == {site} and origin_share(last) <= 5

    async def peak(ramp: float) -> float:
        await stack.until(lambda: warm(_WARM) and not watch.ready.get(_COLD), f"{_WARM} alone")
        say(f"{_WARM} is warm. {_COLD}, which is nearer, opens with a ramp of {ramp:g} s.")
        began = time.monotonic()
        stack.reconfigure(sites=_sites(_WARM, _COLD), rollout={"ramp": format_duration(ramp)})
        await stack.until(lambda: warm(_COLD), f"{_COLD} to take over")
        requests = load.between(began, time.monotonic())
        stack.reconfigure(sites=_sites(_WARM), rollout={})
        starts = range(len(requests) - _SECOND + 1)
        return max(origin_share(requests[start : start + _SECOND]) for start in starts)

    jobs = [asyncio.create_task(job) for job in (watch.run(), load.run())]
    try:
        return [await peak(0), await peak(trial.ramp)]
    finally:
        for job in jobs:
            job.cancel()
        await asyncio.gather(*jobs, return_exceptions=True)


def _sites(*opened: str) -> dict[str, Any]:
    one_each = dict.fromkeys(RATES, 1)
    return {
        name: {"max_replicas": slots, "pinned": one_each, "drain": name not in opened}
        for name, slots in SITES.items()
    }
