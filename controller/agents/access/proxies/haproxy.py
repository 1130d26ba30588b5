"""A split as the weights of HAProxy's servers, set while it runs."""

import logging
import time
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from controller.agents.access.haproxy_api import Backend, RuntimeApi
from controller.agents.access.proxies.weights import reachable, wanted, weights
from controller.agents.access.settings import HaproxySettings
from controller.base.logs import Throttled
from controller.base.names import ORIGIN
from controller.errors import OperationError
from controller.protocol.messages import SplitCommand

log = logging.getLogger(__name__)

MAX_WEIGHT = 256
_RECHECK = 2.0
"""Seconds between looks at the weights while neither the process nor the split changes."""
_FOLLOWS_WEIGHTS = ("", "roundrobin", "random")


class Haproxy:
    def __init__(self, socket: str, settings: HaproxySettings) -> None:
        self._api, self._settings = RuntimeApi(socket), settings
        self._warnings = Throttled(log, period=600)
        self._checked: tuple[str, SplitCommand | None] = "", None
        self._recheck_at = 0.0

    async def apply(self, command: SplitCommand) -> None:
        """Returns once HAProxy shows the weights of `command`. Cheap when it already did."""
        boot = await self._api.boot()
        if (boot, command) == self._checked and time.monotonic() < self._recheck_at:
            return
        boot, backends = await self._api.read()
        targets, stuck = self._targets(command, backends)
        if changes := _differences(targets, backends):
            if command == self._checked[1]:
                log.info("HAProxy has lost the weights of epoch %d; restoring them", command.epoch)
            # A backend's weights come down only once those that go up have been seen to, so
            # they are never all zero, even if HAProxy refuses some or reloads half-way.
            said = await self._set([change for change in changes if change.up])
            _, backends = await self._api.read()
            changes = _differences(targets, backends)
            behind = {change.backend for change in changes if change.up}
            said += await self._set([change for change in changes if change.backend not in behind])
            boot, backends = await self._api.read()
            if changes := _differences(targets, backends):
                reason = said.strip().partition("\n")[0] or "it changed meanwhile"
                if reason.startswith("Permission denied"):
                    reason = "its stats socket needs `level admin`"
                raise OperationError(f"HAProxy did not take `{changes[0]}`: {reason}")
        if stuck:
            raise OperationError(stuck[0])
        self._checked, self._recheck_at = (boot, command), time.monotonic() + _RECHECK

    def _targets(
        self, command: SplitCommand, backends: Mapping[str, Backend]
    ) -> tuple[dict[str, dict[str, int]], list[str]]:
        """Weights by backend and server, and why any other backend cannot follow its split."""
        targets, stuck, unserved = {}, [], set(command.split)
        for name, backend in backends.items():
            content = self._settings.backends.get(name, name)
            if content not in command.split:
                continue
            unserved.discard(content)
            shares = wanted(command.split[content])
            if target := self._weights(name, backend, shares):
                targets[name] = target
            else:
                stuck.append(
                    f"backend {name} keeps its weights: it has no server for {_listed(shares)}"
                )
        if unserved:
            self._warn("backend", f"HAProxy has no backend for {_listed(unserved)}")
        return targets, stuck

    def _weights(self, name: str, backend: Backend, shares: dict[str, float]) -> dict[str, int]:
        site_of = {s: self._settings.servers.get(s, s) for s in backend.weights | backend.backups}
        servers = Counter(site_of[server] for server in backend.weights)
        usable = reachable(shares, servers)
        if not usable:
            # HAProxy turns to a backup once no other server has a weight.
            takes_over = any(site_of[s] == ORIGIN and n for s, n in backend.backups.items())
            return dict.fromkeys(backend.weights, 0) if takes_over else {}
        if missing := shares.keys() - servers.keys():
            taker = "the origin takes" if ORIGIN in servers else "the other sites take"
            text = f"backend {name} has no active server for {_listed(missing)}; {taker} the share"
            self._warn("server", text)
        if backend.algorithm not in _FOLLOWS_WEIGHTS:
            text = f"backend {name}: `balance {backend.algorithm}` may not follow the weights"
            self._warn("balance", text)
        by_server = {
            server: usable[site] / servers[site]
            for server in backend.weights
            if (site := site_of[server]) in usable
        }
        return dict.fromkeys(backend.weights, 0) | weights(by_server, MAX_WEIGHT)

    async def _set(self, changes: "list[_Change]") -> str:
        return await self._api.run(map(str, changes))

    def _warn(self, kind: str, text: str) -> None:
        self._warnings.warning(kind, time.monotonic(), text)


@dataclass(frozen=True)
class _Change:
    """Its names come from HAProxy, never from a message, so they need no escaping."""

    backend: str
    server: str
    weight: int
    up: bool

    def __str__(self) -> str:
        return f"set weight {self.backend}/{self.server} {self.weight}"


def _differences(
    targets: Mapping[str, Mapping[str, int]], backends: Mapping[str, Backend]
) -> list[_Change]:
    return [
        _Change(name, server, weight, up=weight > current)
        for name, target in targets.items()
        for server, weight in target.items()
        if weight != (current := backends.get(name, Backend()).weights.get(server, -1))
    ]


def _listed(names: Collection[str]) -> str:
    return ", ".join(repr(name[:128]) for name in sorted(names)[:5]) + ", …" * (len(names) > 5)
