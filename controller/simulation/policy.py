"""What a simulation asks of whoever decides."""

from typing import NamedTuple, Protocol

from controller.base.arrays import Floats
from controller.control.demand import Measured
from controller.simulation.fleet import SimulatedSites


class Decision(NamedTuple):
    share: Floats
    """[node, site, content]"""
    forecast: Floats | None = None
    """[content]: the demand that is expected, if the policy has a forecast."""
    peak: Floats | None = None
    """[content]: the same with its margin."""


class Policy(Protocol):
    def decide(self, sites: SimulatedSites, now: float) -> Decision:
        """Order replicas from `sites`, and split the sample that begins at `now`."""

    def observe(self, rates: Floats, wall: float, measured: Measured) -> None:
        """Learn of the sample that began at `wall`."""
