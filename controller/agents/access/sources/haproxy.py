"""The request counters of HAProxy's backends as demand."""

import time
from collections import Counter

from controller.agents.access.haproxy_api import RuntimeApi
from controller.agents.access.settings import HaproxySettings
from controller.protocol.messages import Counters


class HaproxyCounter:
    def __init__(self, socket: str, settings: HaproxySettings) -> None:
        self._api, self._settings = RuntimeApi(socket, settings.unmanaged), settings
        self._boot, self._total = "", 0
        self._highest: Counter[tuple[str, str, str]] = Counter()
        """By backend, site and server. A retry or a deleted server must not lower a count."""

    async def follow(self) -> None:
        """HAProxy keeps the counts itself."""

    async def count(self) -> Counters:
        boot, backends = await self._api.read()
        total = sum(backend.requests for backend in backends.values())
        if boot != self._boot or total < self._total:  # A reload, or `clear counters all`.
            self._highest.clear()
        self._boot, self._total = boot, total

        requests: Counter[str] = Counter()
        sizes: Counter[str] = Counter()
        for name, backend in backends.items():
            requests[self._settings.content_of(name)] += backend.requests
            sizes[self._settings.content_of(name)] += backend.response_bytes
            for key, server in backend.servers.items():
                counted = name, self._settings.site_of(key, server.repeats), key
                self._highest[counted] = max(self._highest[counted], server.requests)
        by_site: dict[str, dict[str, float]] = {}
        for (name, site, _), count in self._highest.items():
            sites = by_site.setdefault(self._settings.content_of(name), {})
            sites[site] = sites.get(site, 0) + count
        return Counters(
            boot=boot, time=time.time(), requests=dict(requests), by_site=by_site, bytes=dict(sizes)
        )
