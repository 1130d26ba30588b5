"""Where a proxy sends its traffic, given the split and the health of the sites.

There is no I/O and no clock here. A site that is down has its share moved to the first of these
that has a usable site:

1. its `failover` shares
2. the first entry of `fallback`
3. the other sites of the split
4. the sites that serve now, and that the proxy finds up
5. the origin
6. the sites that serve now, or else did under the proxy's own config, or else any
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

from controller.agents.access.weights import normalised, wanted
from controller.base.names import ORIGIN
from controller.protocol.messages import SplitCommand

FIRST_HOLD, LONGEST_HOLD = 2.0, 128.0
"""Seconds that a site must stay up to get its share back. Each relapse doubles it."""
STABLE_AFTER = 300.0
"""A site that fails after this many seconds up has not relapsed."""
FORGET_AFTER = 3600.0
"""Seconds after which a site that has no server, and is no longer named, is taken as retired."""

Health = Literal["up", "down", "unchecked"]
Shares = dict[str, float]


@dataclass(frozen=True)
class Pool:
    """Servers that share the requests of one content, such as a backend or an upstream."""

    content: str
    health: Mapping[str, Health]
    """Of each site that has a server here, and of the origin."""
    serving: Mapping[str, float] = field(default_factory=dict)
    """The weight that each site has now."""
    configured: Mapping[str, float] = field(default_factory=dict)
    """The weight that each site has in the proxy's own config."""
    has_backup: bool = False
    """A server takes over when no other can."""
    origin_is_backup: bool = False
    """Then it takes all of the traffic or none."""

    @property
    def usable(self) -> set[str]:
        return {site for site, health in self.health.items() if health != "down"}


@dataclass(frozen=True)
class Route:
    shares: Shares
    """Empty when no server is usable. The proxy is then left as it is."""
    standby: tuple[str, ...] = ()
    """Usable sites without a share, best first, for a proxy that has backups of its own."""
    has_reserve: bool = False
    """By the controller's plan, the standby sites have room for the share of any one that fails."""


