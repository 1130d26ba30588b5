"""What every source of demand offers."""

from collections.abc import AsyncIterator
from typing import NamedTuple, Protocol

from controller.base.names import Names
from controller.formats.trace import Trace
from controller.protocol.messages import Counters


class Report(NamedTuple):
    """What an access agent would have sent."""

    node: str
    reporter: str
    counters: Counters
    age: float
    """Seconds since it would have arrived."""


class Reading(NamedTuple):
    reports: list[Report]
    """Those not read before, each reporter's oldest first."""
    problem: str | None = None
    """In words: what is amiss, although the reports can be used."""


class DemandSource(Protocol):
    """A failure is an OperationError that names the cause, and leaves the source as it was."""

    name: str
    """For messages."""
    warm_up: float
    """Seconds of history from which to warm the forecasts."""

    def check(self) -> None:
        """Fail now, with an InputError, on a secret or certificate that cannot be read."""

    async def read(self, wall: float, period: float) -> Reading:
        """Called once in each `period`."""

    def history(self, names: Names, start: float, step: float, count: int) -> AsyncIterator[Trace]:
        """`count` samples from `start`, page by page. What is not known is NaN, and never low."""
