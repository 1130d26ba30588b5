"""Which of HAProxy's backends can be steered, and as which contents and sites."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count

from controller.agents.access.haproxy_api import Backend, Server
from controller.agents.access.proxies.haproxy import problems
from controller.agents.access.weights import normalised
from controller.base.names import ORIGIN, is_name

_HASHES = ("source", "uri", "url_param", "hdr", "rdp-cookie", "hash")


@dataclass
class Survey:
    splits: dict[str, dict[str, float]] = field(default_factory=dict)
    """By content, the shares that the weights give now."""
    addresses: dict[str, set[str]] = field(default_factory=dict)
    """By site."""
    backends: dict[str, str] = field(default_factory=dict)
    """The content of each backend that is not named after it."""
    servers: dict[str, str] = field(default_factory=dict)
    """The site of each server that is not named after it."""
    unmanaged: dict[str, str] = field(default_factory=dict)
    """Why each of the other backends is left alone."""
    warnings: list[str] = field(default_factory=list)


def survey(backends: Mapping[str, Backend], sticky_tables: Collection[str]) -> Survey:
    found = Survey(unmanaged={name: why for name, b in backends.items() if (why := _obstacle(b))})
    managed = {name: backend for name, backend in backends.items() if name not in found.unmanaged}
    contents = _valid_names(managed)
    sites = _valid_names(
        key for each in managed.values() for key, s in each.servers.items() if not s.backup
    )
    for name, backend in managed.items():
        serving = {sites[key]: server for key, server in _serving(backend).items()}
        found.splits[contents[name]] = normalised({site: s.weight for site, s in serving.items()})
        for site, server in serving.items():
            if site != ORIGIN:
                found.addresses.setdefault(site, set()).add(server.address)
        at = {server.address: site for site, server in serving.items() if server.address}
        for key, server in backend.servers.items():
            if server.backup:
                sites.setdefault(key, at.get(server.address, ORIGIN))
        found.warnings += [*problems(name, backend), *_cautions(name, backend)]
    found.warnings += [
        f"stick table {table} makes sessions sticky: its clients ignore the weights"
        for table in sticky_tables
        if table not in found.unmanaged
    ]
    found.backends = {name: content for name, content in contents.items() if name != content}
    found.servers = {name: site for name, site in sites.items() if name != site}
    return found


def _serving(backend: Backend) -> dict[str, Server]:
    """With those that are down, since HAProxy uses them again when they return."""
    return {
        key: server
        for key, server in backend.servers.items()
        if server.weight and not server.backup
    }


def _obstacle(backend: Backend) -> str | None:
    """Why steering would do nothing, or would do harm even with the same shares."""
    if len(_serving(backend)) < 2:
        return "it has fewer than two servers to choose from"
    if backend.algorithm == "static-rr":
        return "`balance static-rr` refuses new weights; use roundrobin"
    if backend.algorithm in _HASHES:
        return (
            f"`balance {backend.algorithm}` hashes requests, so new weights are refused or send "
            "them to caches that are cold for them; use roundrobin"
        )
    if any(server.has_agent_check for server in backend.servers.values()):
        return "its `agent-check` may set weights too"
    return None


def _cautions(name: str, backend: Backend) -> Iterator[str]:
    serving = _serving(backend)
    if backend.mode == "tcp":
        yield f"backend {name} has `mode tcp`: connections are counted and steered, not requests"
    if unchecked := [key for key, server in serving.items() if server.status == "no check"]:
        yield f"backend {name} has no health check for {', '.join(unchecked)}: nothing fails over"
    if down := [key for key, server in serving.items() if not server.usable]:
        yield f"backend {name} cannot use {', '.join(down)} now: its pinned split waits for that"
    if not any(server.backup for server in backend.servers.values()):
        yield f"backend {name} has no backup: add one before any cache loses its whole share"
    if len(serving) > 2:
        yield f"backend {name} needs its capacity measured: a dead cache's share goes to one other"
    if idle := [key for key, s in backend.servers.items() if not (s.weight or s.backup)]:
        yield f"backend {name} gives no weight to {', '.join(idle)}: not taken for a cache"


def _valid_names(names: Iterable[str]) -> dict[str, str]:
    """HAProxy allows names that a config does not, such as `-a`."""
    given = {name: name for name in names}
    for name in [name for name in given if not is_name(name)]:
        stem = "_" + re.sub(r"[^\w.:-]", "_", name)[:120]
        choices = (f"{stem}-{number}" if number > 1 else stem for number in count(1))
        given[name] = next(choice for choice in choices if choice not in given.values())
    return given
