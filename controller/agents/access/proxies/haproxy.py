"""Routes as the weights of HAProxy's servers, set while it runs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import takewhile
from typing import NamedTuple

from controller.agents.access.failover import Health, Pool, Route
from controller.agents.access.haproxy_api import Backend, RuntimeApi, Server
from controller.agents.access.proxies.base import Observation
from controller.agents.access.settings import HaproxySettings
from controller.agents.access.weights import normalised, weights
from controller.base.names import ORIGIN
from controller.errors import OperationError

MAX_WEIGHT = 256
_FOLLOWS_WEIGHTS = ("", "roundrobin")
"""A socket at `level user` does not show the method."""

Weights = dict[str, int]


class _Backup(NamedTuple):
    key: str
    site: str
    server: Server


class Haproxy:
    def __init__(self, socket: str, settings: HaproxySettings) -> None:
        self._api, self._settings = RuntimeApi(socket, settings.unmanaged), settings
        self._boot: str | None = None
        self._backends: dict[str, Backend] = {}
        self._sticky: list[str] = []
        self._steered: set[str] = set()
        """The backends that have ever had a route."""

    async def follow(self) -> None:
        """HAProxy checks the servers itself."""

    async def observe(self) -> Observation:
        boot, self._backends = await self._api.read()
        if boot != self._boot:
            self._sticky, self._boot = await self._api.sticky_tables(), boot
        observed = Observation()
        for name, backend in self._backends.items():
            if backend.servers:
                observed.pools[_label(name)] = self._pool(name, backend)
                observed.problems[_label(name)] = list(problems(name, backend))
        for table in self._sticky:
            observed.problems.setdefault(_label(table), []).append(
                f"stick table {table} makes sessions sticky: its clients ignore the weights"
            )
        return observed

    async def apply(self, routes: Mapping[str, Route]) -> None:
        self._steered |= {name for name in self._backends if _label(name) in routes}
        targets = self._configured_backups()
        for name, backend, route in self._routed(routes):
            targets[name] |= self._weights(backend, route) | self._backup_weights(backend, route)
        await self._set(targets)

    async def leave(self, routes: Mapping[str, Route]) -> None:
        """Gives a weight of 1 to a second site where one alone has any, and there is no backup.

        HAProxy then fails over by itself. Only the backups get their configured weights again,
        because the controller may have removed the replicas that the others point at.
        """
        await self.observe()
        targets = self._configured_backups()
        for name, backend, route in self._routed(routes):
            pool = self._pool(name, backend)
            if pool.has_backup or [pool.health[site] for site in pool.serving] != ["up"]:
                continue
            # The origin always serves. Any other must be one that the proxy's config would use.
            checked = [site for site in pool.configured if pool.health[site] == "up"]
            sure = pool.usable & {ORIGIN, *checked} - pool.serving.keys()
            if site := next((s for s in (*route.standby, *checked) if s in sure), None):
                members = self._sites(backend)[site]
                targets[name][next(key for key in members if members[key].usable)] = 1
        await self._set(targets)

    def site_of(self, content: str, address: str) -> str | None:
        for name, backend in self._backends.items():
            if self._settings.content_of(name) == content:
                for key, server in backend.servers.items():
                    if server.address == address:
                        return self._settings.site_of(key, server.repeats)
        return None

    def _routed(self, routes: Mapping[str, Route]) -> Iterator[tuple[str, Backend, Route]]:
        for name, backend in self._backends.items():
            if (route := routes.get(_label(name))) and route.shares:
                yield name, backend, route

    def _sites(self, backend: Backend) -> dict[str, dict[str, Server]]:
        """The servers that can be given a site's share."""
        sites: dict[str, dict[str, Server]] = {}
        for key, server in backend.servers.items():
            if not server.backup:
                sites.setdefault(self._settings.site_of(key), {})[key] = server
        # A weight of 0 in the config takes a server out of its site, unless all there have it.
        return {
            site: {key: server for key, server in members.items() if server.configured} or members
            for site, members in sites.items()
        }

    def _backups(self, backend: Backend) -> list[_Backup]:
        """In HAProxy's order, with those that only the agent has given a weight of 0."""
        return [
            _Backup(key, self._settings.site_of(key, server.repeats), server)
            for key, server in backend.servers.items()
            if server.backup and (server.configured if server.repeats else server.weight)
        ]

    def _pool(self, name: str, backend: Backend) -> Pool:
        sites = self._sites(backend)
        health = {site: _health(*members.values()) for site, members in sites.items()}
        # HAProxy turns to its first usable backup once no other server is usable and has a weight.
        backups = self._backups(backend)
        first = min(backups, key=lambda backup: not backup.server.usable, default=None)
        origin_is_backup = False
        if first and first.site == ORIGIN:
            origin_is_backup = health.get(ORIGIN, "down") == "down"
            if origin_is_backup:
                health[ORIGIN] = _health(first.server)

        def summed(field: str) -> dict[str, float]:
            return normalised(
                {
                    site: sum(getattr(s, field) for s in members.values() if s.usable)
                    for site, members in sites.items()
                }
            )

        return Pool(
            self._settings.content_of(name),
            health,
            serving=summed("weight"),
            configured=summed("configured"),
            has_backup=bool(first and first.server.usable),
            origin_is_backup=origin_is_backup,
        )

    def _weights(self, backend: Backend, route: Route) -> Weights:
        sites = self._sites(backend)
        shares: dict[str, float] = {}
        for site, share in route.shares.items():
            members = sites.get(site, {})
            ratio = normalised({key: s.configured or 1 for key, s in members.items() if s.usable})
            shares |= {key: share * part for key, part in ratio.items()}
        zeros = {key: 0 for key, server in backend.servers.items() if not server.backup}
        # With no active server in the route, the origin is a backup, and takes over.
        return zeros | (weights(shares, MAX_WEIGHT) if shares else {})

    def _configured_backups(self) -> defaultdict[str, Weights]:
        """By backend, the weights in HAProxy's config of the backups that the agent may change."""
        targets: defaultdict[str, Weights] = defaultdict(dict)
        for name in self._steered & self._backends.keys():
            servers = self._backends[name].servers
            targets[name] = {key: s.configured for key, s in servers.items() if s.repeats}
        return targets

    def _backup_weights(self, backend: Backend, route: Route) -> Weights:
        """Passes over the sites without a replica that come before the first standby site.

        The weights outlive the agent, and such a site may be given replicas later. So this is done
        only where the standby sites have room, and the origin is the backup that they lead up to.
        """
        sites = list(takewhile(lambda b: b.server.repeats, self._backups(backend)))
        order = [backup.site for backup in sites if backup.server.usable]
        ahead = list(takewhile(lambda site: site not in route.standby, order))
        if not route.has_reserve or ORIGIN in ahead or ORIGIN not in order[len(ahead) + 1 :]:
            return {}
        return {b.key: 0 for b in sites if b.site in ahead and b.site not in route.shares}

    async def _set(self, targets: Mapping[str, Weights]) -> None:
        """Returns once HAProxy shows these weights, by backend."""
        if not (changes := _differences(targets, self._backends)):
            return
        # A backend's weights come down only once those that go up have been seen to, so they are
        # never all zero, even if HAProxy refuses some or reloads half-way.
        said = await self._api.run(str(change) for change in changes if change.up)
        changes = _differences(targets, (await self._api.read())[1])
        behind = {change.backend for change in changes if change.up}
        said += await self._api.run(str(c) for c in changes if c.backend not in behind)
        if changes := _differences(targets, (await self._api.read())[1]):
            reason = said.strip().partition("\n")[0] or "it changed meanwhile"
            if reason.startswith("Permission denied"):
                reason = "its stats socket needs `level admin`"
            raise OperationError(f"HAProxy did not take `{changes[0]}`: {reason}")


