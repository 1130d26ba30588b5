"""The loop at one moment, for metrics, the status page and the demo."""

from dataclasses import dataclass

from controller.base.arrays import Bools, Floats, Ints
from controller.config import Config, Network
from controller.control.forecast.accuracy import Accuracy


@dataclass(frozen=True)
class View:
    """Rates are requests a second. No array changes once the view is made."""

    config: Config
    network: Network
    epoch: int

    demand: Floats
    """[node, content]: the latest measurement, held while stale; NaN if there never was one."""
    fresh: Bools
    """[node, content]: measured in the latest sample."""
    forecast: Floats
    """[node, content], for the next sample."""
    accuracy: Accuracy

    share: Floats
    """[node, site, content]: the split last sent. The rest goes to the origin."""
    load: Floats
    """[site, content]: `demand` under `share`."""
    peak: Floats
    """[site, content]: the forecast under `share`, with its margin."""
    overflow: Floats
    """[content]: the part of `demand` that `share` sends to the origin."""

    desired: Ints
    """[site, content]: where the rollout is heading."""
    ordered: Ints
    """[site, content]: what the sites have been told so far."""
    ready: Ints
    """[site, content]"""
    online: Bools
    """[site]"""
    stalled: Bools
    """[site, content]: replicas did not become ready in time."""
    waiting_for_ready: float
    """Seconds that the oldest order has gone without progress."""
    waiting_for_shift: float
    """Seconds that the oldest removal has waited for an access agent."""
    withheld: dict[str, int]
    """Commands that have failed their check, by kind."""

    cost: dict[str, float]
    """Of the latest plan, by term. Empty before the first."""
    gap: float | None
    """Of the latest plan, if its solver proved a bound."""
