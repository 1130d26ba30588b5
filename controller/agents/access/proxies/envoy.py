"""Routes as endpoint files for Envoy: shares as locality weights, fallbacks as priorities."""

import asyncio
import json
import os
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from controller.agents.access.addresses import Socket
from controller.agents.access.envoy_api import AdminApi, Host
from controller.agents.access.envoy_settings import EnvoySettings
from controller.agents.access.failover import Health, Pool, Route, listed
from controller.agents.access.proxies.base import Observation, apply_all
from controller.agents.access.weights import apportion, normalised
from controller.agents.proxy_file import version_of
from controller.base.atomic import replace_file
from controller.base.names import ORIGIN
from controller.errors import OperationError

_PARTS = 10_000
_LAST_PRIORITY = 128
_OVERPROVISIONING = 100_000
"""In percent. At Envoy's 140, a site that loses some endpoints loses part of its share, and a
priority that loses one of its sites spills into the next, which may be the origin."""
_RETRY = 3.0
"""Seconds before a file that Envoy did not load is tried again."""
_MERGE_WINDOW = 1.0
"""Envoy shows a new version at once, but by default its workers get new weights this much later."""
_VERSION, _REJECTED, _CHECKS = "version_text", "update_rejected", "health_check.attempt"


class Envoy:
    def __init__(self, settings: EnvoySettings) -> None:
        self._api, self._settings = AdminApi(settings), settings
        self._stats: dict[str, dict[str, int | str]] = {}
        self._settled_at = 0.0
        self._refused: dict[str, tuple[str, float, str]] = {}
        """By cluster: the version, when to try it again, and why it failed."""

    async def follow(self) -> None:
        """Envoy checks the endpoints itself."""

    async def observe(self) -> Observation:
        hosts = await self._api.hosts()
        self._stats = await self._api.stats(_VERSION, _REJECTED, _CHECKS)
        observed = Observation()
        for cluster, content in self._settings.content_by_cluster.items():
            problems = observed.problems[_label(cluster)] = []
            if cluster not in hosts:
                problems.append(f"Envoy has no cluster {cluster}")
                continue
            checked = _CHECKS in self._stats[cluster]
            observed.pools[_label(cluster)] = self._pool(content, hosts[cluster], checked)
            if not checked:
                problems.append(f"cluster {cluster} has no health_checks, so it cannot fail over")
            if fault := _why_not_replaceable(self._settings.file_of(cluster)):
                problems.append(f"cluster {cluster} cannot be steered: {fault}")
            if kept := [h for h in hosts[cluster] if h.health_status.pending_dynamic_removal]:
                problems.append(
                    f"cluster {cluster} still uses {listed([str(h.socket) for h in kept])}: "
                    "it needs ignore_health_on_host_removal"
                )
        return observed

    async def apply(self, routes: Mapping[str, Route]) -> float:
        changes = []
        for cluster, content in self._settings.content_by_cluster.items():
            if (route := routes.get(_label(cluster))) and route.shares:
                text, version = endpoints_file(cluster, self._settings.contents[content], route)
                changes.append(self._install(cluster, text.encode(), version))
        await apply_all(changes)
        return self._settled_at

    async def leave(self, routes: Mapping[str, Route]) -> None:
        """The files already hold every site, in the order to fail over to."""

    def site_of(self, content: str, address: str) -> str | None:
        sites = self._settings.sites_by_endpoint(content)
        return next((site for socket, site in sites.items() if str(socket) == address), None)

    def _pool(self, content: str, hosts: list[Host], checked: bool) -> Pool:
        by_socket = {host.socket: host for host in hosts}
        health: dict[str, Health] = {}
        weights: dict[int, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        for site, sockets in self._settings.contents[content].items():
            found = set()
            for host in map(by_socket.get, sockets):
                found.add(state := _health(host, checked and site != ORIGIN))
                if host and state != "down":
                    weights[host.priority][site] += host.weight
            health[site] = "up" if "up" in found else "down" if found == {"down"} else "unchecked"
        return Pool(content, health, normalised(weights[min(weights, default=0)]))

    async def _install(self, cluster: str, data: bytes, version: str) -> None:
        path = self._settings.file_of(cluster)
        refused, retry_at, reason = self._refused.get(cluster, ("", 0.0, ""))
        try:
            before = path.read_bytes()
            if before == data and self._stats[cluster].get(_VERSION) == version:
                return
            if refused != version or time.monotonic() >= retry_at:
                return await self._change(cluster, path, before, data, version)
        except (OSError, OperationError) as error:
            reason = f"{path}: {error.strerror if isinstance(error, OSError) else error}"
            self._refused[cluster] = version, time.monotonic() + _RETRY, reason
        raise OperationError(reason)

    async def _change(
        self, cluster: str, path: Path, before: bytes, data: bytes, version: str
    ) -> None:
        replace_file(path, data)  # Envoy notices a file that is moved into place, and no other.
        try:
            await self._await_version(cluster, version)
        except BaseException:  # Envoy's next start must find a file that it has loaded before.
            with suppress(OSError):
                replace_file(path, before)
            raise
        self._settled_at = time.monotonic() + _MERGE_WINDOW

    async def _await_version(self, cluster: str, version: str) -> None:
        deadline, pause = time.monotonic() + self._settings.timeout, 0.005
        while True:
            await asyncio.sleep(pause := min(2 * pause, 0.25))
            stats = (await self._api.stats(_VERSION, _REJECTED))[cluster]
            if stats.get(_VERSION) == version:
                return
            if stats.get(_REJECTED) != self._stats[cluster].get(_REJECTED):
                raise OperationError("Envoy rejected it, and says why in its log")
            if time.monotonic() > deadline:
                raise OperationError(
                    f"Envoy did not load it within {self._settings.timeout:g}s: does the "
                    f"eds_config of cluster {cluster} name this file, and may Envoy read it?"
                )


def endpoints_file(
    cluster: str, sites: Mapping[str, Sequence[Socket]], route: Route
) -> tuple[str, str]:
    """The text and its version. Every site is in it, so Envoy goes on checking and counting it."""
    weights = {site: n for site, n in apportion(route.shares, _PARTS).items() if n}
    standby = [*(site for site in route.shares if site not in weights), *route.standby]
    localities = []
    for site, sockets in sites.items():
        # Envoy rejects a weight of 0, and a gap between priorities.
        place = standby.index(site) if site in standby else len(standby)
        weight = weights.get(site, 1)
        localities.append(
            {
                "locality": {"zone": site},
                "priority": 0 if site in weights else min(1 + place, _LAST_PRIORITY),
                "load_balancing_weight": weight,
                "lb_endpoints": [_endpoint(site, at, weight / len(sockets)) for at in sockets],
            }
        )
    assignment = {
        "@type": "type.googleapis.com/envoy.config.endpoint.v3.ClusterLoadAssignment",
        "cluster_name": cluster,
        "policy": {"overprovisioning_factor": _OVERPROVISIONING},
        "endpoints": localities,
    }
    version = version_of(json.dumps(assignment))
    return json.dumps({"version_info": version, "resources": [assignment]}, indent=1), version


def _endpoint(site: str, socket: Socket, weight: float) -> dict[str, object]:
    return {
        "endpoint": {
            "address": {"socket_address": {"address": socket.ip, "port_value": socket.port}},
            # The origin may not know the sites' health path.
            "health_check_config": {"disable_active_health_check": site == ORIGIN},
        },
        # A cluster without locality_weighted_lb_config silently ignores the locality's weight.
        "load_balancing_weight": max(1, round(weight)),
    }


def _health(host: Host | None, checked: bool) -> Health:
    if host is None or host.health_status.pending_active_hc:
        return "unchecked"
    if host.health_status.failed_active_health_check or host.health_status.failed_outlier_check:
        return "down"
    return "up" if checked else "unchecked"


def _why_not_replaceable(path: Path) -> str | None:
    """Shadow mode is the time to learn of this, though nothing is written then."""
    if not os.access(path, os.R_OK):
        return f"{path} does not exist or cannot be read"
    return None if os.access(path.parent, os.W_OK) else f"the agent may not write to {path.parent}"


def _label(cluster: str) -> str:
    return f"cluster {cluster}"