@dataclass
class RouteChoice:
    routes: dict[str, Route] = field(default_factory=dict)
    """By pool. One whose content is not in the split has none."""
    up: dict[str, list[str]] = field(default_factory=dict)
    down: dict[str, list[str]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    confirmed: bool = True
    """False if the controller must not take the split as applied, even once the routes are."""


@dataclass
class _Outage:
    hold: float = FIRST_HOLD
    up_since: float = math.inf


@dataclass
class NamedSites:
    """By pool, what the splits have named. It is worth keeping across a restart."""

    ever: dict[str, set[str]] = field(default_factory=dict)
    missing: dict[str, set[str]] = field(default_factory=dict)
    """Those without a server. They stay down after they have left the split, or the controller
    would send traffic to them again."""


class LocalFailover:
    """Remembers which sites have failed lately, and which the controller has named."""

    def __init__(self, named: NamedSites | None = None) -> None:
        self.named = named or NamedSites()
        self._outages: dict[tuple[str, str], _Outage] = {}
        self._needed_at: dict[tuple[str, str], float] = {}

    def decide(
        self, command: SplitCommand | None, pools: Mapping[str, Pool], now: float
    ) -> RouteChoice:
        decision = RouteChoice()
        for name, pool in pools.items():
            if command and pool.content in command.split:
                self._route(decision, name, pool, command, now)
        self._report(decision, pools)
        if command and (unserved := command.split.keys() - {p.content for p in pools.values()}):
            decision.problems.append(f"the proxy has no servers for the content {listed(unserved)}")
        return decision

    def _route(
        self, decision: RouteChoice, name: str, pool: Pool, command: SplitCommand, now: float
    ) -> None:
        asked = _Asked.of(command, pool.content)
        known = self.named.ever.setdefault(name, set())
        known |= asked.names & pool.health.keys()
        missing = self._missing(name, pool, asked, now)
        held = self._held(name, pool, asked.shares, now)
        shares = _kept_from_origin(asked, pool, known, missing) or _shares(asked, pool, held)
        spare = dict.fromkeys(site for site in (*asked.fallback, ORIGIN) if site not in shares)
        standby = tuple(filter(pool.usable.__contains__, spare))
        sheds = any(ORIGIN in parts for parts in asked.failover.values())
        has_reserve = shares.keys() == asked.shares.keys() and not sheds
        decision.routes[name] = Route(shares, standby, has_reserve)

        if lacking := missing | asked.shares.keys() - pool.health.keys():
            decision.problems.append(f"{name} has no server for {listed(lacking)}")
        if waiting := held & asked.shares.keys() - shares.keys():
            decision.problems.append(f"{name} waits for {listed(waiting)} to stay up")
        if not shares:
            decision.problems.append(f"{name} keeps its weights: none of its servers is usable")
            decision.confirmed = False
        elif unasked := shares.keys() - asked.names - {ORIGIN}:
            decision.problems.append(
                f"{name} sends its traffic to {listed(unasked)}, which the split does not name"
            )
            # A confirmation tells the controller that the replicas there can go.
            if not (asked.hears_health and asked.names & pool.health.keys()):
                decision.confirmed = False

    def _missing(self, name: str, pool: Pool, asked: "_Asked", now: float) -> set[str]:
        missing = self.named.missing.get(name, set()) | asked.names
        missing -= {ORIGIN, *pool.health}
        # While all goes to the origin, a missing site may be the very reason.
        needed = missing if asked.shares.keys() == {ORIGIN} else missing & asked.names
        self._needed_at.update({(name, site): now for site in needed})
        for site in list(missing):
            if now - self._needed_at.setdefault((name, site), now) > FORGET_AFTER:
                missing.remove(site)
                del self._needed_at[name, site]
        self.named.missing[name] = missing
        return missing

    def _held(self, name: str, pool: Pool, split: Collection[str], now: float) -> set[str]:
        """The sites that are usable again, but have not been so for long enough."""
        held = set()
        for site, health in pool.health.items():
            outage = self._outages.get((name, site))
            if health == "down":
                if outage and outage.up_since < math.inf:
                    self._outages[name, site] = _Outage(min(2 * outage.hold, LONGEST_HOLD))
                elif not outage and site in split:
                    self._outages[name, site] = _Outage()
            elif outage:
                outage.up_since = min(outage.up_since, now)
                if now - outage.up_since < outage.hold:
                    held.add(site)
                elif now - outage.up_since >= STABLE_AFTER:
                    del self._outages[name, site]
        return held

    def _report(self, decision: RouteChoice, pools: Mapping[str, Pool]) -> None:
        """A site is down for a content if none of its pools can use it."""
        by_content: dict[str, list[str]] = defaultdict(list)
        for name, pool in pools.items():
            by_content[pool.content].append(name)
        for content, names in by_content.items():
            group = [pools[name] for name in names]
            missing = (self.named.missing.get(name, ()) for name in names)
            sites = set[str]().union(*missing, *(pool.health for pool in group))
            if down := sites.difference(*(pool.usable for pool in group)):
                decision.down[content] = sorted(down)
            if up := {site for site in sites if any(p.health.get(site) == "up" for p in group)}:
                decision.up[content] = sorted(up)


@dataclass(frozen=True)
class _Asked:
    """What a command says of one content."""

    shares: Shares
    fallback: list[str]
    failover: Mapping[str, Shares]
    names: set[str]
    hears_health: bool
    """A controller that sends a fallback also reads `down` and `by_site`."""

    @classmethod
    def of(cls, command: SplitCommand, content: str) -> "_Asked":
        shares = wanted(command.split[content])
        fallback = (command.fallback or {}).get(content, [])
        divided = (command.failover or {}).get(content, {})
        failover = {site: normalised(parts) for site, parts in divided.items()}
        names = set(shares).union(fallback, *failover.values())
        return cls(shares, fallback, failover, names, command.fallback is not None)


def _shares(asked: _Asked, pool: Pool, held: set[str]) -> Shares:
    usable = pool.usable
    total: dict[str, float] = defaultdict(float)
    for site, share in asked.shares.items():
        for taker, part in _takers(site, asked, pool, usable, held).items():
            total[taker] += share * part
    if pool.origin_is_backup and len(total) > 1:
        total.pop(ORIGIN, None)
    return normalised(total)


def _takers(site: str, asked: _Asked, pool: Pool, usable: set[str], held: set[str]) -> Shares:
    """Who gets the share of `site`."""
    if site in usable and site not in held:
        return {site: 1.0}
    # A hold is only for choosing between sites. It never sends a request to the origin.
    steady = _substitutes(site, asked, pool, usable - held)
    if steady and ORIGIN not in steady:
        return steady
    if site in usable:
        return {site: 1.0}
    anywhere = {} if pool.has_backup else dict.fromkeys(pool.health, 1.0)
    return _substitutes(site, asked, pool, usable) or _first(
        usable, {ORIGIN: 1.0}, pool.serving, pool.configured, anywhere
    )


def _substitutes(site: str, asked: _Asked, pool: Pool, usable: set[str]) -> Shares:
    """Steps 1 to 4."""
    sites = usable - {ORIGIN}
    divided = asked.failover.get(site, {})
    # Shares that have lost all their sites were not meant to leave the origin with everything.
    if (divided.keys() & sites or divided.keys() == {ORIGIN}) and (left := _first(usable, divided)):
        return left
    # An unchecked site may have died. A controller that hears of it soon sends another split.
    serving = {
        other: weight
        for other, weight in pool.serving.items()
        if asked.hears_health or pool.health.get(other) == "up"
    }
    named = [*({other: 1.0} for other in asked.fallback), asked.shares]
    # What overflows to the origin is spread, since no one site has room for it.
    return _first(sites, *([asked.shares] if site == ORIGIN else []), *named, serving)


def _kept_from_origin(asked: _Asked, pool: Pool, known: set[str], missing: set[str]) -> Shares:
    """Caches that the controller has never named keep the traffic that it can place nowhere.

    It sends everything to the origin once it hears that its sites are down here. That must not
    empty caches that work.
    """
    lost = missing | pool.health.keys() - pool.usable - {ORIGIN}
    if asked.shares.keys() != {ORIGIN} or not lost:
        return {}
    up = {site for site, health in pool.health.items() if health == "up"}
    return _first(up - known - {ORIGIN}, pool.serving)


def _first(allowed: set[str], *choices: Mapping[str, float]) -> Shares:
    """The first choice that has an allowed site, divided among those."""
    for choice in choices:
        if shares := normalised({site: choice[site] for site in choice if site in allowed}):
            return shares
    return {}


def listed(names: Collection[str]) -> str:
    return ", ".join(repr(name[:128]) for name in sorted(names)[:5]) + ", …" * (len(names) > 5)
