"""One node's part in one name: written, queried, and put back on failure."""

import asyncio
import math
import time
from contextlib import suppress
from ipaddress import ip_network

from controller.agents.access.addresses import Socket
from controller.agents.access.dns_settings import DnsSettings, SteeredName, Subnet
from controller.agents.access.failover import Route, Shares
from controller.agents.access.proxies.dns import records
from controller.agents.access.proxies.dns.powerdns import RecordSet, WrongAnswer, ZoneApi, query
from controller.errors import OperationError

_RECHECK = 1.0
"""Seconds between queries while nothing changes, and between tries while PowerDNS is away."""
_RETRY = 30.0
"""Seconds before a record that was put back is tried again, since clients may notice each try."""
_ROUNDING = 1.0
"""A resolver counts a TTL down in whole seconds, so a client may keep an answer a second longer."""
_STRANGER = ip_network("240.0.0.0/24")
"""No client has this reserved network, so its query takes the longest way through the records."""


class _Undone(OperationError):
    """A record gave wrong answers, and the old one was put back."""


class NodeRecords:
    def __init__(
        self, label: str, steered: SteeredName, settings: DnsSettings, api: ZoneApi
    ) -> None:
        self._label, self._sites, self._settings, self._api = label, steered.sites, settings, api
        self._name, self._nodes = steered.name, f"_nodes.{steered.name}"
        self._own = f"{label}.{self._nodes}"
        self._relative = steered.name.removesuffix(f".{settings.zone}")
        self._serving: Shares | None = None
        self.unreachable: set[str] = set()
        """The addresses that PowerDNS finds down, and so leaves out."""
        self._doubted: set[str] = set()
        self.problems: list[str] = []
        self.settled_at = math.inf
        """From then on, no resolver that honours the TTL holds an answer of an earlier record."""
        self._version, self._client = "", _STRANGER
        self._check_at = 0.0
        self._failure = "", 0.0, ""
        self._ttl_given = False
        self._ttl = 0
        """The longest that a server may have given since they last all agreed."""
        self._expiry = 0.0
        """Of the last answer that has been given so far."""

    async def serving(self) -> Shares:
        """Until a route has been applied, what the node's record says."""
        if self._serving is None:
            own = (await self._api.read(self._own)).get("LUA")
            self._serving = records.shares_in(min(own.records), self._sites) if own else {}
        return self._serving

    async def install(self, route: Route, withheld: set[str]) -> None:
        """Returns once the first server answers by `route`. Cheap when it already does."""
        record, version = records.node_record(
            self._label, self._sites, withheld, route, self._settings.port
        )
        failed, retry_at, reason = self._failure
        if failed == version and time.monotonic() < retry_at:
            raise OperationError(reason)
        try:
            if version == self._version:
                if time.monotonic() < self._check_at:
                    return
                with suppress(WrongAnswer):  # Someone has changed the records: write them again.
                    return await self._check()
            self._version, self.settled_at = "", math.inf
            await self._change(record, version)
            self._version, self._serving = version, route.shares
            await self._check()
        except OperationError as error:
            pause = _RETRY if isinstance(error, _Undone) else _RECHECK
            self._failure = version, time.monotonic() + pause, str(error)
            # What PowerDNS said can no longer be renewed, and must not keep a site down.
            self.unreachable = set()
            raise

    async def keep(self) -> None:
        """With no route the record stays, but PowerDNS must still be heard to find a site up."""
        self.unreachable = set()
        if self._version:
            await self._check()

    async def _change(self, record: str, version: str) -> None:
        entry, nodes, own = [await self._api.read(n) for n in (self._name, self._nodes, self._own)]
        before = {
            self._name: entry.get("LUA"),
            self._nodes: nodes.get("LUA"),
            self._own: own.get("LUA"),
        }
        calls, found = frozenset(records.entry_records(self._relative)), entry.get("LUA")
        if entry.keys() & {"A", "AAAA", "TXT", "CNAME", "ALIAS"} or (
            found and not all(f"_nodes.{self._relative}" in text for text in found.records)
        ):
            raise OperationError(
                f"{self._name} has records that no agent wrote: steer a new name, "
                "and make this one a CNAME of it"
            )
        claims = await self._claims(nodes.get("LUA"))
        if not (client := records.client_of(self._label, claims)):
            raise OperationError(f"other nodes have every address of dns.networks in {self._name}")
        # The nodes share the TTL. Were each to insist on its own, they would never stop writing.
        ttl = found.ttl if found and self._ttl_given else int(self._settings.ttl)
        wanted = {
            self._name: RecordSet(ttl, calls),
            self._nodes: _included(records.nodes_record(self._relative, claims)),
            self._own: _included(record),
        }
        changes = {name: new for name, new in wanted.items() if new != before[name]}
        self._client, self._ttl = client, max(self._ttl, found.ttl if found else 0)
        if changes:
            # A change that could not be checked is not made.
            with suppress(WrongAnswer):
                await self._state(self._settings.servers[0], version)
            await self._api.write(changes)
        try:
            await self._verify(version)
            if self._nodes in changes:
                await self._ask(self._settings.servers[0], "TXT", _STRANGER)
        except BaseException as error:  # Cancellation too must leave no unchecked record behind.
            if changes:
                await self._restore({name: before[name] for name in changes}, wanted, error)
            raise
        self._ttl_given = True

    async def _restore(
        self, old: dict[str, RecordSet | None], written: dict[str, RecordSet], cause: BaseException
    ) -> None:
        try:
            # Another node has joined meanwhile. It relies on the shared records, and may have
            # left this one out of them, which the next try mends.
            raced = (await self._api.read(self._nodes)).get("LUA") != written[self._nodes]
            await self._api.write({n: old[n] for n in old if n == self._own or not raced})
        except OperationError as error:
            if isinstance(cause, OperationError):
                raise OperationError(
                    f"{cause}, and the old records are not back: {error}"
                ) from None
        else:
            if isinstance(cause, WrongAnswer) and not raced:
                raise _Undone(f"{cause}; the old records are back") from None

    async def _claims(self, found: RecordSet | None) -> records.Claims:
        """This node's networks, and those of the other nodes that still have a record."""
        try:
            claims = records.claims_in(min(found.records)) if found else {}
        except ValueError as error:
            raise OperationError(f"{self._nodes} is damaged, so delete it: {error}") from None
        mine = dict.fromkeys(self._settings.networks, self._label)
        if mine == {net: label for net, label in claims.items() if label == self._label}:
            return claims
        labels = set(claims.values()) - {self._label}
        present = {label for label in labels if await self._api.read(f"{label}.{self._nodes}")}
        others = {net: label for net, label in claims.items() if label in present}
        for net in others.keys() & mine.keys():
            raise OperationError(f"{net} already belongs to {others[net]}.{self._nodes}")
        return others | mine

    async def _verify(self, version: str) -> None:
        """The API takes broken Lua without complaint."""
        server = self._settings.servers[0]
        await self._state(server, version)
        known = {ip for ips in self._sites.values() for ip in ips}
        for kind in sorted({"AAAA" if ":" in ip else "A" for ip in known}):
            _, given = await self._ask(server, kind, self._client)
            if not known.issuperset(given):
                raise WrongAnswer(f"{server} answers {given[0]} for {self._name}, which is no site")

    async def _check(self) -> None:
        """The TTL counts from when every server answers by the record."""
        self._check_at = time.monotonic() + _RECHECK
        first, *others = await asyncio.gather(
            *(self._state(server, self._version) for server in self._settings.servers),
            return_exceptions=True,
        )
        if isinstance(first, BaseException):
            raise first
        ttl, down = first
        # PowerDNS also calls an address down until its first check, so once is not enough.
        self.unreachable, self._doubted = down & self._doubted, down
        self.problems = [str(other) for other in others if isinstance(other, BaseException)]
        now = time.monotonic()
        if self.problems:
            self.settled_at, self._ttl = math.inf, max(self._ttl, ttl)
        else:
            # Answers that were given under a longer TTL outlast the change that shortened it.
            self._expiry = max(self._expiry, now + max(self._ttl, ttl) + _ROUNDING)
            self._ttl = ttl
            if self.settled_at == math.inf:
                self.settled_at = self._expiry
        if ttl != self._settings.ttl:
            self.problems.append(
                f"{self._name} has a TTL of {ttl}s: another node's dns.ttl differs"
            )

    async def _state(self, server: Socket, version: str) -> tuple[int, set[str]]:
        """The TTL, and the addresses that the server finds down."""
        ttl, texts = await self._ask(server, "TXT", self._client)
        running, *down = texts[0].split(" ")
        if running != version:
            raise WrongAnswer(f"{server} does not answer for {self._name} by the latest record")
        return ttl, set(down)

    async def _ask(self, server: Socket, kind: str, client: Subnet) -> tuple[int, list[str]]:
        return await query(server, self._name, kind, client, self._settings.timeout)


def _included(record: str) -> RecordSet:
    """It is never given out, so its TTL means nothing to a resolver."""
    return RecordSet(60, frozenset([record]))
