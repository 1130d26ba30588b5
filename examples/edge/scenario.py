"""Load that triples and falls, with faults at the sites, the proxies and the controller."""

import asyncio
import math
import time
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from controller.base.names import ORIGIN
from examples.edge.load import Load, Request
from examples.edge.measures import Page, Span, origin_share, share_error, steady_spans
from examples.edge.stack import BARE, CAPACITY, DISTANCES, GUIDED, PATIENCE, RATES, SITES, Stack
from examples.edge.watch import Watch

LOSS_AT_PEAK = "site killed at the peak"

_PEAK = 3
_PEAK_REPLICAS = sum(math.ceil(_PEAK * len(DISTANCES) * RATES[c] / CAPACITY[c]) for c in RATES)
"""The fewest that can carry the peak."""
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

    @property
    def overloaded(self) -> int:
        """Requests that met a cache which was over its capacity."""
        return sum(request.cache == "FULL" for request in self.requests)


@dataclass
class Outcome:
    phases: dict[str, Phase] = field(default_factory=dict)
    balancer_errors: list[str] = field(default_factory=list)
    """Up to the first fault of a balancer."""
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
        loss = self.phases[LOSS_AT_PEAK]
        if (share := origin_share(loss.requests)) >= 1:
            broken.append(f"{LOSS_AT_PEAK}: {share:.1f}% of the requests reached the origin")
        if loss.overloaded:
            broken.append(f"{LOSS_AT_PEAK}: {loss.overloaded} requests met an overloaded cache")
        return broken


class Scenario:
    def __init__(self, stack: Stack, pace: Pace, say: Callable[[str], None]) -> None:
        self._stack, self._pace, self._say, self._until = stack, pace, say, stack.until
        self._watch = Watch(stack.ports["broker"])
        self._load = Load({node: stack.ports[node] for node in DISTANCES}, self._watch)
        self._page = Page(stack.ports["controller"], pace.sample_period)
        self._outcome = Outcome()
        self._began = self._phase_began = time.monotonic()

    async def run(self, *, survive: bool = True) -> Outcome:
        """Without `survive`, it ends once a site has been lost at the peak."""
        work = self._watch.run(), self._load.run(), self._page.run(), self._narrate()
        jobs = [asyncio.create_task(job) for job in work]
        try:
            await self._rise(survive)
            lost = await self._lose_site()
            if survive:
                await self._fall()
                await self._lose_balancer(lost)
                await self._lose_link(lost)
                await self._lose_control()
            self._load.multiplier = 0
            await self._answered(self._load.requests)
            return self._outcome
        finally:
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)

    async def _rise(self, survive: bool) -> None:
        self._say("Traffic starts at the origin, and moves to the sites as replicas come up.")
        await self._until(self._off_origin, "the first replicas")
        await self._until(lambda: self._replicas < _PEAK_REPLICAS, "fewer replicas")
        await self._end("start", load_error=await self._hold())

        self._say("The load triples.")
        self._load.multiplier = _PEAK
        await self._until(lambda: self._replicas >= _PEAK_REPLICAS, "more replicas")
        load_error = await self._hold()
        if survive:
            await self._until(lambda: self._page.stranded == 0, "the reserve for a lost site")
        await self._end("peak", load_error)
        for kind, names in (("access", DISTANCES), ("site", SITES)):
            self._outcome.agent_mib[kind] = max(map(self._stack.resident_mib, names))

    async def _lose_site(self) -> str:
        async def hold() -> None:
            # Waiting for a steady split would dilute the origin's share. The next phase does that.
            await asyncio.sleep(self._pace.hold)
            await self._until(lambda: self._avoids(site) and self._off_origin(), "other replicas")

        site = self._busiest(*DISTANCES)
        self._say(f"At the peak, everything at {site} is killed: agent, balancer and replicas.")
        self._stack.kill(site)
        await self._outage(LOSS_AT_PEAK, site, hold)
        return site

    async def _fall(self) -> None:
        self._say("The load falls again.")
        self._load.multiplier = 1
        await self._until(lambda: self._replicas < _PEAK_REPLICAS, "fewer replicas")
        await self._end("fall", load_error=await self._hold())
        self._outcome.balancer_errors = self._stack.balancer_errors()

    async def _lose_balancer(self, lost: str) -> None:
        site = self._busiest(BARE)
        self._say(f"The balancer at {site} dies, while its agent lives.")
        self._stack.kill_balancer(site)
        await self._outage("balancer killed", site, self._hold)
        self._stack.mend_balancer(site)
        await self._recovery(lost)

    async def _lose_link(self, lost: str) -> None:
        for node in DISTANCES:
            site = self._busiest(node)
            self._say(f"The proxy at {node} alone loses {site}.")
            await self._stack.connect(node, site, reachable=False)
            await self._outage(f"{node} loses a site", site, self._hold, node)
            await self._stack.connect(node, site, reachable=True)
            await self._recovery(lost)

    async def _lose_control(self) -> None:
        self._say("The controller and the broker are killed.")
        self._stack.kill("controller")
        # Shares can be measured only against a split whose confirmation has come through.
        await self._until(lambda: all(self._splits()), "the last confirmations")
        self._stack.kill("broker")
        await asyncio.sleep(self._pace.hold)
        await self._end("controller and broker killed")

        site = self._busiest(BARE)
        self._say(f"With neither of them there, everything at {site} is killed.")
        self._stack.kill(site)
        await self._outage("then a site killed", site, lambda: asyncio.sleep(self._pace.hold))

    async def _outage(
        self, name: str, site: str, hold: Callable[[], Awaitable[float | None]], node: str = BARE
    ) -> None:
        """Sees the loss of `site` through, from the health check at `node` that finds it."""
        api = self._stack.haproxy(node)
        async with asyncio.timeout(PATIENCE):
            while all(each.servers[site].usable for each in (await api.read())[1].values()):
                await asyncio.sleep(0.05)
        found = time.monotonic()
        phase = await self._end(name, load_error=await hold())
        if node == BARE:
            phase.failed_for = max([r.sent - found for r in phase.requests if not r.site] + [0])
        # Until the health check, the requests for a lost site are not where the split has them.
        phase.share_error = None

    async def _recovery(self, lost: str) -> None:
        """Waits for all the sites but the one that is `lost` for good."""
        await self._until(lambda: self._watch.down() == {lost} and self._off_origin(), "recovery")
        began = time.monotonic()
        await self._until(lambda: bool(self._steady(began)), "a steady split")
        earlier = self._outcome.phases.pop("recoveries", Phase([], 0))
        phase = await self._end("recoveries")
        phase.requests += earlier.requests
        phase.share_error = None

    def _busiest(self, *nodes: str) -> str:
        recent = Counter(r.site for r in self._load.requests[-100:] if r.node in nodes)
        return max(SITES, key=lambda site: recent[site])

    @property
    def _replicas(self) -> int:
        return sum(self._watch.ready.values())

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
