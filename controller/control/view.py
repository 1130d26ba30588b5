"""The loop at one moment, for metrics, the status page and the demo."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.config import Config, Network
from controller.control.forecast.accuracy import Accuracy
from controller.control.load import site_load, split_distance
from controller.control.placement.survival import stranded
from controller.control.rollout import SiteState

Condition = Literal["unknown", "online", "unreachable", "draining", "blocked by pause", "drained"]
Evidence = Literal["none", "sent", "applied", "measured"]
Cause = Literal["unconfirmed", "site_down", "not_followed", "ramp", "pin_waits"]


@dataclass(frozen=True)
class View:
    """Rates are requests a second. No array changes once the view is made."""

    config: Config
    network: Network
    epoch: int
    confirmed: Ints
    """[node]: the latest epoch that its agents have confirmed, before a restart too."""

    demand: Floats
    """[node, content]: the latest measurement, held while stale; NaN if there never was one."""
    fresh: Bools
    """[node, content]: measured in the latest sample."""
    forecast: Floats
    """[node, content], for the next sample."""
    accuracy: Accuracy

    share: Floats
    """[link, content]: the split in force, as well as it is known."""
    evidence: list[Evidence]
    """[node]: how it is known."""
    wanted: Floats
    """[link, content]: the split that the controller is after."""
    differences: dict[Cause, Bools]
    """[node]: why the two differ, where that is more than a change on its way."""
    peak: Floats
    """[site, content]: the forecast under the split last sent, with its margin."""
    response_size: Floats
    """[content]: the mean, in bytes; 0 if it is not known."""

    desired: Ints
    """[site, content]: where the rollout is heading."""
    ordered: Ints
    """[site, content]: what the sites have been told so far."""
    sites: SiteState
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

    @property
    def ready(self) -> Ints:
        """[site, content]"""
        return self.sites.ready

    @cached_property
    def load(self) -> Floats:
        """[site, content]: `demand` under `share`."""
        return site_load(self.network.links, self.share, np.nan_to_num(self.demand))

    @cached_property
    def overflow(self) -> Floats:
        """[content]: the part of `demand` that goes to no site."""
        total = np.nansum(self.demand, axis=0)
        overflow = total - self.load.sum(axis=0)
        return np.where(overflow > 1e-6 * total, overflow, 0.0)

    @cached_property
    def deviation(self) -> Floats:
        """[node]: the share of its demand that goes elsewhere than is wanted, for a known cause."""
        differing = np.any(list(self.differences.values()), axis=0)
        if not differing.any():
            return np.zeros(len(self.demand))
        apart = split_distance(self.network.links, self.share, self.wanted)
        weight = np.nan_to_num(self.demand) + 1e-9
        deviation: Floats = differing * (apart * weight).sum(axis=1) / weight.sum(axis=1)
        return deviation

    @cached_property
    def bits(self) -> Floats:
        """[site]: what `load` sends in a second."""
        return self.load @ (8 * self.response_size)

    @cached_property
    def site_loss(self) -> Floats:
        """[site]: the share of demand that its loss would leave without capacity. Slow."""
        return self._stranded(np.ones_like(self.network.survive))

    @cached_property
    def unsurvived(self) -> Floats:
        """[site]: the same, for the contents that are meant to survive."""
        survive = self.network.survive
        return self.site_loss if survive.all() else self._stranded(survive)

    def _stranded(self, contents: Bools) -> Floats:
        network, demand = self.network, np.nan_to_num(self.demand) * contents
        if not demand.any():
            return np.zeros(len(self.ready))
        reach, capacity = (
            np.isfinite(network.distance) & ~self.sites.cut_off,
            self.ready * network.capacity,
        )
        lost = stranded(reach, demand, capacity, 8 * self.response_size, network.bandwidth)
        share: Floats = lost / demand.sum()
        return share

    @cached_property
    def unreachable(self) -> Bools:
        """[node, site]: the node's proxy cannot use the site, although it has or had replicas."""
        sites, links = self.sites, self.network.links
        if sites.checks is None:
            return np.zeros_like(sites.cut_off)
        fails = (sites.checks.down & sites.failing[links.site]).any(axis=1) & links.reach
        unreachable: Bools = links.dense(np.asarray(fails)) | sites.cut_off
        return unreachable

    @cached_property
    def conditions(self) -> list[Condition]:
        """[site]: what is known of it, and never what was merely asked of it."""
        sites = self.sites
        in_use = (
            self.ordered.sum(axis=1) + self.network.links.by_site(self.share.sum(axis=1)) > 0
        ) | (self.epoch == 0)
        # An agent that has never spoken leaves nothing to wait for.
        unheard = sites.away & ~sites.confirmed & ~sites.ready.any(axis=1)
        unreachable = (
            sites.offline | unheard | (sites.failing.any(axis=1) & ~sites.ready.any(axis=1))
        )
        conditions: list[Condition] = []
        for j, draining in enumerate(self.network.draining):
            if draining and not in_use[j]:
                conditions.append("drained")
            elif unreachable[j]:
                conditions.append("unreachable")
            elif draining:
                conditions.append("blocked by pause" if self.config.paused else "draining")
            else:
                conditions.append("online" if sites.confirmed[j] else "unknown")
        return conditions
