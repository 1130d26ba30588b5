"""Load that triples and falls, then faults at the sites, the proxies and the controller."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from controller.base.names import ORIGIN
from controller.errors import OperationError
from examples.edge.load import RATES, Load, Request
from examples.edge.measures import Page, Span, share_error, steady_spans
from examples.edge.stack import BARE, CAPACITY, DISTANCES, GUIDED, SITES, Stack
from examples.edge.watch import Watch

_PEAK = 3
_PEAK_REPLICAS = sum(math.ceil(_PEAK * len(DISTANCES) * RATES[c] / CAPACITY[c]) for c in RATES)
"""The fewest that can carry the peak."""
_PATIENCE = 90.0
"""Seconds that any one wait may take, which also bounds the load."""
_SETTLING = 2.5
"""Samples for a change to pass through the reports and reach the page."""


@dataclass(frozen=True)
class Pace:
    sample_period: float
    hold: float
    """Seconds of steady traffic in each phase."""
    solver: str = "default"


@dataclass
class Phase:
    requests: list[Request]
    replicas: int
    """Ready at its end."""
    share_error: float | None = None
    load_error: float | None = None
    failed_for: float | None = None
    """If the node without retries lost a site: seconds from its check to the last failure."""

    def failed(self, node: str) -> int:
        return sum(request.node == node and not request.site for request in self.requests)


@dataclass
class Outcome:
    phases: dict[str, Phase] = field(default_factory=dict)
    balancer_errors: list[str] = field(default_factory=list)
    """Up to the first fault."""
    agent_mib: dict[str, float] = field(default_factory=dict)
    """The largest of each kind, at the peak."""

    def broken_promises(self) -> list[str]:
        broken = [f"a balancer hid an error: {line}" for line in self.balancer_errors[:1]]
        for name, phase in self.phases.items():
            for node in DISTANCES if phase.failed_for is None else [GUIDED]:
                if phase.failed(node):
                    broken.append(f"{name}: {phase.failed(node)} requests failed at {node}")
            for figure, limit, words in (
                (phase.failed_for, 2, "requests failed {:.1f} s after the health check"),
                (phase.share_error, 2, "a share was {:.1f} points from the split"),
                (phase.load_error, 3, "a load on the status page was wrong by {:.1f}%"),
            ):
                if figure is not None and figure > limit:
                    broken.append(f"{name}: {words.format(figure)}")
        return broken


class Scenario:
    def __init__(self, stack: Stack, pace: Pace, say: Callable[[str], None]) -> None:
        self._stack, self._pace, self._say = stack, pace, say
        self._watch = Watch(stack.ports["broker"])
        self._load = Load({node: stack.ports[node] for node in DISTANCES}, self._watch)
        self._page = Page(stack.ports["controller"], pace.sample_period)
        self._outcome = Outcome()
        self._began = self._phase_began = time.monotonic()

    async def run(self) -> Outcome:
        work = self._watch.run(), self._load.run(), self._page.run(), self._narrate()
        jobs = [asyncio.create_task(job) for job in work]
        try:
            await self._rise_and_fall()
            await self._lose_balancer()
            await self._lose_link()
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
        await self._until(self._shrunk, "fewer replicas")
        await self._end("start", load_error=await self._hold())

        self._say("The load triples.")
        self._load.multiplier = _PEAK
        await self._until(lambda: self._replicas >= _PEAK_REPLICAS, "more replicas")
        await self._end("peak", load_error=await self._hold())
        for kind, names in (("access", DISTANCES), ("site", SITES)):
            self._outcome.agent_mib[kind] = max(map(self._stack.resident_mib, names))

        self._say("The load falls again.")
        self._load.multiplier = 1
        await self._until(self._shrunk, "fewer replicas")
        await self._end("fall", load_error=await self._hold())
        self._outcome.balancer_errors = self._stack.balancer_errors()

    async def _lose_balancer(self) -> None:
        site = self._busiest()
        self._say(f"The balancer at {site} dies, while its agent lives.")
        self._stack.kill_balancer(site)
        await self._outage("balancer killed", site, self._hold)
        self._stack.mend_balancer(site)
        await self._recovery()

    async def _lose_link(self) -> None:
        for node in DISTANCES:
            site = self._busiest(node)
            self._say(f"The proxy at {node} alone loses {site}.")
            await self._stack.connect(node, site, reachable=False)
            await self._outage(f"{node} loses a site", site, self._hold, node)
            await self._stack.connect(node, site, reachable=True)
            await self._recovery()

    async def _lose_site(self) -> None:
        async def hold() -> float:
            await self._until(lambda: self._avoids(site) and self._off_origin(), "other replicas")
            return await self._hold()

        site = self._busiest()
        self._say(f"Everything at {site} is killed: agent, balancer and replicas.")
        self._stack.kill(site)
        await self._outage("site killed", site, hold)

    async def _lose_control(self) -> None:
        self._say("The controller and the broker are killed.")
        self._stack.kill("controller")
        # Shares can be measured only against a split whose confirmation has come through.
        await self._until(lambda: all(self._splits()), "the last confirmations")
        self._stack.kill("broker")
        await asyncio.sleep(self._pace.hold)
        await self._end("controller and broker killed")

        site = self._busiest()
        self._say(f"With neither of them there, everything at {site} is killed.")
        self._stack.kill(site)
        await self._outage("then a site killed", site, lambda: asyncio.sleep(self._pace.hold))

    async def _outage(
        self, name: str, site: str, hold: Callable[[], Awaitable[float | None]], node: str = BARE
    ) -> None:
        """Sees the loss of `site` through, from the health check at `node` that finds it."""
        api = self._stack.haproxy(node)
        async with asyncio.timeout(_PATIENCE):
            while all(each.servers[site].usable for each in (await api.read())[1].values()):
                await asyncio.sleep(0.05)
        found = time.monotonic()
        phase = await self._end(name, load_error=await hold())
        if node == BARE:
            phase.failed_for = max([r.sent - found for r in phase.requests if not r.site] + [0])
        # Until the health check, the requests for a lost site are not where the split has them.
        phase.share_error = None

    async def _recovery(self) -> None:
        await self._until(lambda: self._watch.all_up() and self._off_origin(), "the recovery")
        began = time.monotonic()
        await self._until(lambda: bool(self._steady(began)), "a steady split")
        earlier = self._outcome.phases.pop("recoveries", Phase([], 0))
        phase = await self._end("recoveries")
        phase.requests += earlier.requests
        phase.share_error = None

    def _busiest(self, node: str = BARE) -> str:
        recent = Counter(r.site for r in self._load.requests[-100:] if r.node == node)
        return max(SITES, key=lambda site: recent[site])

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

    async def _end(self, name: str, load_error: float | None = None) -> Phase:
        began, self._phase_began = self._phase_began, time.monotonic()
        requests = self._load.between(began, self._phase_began)
        await self._answered(requests)
        followed = any(request.split and request.site for request in requests)
        phase = Phase(
            requests, self._replicas, share_error(requests) if followed else None, load_error
        )
        self._outcome.phases[name] = phase
        return phase

    def _steady(self, since: float) -> list[Span]:
        margin = _SETTLING * self._pace.sample_period
        return steady_spans(since, time.monotonic(), self._watch.moves, margin)

    async def _hold(self) -> float:
        """Waits for enough steady traffic, and returns the status page's error over it."""
        began = time.monotonic()
        await self._until(
            lambda: sum(end - start for start, end in self._steady(began)) >= self._pace.hold,
            "a steady split",
        )
        spans, requests = self._steady(began), self._load.between(began, time.monotonic())
        await self._answered(requests)
        return self._page.load_error(requests, spans)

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
