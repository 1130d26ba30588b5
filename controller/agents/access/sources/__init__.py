"""One module for each place where the access agent can count requests, and a row in `SOURCES`."""

from collections.abc import Callable
from typing import Protocol

from controller.agents.access.settings import AccessSettings
from controller.agents.access.sources.envoy import EnvoyCounter
from controller.agents.access.sources.haproxy import HaproxyCounter
from controller.agents.access.sources.logs.follow import LogCounter
from controller.protocol.messages import Counters


class Source(Protocol):
    async def follow(self) -> None:
        """Does whatever must go on between counts, until it is cancelled."""

    async def count(self) -> Counters:
        """Requests by content so far. Raises `OperationError` rather than understate them."""


SiteOf = Callable[[str, str], str | None]
"""The site, if it is known, for a content and an upstream address."""

SOURCES: dict[str, Callable[[AccessSettings, SiteOf | None], Source | None]] = {
    "logs": lambda s, site_of: LogCounter(s.logs, site_of) if s.logs else None,
    "envoy": lambda s, _: EnvoyCounter(s.envoy) if s.envoy else None,
    "haproxy": lambda s, _: (
        HaproxyCounter(s.haproxy.socket, s.haproxy) if s.haproxy.socket else None
    ),
}
"""By section of the config. The logs are first, since a proxy may be given only for steering."""


def source_for(settings: AccessSettings, site_of: SiteOf | None = None) -> Source | None:
    """The first that is set."""
    return next((source for make in SOURCES.values() if (source := make(settings, site_of))), None)
