"""Sources of demand that the daemon asks, beside the counters that agents send it."""

from collections.abc import Callable
from typing import Any

from controller.config.schema import Demand
from controller.daemon.sources.base import DemandSource
from controller.daemon.sources.prometheus import PrometheusSource

SOURCES: dict[str, Callable[[Any, float], DemandSource]] = {"prometheus": PrometheusSource}
"""By its key under `demand`. Each is made from those settings and `demand.forget_after`."""


def make_source(demand: Demand) -> DemandSource | None:
    for key, make in SOURCES.items():
        if settings := getattr(demand, key):
            return make(settings, demand.forget_after)
    return None


def check_source(demand: Demand) -> None:
    if source := make_source(demand):
        source.check()
