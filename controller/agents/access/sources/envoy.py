"""The statistics of Envoy's clusters as demand."""

import secrets
import time
from collections import Counter

from controller.agents.access.addresses import Socket
from controller.agents.access.envoy_api import AdminApi
from controller.agents.access.envoy_settings import EnvoySettings
from controller.errors import OperationError
from controller.protocol.messages import Counters

_SENT, _RETRIES, _BYTES = "upstream_rq_total", "upstream_rq_retry", "upstream_cx_rx_bytes_total"
_NOT_SENT = (
    "upstream_cx_none_healthy",
    "upstream_rq_pending_failure_eject",
    "upstream_rq_pending_overflow",
    "upstream_rq_active_overflow",
    "upstream_rq_cancelled",
)
"""Tries that found no endpoint, could not connect, met a circuit breaker or were given up. Without
them, demand would seem to fall in an outage or an overload."""


class EnvoyCounter:
    def __init__(self, settings: EnvoySettings) -> None:
        self._api, self._settings = AdminApi(settings), settings
        self._last: dict[tuple[str, str], int] = {}
        self._start_again()

    def _start_again(self) -> None:
        self._boot = secrets.token_hex(6)
        self._requests: Counter[str] = Counter()
        self._by_site: dict[str, Counter[str]] = {
            name: Counter() for name in self._settings.contents
        }
        self._by_host: dict[tuple[str, Socket], int] = {}

    async def follow(self) -> None:
        """Envoy keeps the counts itself."""

    async def count(self) -> Counters:
        stats = await self._api.stats(_SENT, _RETRIES, _BYTES, *_NOT_SENT)
        hosts, now = await self._api.hosts(), time.time()
        for cluster, values in stats.items():
            if not isinstance(values.get(_SENT), int):
                raise OperationError(f"Envoy has no statistic cluster.{cluster}.{_SENT}")
        counts = Counter(
            {
                (cluster, name): value
                for cluster, values in stats.items()
                for name, value in values.items()
                if isinstance(value, int)
            }
        )
        if any(counts[key] < last for key, last in self._last.items()):
            self._start_again()  # A restart, or a cluster that was made anew.
        self._last = counts

        requests: Counter[str] = Counter()
        sizes: Counter[str] = Counter()
        for cluster, content in self._settings.content_by_cluster.items():
            tries = sum(counts[cluster, name] for name in (_SENT, *_NOT_SENT))
            # A retry is counted a moment before its try, which must not lower the count.
            self._requests[cluster] = max(
                self._requests[cluster], tries - counts[cluster, _RETRIES]
            )
            requests[content] += self._requests[cluster]
            sizes[content] += counts[cluster, _BYTES]
            sites = self._settings.sites_by_endpoint(content)
            for host in hosts.get(cluster, []):
                if site := sites.get(host.socket):
                    self._by_site[content][site] += self._gain(cluster, host.socket, host.requests)
        return Counters(
            boot=self._boot,
            time=now,
            requests=dict(requests),
            by_site={content: dict(sites) for content, sites in self._by_site.items() if sites},
            bytes=dict(sizes),
        )

    def _gain(self, cluster: str, socket: Socket, count: int) -> int:
        """A host counts from zero again when a change of its endpoint makes Envoy replace it."""
        last, self._by_host[cluster, socket] = self._by_host.get((cluster, socket), 0), count
        return count - last if count >= last else count
