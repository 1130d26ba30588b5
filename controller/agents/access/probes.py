"""Health checks by the agent, for a proxy that makes none: of each IP address behind each name."""

import asyncio
import re
import socket
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass

from controller.agents import http
from controller.agents.access.failover import Health
from controller.agents.access.probe_settings import ProbeSettings
from controller.base.names import ORIGIN
from controller.errors import OperationError

_RESOLVE_PERIOD = 30.0
_HOST_AND_PORT = re.compile(r"\[?(.+?)\]?(?::(\d+))?")


@dataclass
class Endpoint:
    address: str
    """`IP:PORT` or `unix:PATH`. While a name cannot be resolved, the name."""
    health: Health = "unchecked"
    failures: int = 0
    problem: str = ""
    resolved: bool = True


class Prober:
    """Watches one configured address."""

    def __init__(self, address: str, settings: ProbeSettings) -> None:
        self._address, self._settings = address, settings
        self._resolve_at = 0.0
        self.endpoints = [Endpoint(address, resolved=address.startswith("unix:"))]
        self.seen = {address}
        """Every address that it has had, since a log may still name one."""

    async def probe(self) -> None:
        if time.monotonic() >= self._resolve_at and not self._address.startswith("unix:"):
            await self._resolve()
        await asyncio.gather(*(self._probe(each) for each in self.endpoints if each.resolved))

    async def _resolve(self) -> None:
        """A name that no longer resolves keeps its addresses, as it would in the proxy."""
        self._resolve_at = time.monotonic() + _RESOLVE_PERIOD
        host, port = _host_and_port(self._address)
        if host.endswith(".invalid"):  # RFC 6761 asks that these are never looked up.
            return
        with suppress(OSError, UnicodeError, OverflowError):
            async with asyncio.timeout(self._settings.timeout):
                found = await asyncio.get_running_loop().getaddrinfo(
                    host, None, type=socket.SOCK_STREAM
                )
            ips = {str(entry[4][0]) for entry in found}
            addresses = sorted(f"[{ip}]:{port}" if ":" in ip else f"{ip}:{port}" for ip in ips)
            known = {each.address: each for each in self.endpoints if each.resolved}
            self.endpoints = [known.get(address) or Endpoint(address) for address in addresses]
            self.seen.update(addresses)

    async def _probe(self, endpoint: Endpoint) -> None:
        try:
            await self._ask(endpoint.address)
        except (OSError, OverflowError, OperationError) as error:
            endpoint.failures += 1
            if endpoint.health == "up":
                conclusive = endpoint.failures >= self._settings.failures
            else:
                # Nobody asked for a probe that has no path. If one has never got through, a
                # firewall or the agent's sandbox may be what stops it, and not the proxy.
                conclusive = bool(self._settings.path) or isinstance(error, ConnectionRefusedError)
            if conclusive:
                endpoint.health = "down"
                endpoint.problem = str(error) if isinstance(error, _WrongPath) else ""
        else:
            endpoint.health, endpoint.failures, endpoint.problem = "up", 0, ""

    async def _ask(self, address: str) -> None:
        settings = self._settings
        if settings.path and not address.startswith("unix:"):
            host = settings.host or self._address
            status, _ = await http.get(f"http://{address}{settings.path}", settings.timeout, host)
            if status >= 400:
                kind = _WrongPath if status < 500 else OperationError
                raise kind(f"{settings.path} answers {status}")
            return
        async with asyncio.timeout(settings.timeout):
            if address.startswith("unix:"):
                _, writer = await asyncio.open_unix_connection(address.removeprefix("unix:"))
            else:
                _, writer = await asyncio.open_connection(*_host_and_port(address))
        writer.close()


class Probers:
    """One prober for an address, however many contents have it."""

    def __init__(self, settings: ProbeSettings) -> None:
        self._settings = settings
        self._all: dict[tuple[str, bool], Prober] = {}
        self._probed = False

    def add(self, site: str, address: str) -> Prober:
        # The origin may not know the sites' health path.
        settings = self._settings.model_copy(update={"path": None} if site == ORIGIN else {})
        return self._all.setdefault((address, site == ORIGIN), Prober(address, settings))

    async def ready(self) -> None:
        """Returns once every address has been probed."""
        if not self._probed:
            await asyncio.gather(*(prober.probe() for prober in self._all.values()))
            self._probed = True

    async def follow(self) -> None:
        async def watch(prober: Prober) -> None:
            while True:
                await asyncio.sleep(self._settings.period)
                await prober.probe()

        await asyncio.gather(*map(watch, self._all.values()))


class _WrongPath(OperationError):
    """A 4xx is a wrong health check far more often than a site that has failed."""


def health_of(endpoints: Collection[Endpoint], serving: bool) -> Health:
    found = {endpoint.health for endpoint in endpoints}
    # A wrong health path keeps new traffic from a site, but takes none away.
    if serving and any(endpoint.problem for endpoint in endpoints):
        found.add("unchecked")
    return "up" if "up" in found else "unchecked" if "unchecked" in found else "down"


def problems_of(pool: str, endpoints: Mapping[str, Collection[Endpoint]]) -> list[str]:
    """`endpoints` are by site."""
    return [
        f"{pool}: the health check of {site}, {problem}"
        for site, each in endpoints.items()
        for problem in sorted({endpoint.problem for endpoint in each} - {""})
    ]


def _host_and_port(address: str) -> tuple[str, int]:
    match = _HOST_AND_PORT.fullmatch(address)
    assert match, "the pattern matches any text"
    return match[1], int(match[2] or 80)