def _label(backend: str) -> str:
    return f"backend {backend}"


def _health(*servers: Server) -> Health:
    if any(server.status.startswith("UP") for server in servers):
        return "up"
    return "unchecked" if any(server.usable for server in servers) else "down"


def problems(name: str, backend: Backend) -> Iterator[str]:
    if len(backend.servers) > 1:
        if backend.cookie:
            yield f"backend {name} has sticky sessions: clients with its cookie ignore the weights"
        if backend.algorithm not in _FOLLOWS_WEIGHTS:
            method = "random" if backend.algorithm == "unknown" else backend.algorithm
            yield f"backend {name}: `balance {method}` may not follow the weights; use roundrobin"
    for key, server in backend.servers.items():
        # A 4xx is a wrong health check far more often than a site that has failed.
        if not server.usable and server.check.startswith("L7STS 4"):
            yield f"backend {name}: the health check of {key} answers {server.check[6:]}"


@dataclass(frozen=True)
class _Change:
    """Its names come from HAProxy, never from a message, so they need no escaping."""

    backend: str
    server: str
    weight: int
    up: bool

    def __str__(self) -> str:
        return f"set weight {self.backend}/{self.server} {self.weight}"


def _differences(targets: Mapping[str, Weights], backends: Mapping[str, Backend]) -> list[_Change]:
    changes = []
    for name, target in targets.items():
        servers = backends.get(name, Backend()).servers
        for key, weight in target.items():
            if weight != (current := servers[key].weight if key in servers else -1):
                changes.append(_Change(name, key, weight, up=weight > current))
    return changes
