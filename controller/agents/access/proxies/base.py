"""What the access agent needs of a proxy."""

import asyncio
from collections.abc import Awaitable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from controller.agents.access.failover import Pool, Route


@dataclass
class Observation:
    pools: dict[str, Pool] = field(default_factory=dict)
    """By a name that can stand in a sentence, such as `backend video`."""
    problems: dict[str, list[str]] = field(default_factory=dict)
    """By pool, why it may not follow its weights. Any other key is about the whole proxy."""


class Proxy(Protocol):
    """`observe` and `apply` are called twice a second, and raise `OperationError` on failure."""

    async def follow(self) -> None:
        """Does whatever must go on between the calls, such as probing, until it is cancelled."""

    async def observe(self) -> Observation: ...

    async def apply(self, routes: Mapping[str, Route]) -> float | None:
        """Returns once the pools, as last observed, follow their routes. Cheap if they did.

        Where clients keep a route for a while, as a DNS answer, it returns the monotonic time by
        which they have all dropped the earlier routes.
        """

    async def leave(self, routes: Mapping[str, Route]) -> None:
        """The agent is stopping. Lets the proxy survive the loss of a site without it."""

    def site_of(self, content: str, address: str) -> str | None:
        """The site at an upstream address in the proxy's log."""


async def apply_all(changes: Iterable[Awaitable[None]]) -> None:
    """Raises the first failure once all have ended, so that no pool holds up another's failover."""
    for failure in await asyncio.gather(*changes, return_exceptions=True):
        if failure:
            raise failure
