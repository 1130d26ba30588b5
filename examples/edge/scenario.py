"""Load that triples and falls, then the loss of a site, then that of the controller and broker."""

import asyncio
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

from controller.base.names import ORIGIN
from controller.errors import OperationError
from examples.edge.load import RATES, Load, Request
from examples.edge.stack import CAPACITY, DISTANCES, SITES, Stack
from examples.edge.watch import Watch

_PEAK = 3
_PEAK_REPLICAS = sum(math.ceil(_PEAK * len(DISTANCES) * RATES[c] / CAPACITY[c]) for c in RATES)
"""The fewest that can carry the peak."""
_PATIENCE = 90.0
"""Seconds that any one wait may take, which also bounds the load."""


@dataclass(frozen=True)
class Pace:
    sample_period: float
    hold: float
    """Seconds at each level of load, once the fleet has followed it."""
    solver: str = "default"


@dataclass(frozen=True)
class Phase:
    name: str
    requests: list[Request]
    replicas: int
    """Ready at its end."""

    @property
    def failed(self) -> int:
        return sum(request.site is None for request in self.requests)


@dataclass
class Outcome:
    phases: dict[str, Phase] = field(default_factory=dict)
    balancer_errors: list[str] = field(default_factory=list)
    """Up to the loss of the site."""
    agent_mib: dict[str, float] = field(default_factory=dict)
    """The largest of each kind, at the peak."""
    left_after: float = 0.0
    """Seconds from the lost site's last will to the last request that failed."""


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


class Scenario:
    def __init__(self, stack: Stack, pace: Pace, say: Callable[[str], None]) -> None:
        self._stack, self._pace, self._say = stack, pace, say
        self._watch = Watch(stack.ports["broker"])
        self._load = Load({node: stack.ports[node] for node in DISTANCES}, self._watch)
        self._outcome = Outcome()
        self._began = self._phase_began = time.monotonic()

    async def run(self) -> Outcome:
        jobs = [asyncio.create_task(job) for job in (self._watch.run(), self._load.run())]
        jobs.append(asyncio.create_task(self._narrate()))
        try:
            await self._rise_and_fall()
            await self._lose_site()
            await self._lose_control()
            self._load.multiplier = 0
            await self._answered(self._load.requests)
            return self._outcome
        finally:
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)

    async def _rise_and_fall(self) -> None:
        self._say("Traffic starts at the origin, and moves to the sites as replicas come up.")
        await self._until(self._off_origin, "the first replicas")
        await self._settle_low()
        self._end("start")

        self._say("The load triples.")
        self._load.multiplier = _PEAK
        await self._until(lambda: self._replicas >= _PEAK_REPLICAS, "more replicas")
        self._end("rise")
        await self._hold(self._pace.hold)
        self._end("peak")
        for kind, names in (("access", DISTANCES), ("site", SITES)):
            self._outcome.agent_mib[kind] = max(map(self._stack.resident_mib, names))

        self._say("The load falls again.")
        self._load.multiplier = 1
        await self._until(self._shrunk, "fewer replicas")
        await self._settle_low()
        await self._answered(self._end("fall"))
        self._outcome.balancer_errors = self._stack.balancer_errors()

    async def _settle_low(self) -> None:
        await self._hold(self._pace.hold / 2)
        await self._until(self._shrunk, "fewer replicas")

    async def _lose_site(self) -> None:
        recent = Counter(request.site for request in self._load.requests[-50:])
        site = max(SITES, key=lambda site: recent[site])
        self._say(f"Everything at {site} is killed: agent, balancer and replicas.")
        self._stack.kill(site)
        await self._until(lambda: site in self._watch.last_wills, "the last will")
        await self._until(lambda: self._avoids(site), f"traffic to leave {site}")
        await self._hold(self._pace.hold / 2)
        await self._until(self._off_origin, "replicas elsewhere")
        will, requests = self._watch.last_wills[site], self._end("site killed")
        await self._answered(requests)
        self._outcome.left_after = max([r.sent - will for r in requests if not r.site] + [0])

    async def _lose_control(self) -> None:
        self._say("The controller and the broker are killed.")
        self._stack.kill("controller")
        # Shares can be measured only against a split whose confirmation has come through.
        await self._until(lambda: all(self._splits()), "the last confirmations")
        self._stack.kill("broker")
        await asyncio.sleep(self._pace.hold / 2)
        self._end("controller and broker killed")

    @property
    def _replicas(self) -> int:
        return sum(self._watch.ready.values())

    def _shrunk(self) -> bool:
        return self._replicas < _PEAK_REPLICAS

    def _splits(self) -> list[dict[str, float] | None]:
        return [self._watch.in_force(node, content) for node in DISTANCES for content in RATES]

    def _avoids(self, site: str) -> bool:
        return all(split and site not in split for split in self._splits())

    def _off_origin(self) -> bool:
        return self._avoids(ORIGIN)

    def _end(self, name: str) -> list[Request]:
        began, self._phase_began = self._phase_began, time.monotonic()
        requests = self._load.between(began, self._phase_began)
        self._outcome.phases[name] = Phase(name, requests, self._replicas)
        return requests

    async def _hold(self, seconds: float) -> None:
        """On a busy machine, go on until enough requests have met a split to measure shares."""
        first = len(self._load.requests)
        enough = 0.8 * seconds * self._load.multiplier * len(DISTANCES) * sum(RATES.values())
        await asyncio.sleep(seconds)
        await self._until(
            lambda: sum(bool(r.split) for r in self._load.requests[first:]) >= enough, "requests"
        )

    async def _answered(self, requests: list[Request]) -> None:
        await self._until(lambda: all(request.done for request in requests), "the answers")

    async def _until(self, condition: Callable[[], bool], what: str) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not condition():
            self._stack.check()
            if time.monotonic() > deadline:
                log = self._stack.log("controller")[-3000:]
                raise OperationError(f"gave up waiting for {what}. The controller said:\n{log}")
            await asyncio.sleep(0.05)

    async def _narrate(self) -> None:
        step = 2 * self._pace.sample_period
        while True:
            await asyncio.sleep(step)
            now = time.monotonic()
            requests = [request for request in self._load.between(now - step, now) if request.done]
            served, total = Counter(request.site for request in requests), max(len(requests), 1)
            sites = "  ".join(
                f"{site} {self._watch.ready.get(site, 0)}× {served[site] / total:4.0%}"
                for site in SITES
            )
            self._say(
                f"{now - self._began:5.0f}s {len(requests) / step:4.0f}/s  {sites}  "
                f"origin {served[ORIGIN] / total:4.0%}  failed {served[None]}"
            )
