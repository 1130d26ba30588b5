"""Demand from the counters in a Prometheus server."""

import asyncio
from collections.abc import AsyncIterator

from controller.base.durations import format_duration
from controller.base.names import Names
from controller.config.prometheus import Prometheus
from controller.daemon.sources.base import Reading
from controller.daemon.sources.prometheus.api import Api, Series
from controller.daemon.sources.prometheus.history import pages
from controller.daemon.sources.prometheus.targets import Targets
from controller.errors import OperationError
from controller.formats.trace import Trace

_LATE = 60.0
"""Seconds by which a sample may reach the server after its own time, as by remote write."""
_FIRST_WINDOW = 900.0
"""Holds three scrapes at the longest usable interval, and the targets that were lost lately."""


class PrometheusSource:
    def __init__(self, settings: Prometheus, forget_after: float) -> None:
        self.name, self.warm_up = f"Prometheus at {settings.url}", settings.history
        self._settings, self._forget_after = settings, forget_after
        self._api = Api(settings)
        self._targets = Targets(settings, max(forget_after, _FIRST_WINDOW))
        self._last_found: float | None = None

    def check(self) -> None:
        self._api.credentials()

    async def read(self, wall: float, period: float) -> Reading:
        settings, problem = self._settings, None
        window = period + _LATE if self._last_found else _FIRST_WINDOW
        requests = await self._api.samples(settings.counter, window)
        if not requests:
            # A slow scrape leaves some windows empty.
            if self._last_found and wall - self._last_found < _FIRST_WINDOW / 3:
                return Reading([])
            raise OperationError(f"{settings.counter} has no recent sample")
        self._check_labels(requests, settings.node_label, settings.content_label)

        sizes: list[Series] = []
        try:
            if settings.bytes_counter:
                # Asked second, so that it has every scrape that the first reply has.
                sizes = await self._api.samples(settings.bytes_counter, window)
                if not sizes:
                    span = format_duration(window)
                    raise OperationError(f"{settings.bytes_counter} has no sample in {span}")
                self._check_labels(sizes, settings.node_label, settings.content_label)
            if settings.site_label:
                self._check_labels(requests, settings.site_label)
        except OperationError as error:
            problem = str(error)
        self._last_found = wall
        return Reading(
            await asyncio.to_thread(self._targets.advance, requests, sizes, wall), problem
        )

    def history(self, names: Names, start: float, step: float, count: int) -> AsyncIterator[Trace]:
        return pages(self._api, self._settings, self._forget_after, names, start, step, count)

    def _check_labels(self, found: list[Series], *labels: str) -> None:
        if not any(all(label in series.labels for label in labels) for series in found):
            first = found[0].labels
            has = ", ".join(sorted(first.keys() - {"__name__"}))[:200]
            raise OperationError(
                f"no series of {first.get('__name__', 'the counter')[:100]!r} is labelled with "
                f"{' and '.join(labels)}; the first has {has!r}"
            )
