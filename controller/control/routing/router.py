"""The fast loop: the split over whichever replicas can serve, for one forecast of demand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.links import Links
from controller.config import Network
from controller.control.forecast.calibrated import DemandForecast
from controller.control.load import WHOLE, site_load, site_std
from controller.control.routing import route
from controller.control.routing.held import Held, served, with_splits

_SURE, _MOST_DOUBT = 0.1, 0.3
"""A forecast is sure while its deviation is within the first share of it."""
_CAUTION = 1.5
"""Times the margin. A site is filled only this far while others have room, since ready replicas
are paid for whether or not they take a share of the next burst."""
_SLIVER = 1e-6
"""Of the capacity. A site that held traffic fills is still one that a split may name."""


@dataclass(frozen=True)
class SplitRouter:
    """Splits are [link, content]."""

    network: Network
    expected: DemandForecast
    known: Bools
    """[node, content]: demand has been measured at least once."""
    z: float
    min_shift: float
    follow: tuple[Ints, Floats] | None
    """A plan's replicas and split. The split is used for each content that has them all."""
    held: Held | None
    measured: Floats
    """[site, content]: the requests a second that the proxies counted there."""
    down: Bools | None
    """[link, content]: the node's proxy cannot use the site."""
    bits: Floats
    """[content]: of one response."""
    awaited: Bools | bool = False
    """[content]: its first counters are still to come, so nothing shows whether a pin fits."""
    guessed: bool = False
    """The margins are those of a controller that has adopted a placement and has no history."""

    @cached_property
    def load(self) -> Floats:
        return self.expected.demand / self.network.capacity

    @cached_property
    def measured_load(self) -> Floats:
        """A node that has lost its agent is counted nowhere, but goes on sending."""
        counted = self.measured / self.network.capacity
        if self.held is None:
            return counted
        return np.maximum(counted, site_load(self.network.links, self.held.share, self.load))

    @cached_property
    def replica_bits(self) -> Floats:
        return self.bits * self.network.capacity

    @cached_property
    def reporting(self) -> Bools:
        return np.asarray(self.known.any(axis=1))

    def peak(self, share: Floats, placed: Floats | None = None) -> Floats:
        """[site, content]: the load that is exceeded only with the accepted risk."""
        links = self.network.links
        share = served(links, self.held, share, placed)
        mean, std = self.expected.mean[0], self.expected.std[0]
        return site_load(links, share, mean) + self.z * site_std(links, share, std)

    def needed(self, share: Floats) -> Floats:
        return self.peak(share) / self.network.capacity

    def pinned(self, serving: Ints, current: Floats) -> Bools:
        network = self.network
        if not network.has_pins:
            return network.pinned
        waits, broken = self.pin_waits(serving, current), self.broken(serving, network.pinned_share)
        return network.pinned & ~waits & ~broken

    def pin_waits(self, serving: Ints, current: Floats) -> Bools:
        """A pin waits for its replicas, but once in force it is the operator's word."""
        links, share = self.network.links, self.network.pinned_share
        over = self._overloaded(serving, site_load(links, share, self.load))
        waiting: Bools = links.by_node((share > 0) & over[links.site])
        waiting |= self.awaited
        waiting &= links.by_node(abs(share - current) > 1 - WHOLE)
        return waiting

    def split(self, serving: Ints, current: Floats, contents: Bools) -> Floats:
        network, links, held = self.network, self.network.links, self.held
        pinned = self.pinned(serving, current)
        if network.has_pins:
            held = with_splits(links, held, network.pinned_share, pinned)

        share, routed = current, contents
        if self.follow and not held:
            replicas, planned = self.follow
            complete = contents & (serving >= replicas).all(axis=0)
            complete &= ~self.broken(serving, planned).any(axis=0)
            share, routed = np.where(complete, planned, current), contents & ~complete
        if routed.any():
            share = self._route(serving, share, routed, held)

        # Unknown demand looks like none, and would all be sent to the nearest site. After a
        # restart at peak, the split in force is the better guess. So it is for a node that takes
        # no new split.
        unrouted = ~self.known | (held.free < 1 - WHOLE) if held else ~self.known
        if (unrouted := unrouted & routed).any():
            placed = links.by_node(current)
            # A share for the origin stands too, but only until the content's first counters: a
            # node that never reports must not shed for ever.
            whole = (placed >= WHOLE) | ((placed > 0) & ~self.known.any(axis=0))
            stays = unrouted & whole & ~self.broken(serving, current)
            share = np.where(stays[links.node], current, share)
        if self.guessed:
            # Nodes would swap sites for a margin that is only a guess, and cannot be had anyway.
            short = (self.needed(share) > serving * (1 + _SLIVER)).any(axis=0)
            share = np.where(short & self._carries(serving, current, held), current, share)
        if network.has_pins:
            share = np.where((pinned & contents)[links.node], network.pinned_share, share)
        return share

    def strained(self, serving: Ints, share: Floats) -> Bools:
        links = self.network.links
        over = self.needed(share) > serving * (1 + _SLIVER)
        short = links.by_node((share > 0) & over[links.site]) | (links.by_node(share) < WHOLE)
        usable = links.reach[:, None] if self.down is None else links.reach[:, None] & ~self.down
        relief: Bools = links.by_site(short[links.node] & usable)
        return relief

    def broken(self, serving: Ints, share: Floats) -> Bools:
        links = self.network.links
        unusable = (serving == 0)[links.site] | ~links.reach[:, None]
        if self.down is not None:
            unusable |= self.down
        broken: Bools = links.by_node((share > 0) & unusable)
        return broken

    def _overloaded(self, serving: Ints, load: Floats) -> Bools:
        """[site, content]: `load` is beyond the replicas, or beyond the site's bandwidth."""
        saturated = load @ self.replica_bits > self.network.bandwidth
        over: Bools = (load > serving * (1 + _SLIVER)) | saturated[:, None]
        return over

    def _carries(self, serving: Ints, share: Floats, held: Held | None) -> Bools:
        """[content]: `share` serves all of the plain forecast."""
        links = self.network.links
        load = site_load(links, served(links, held, share), self.load)
        over = self._overloaded(serving, load)
        faulty = self.broken(serving, share) | (links.by_node(share) < WHOLE)
        return ~np.asarray(faulty.any(axis=0) | (over & (load > 0)).any(axis=0))

    def _route(self, serving: Ints, current: Floats, contents: Bools, held: Held | None) -> Floats:
        network, links = self.network, self.network.links
        mean, std = self.expected.mean[0], self.expected.std[0]
        capacity, bandwidth = serving * network.capacity, network.bandwidth
        taken = margin = np.zeros_like(capacity)
        if held:
            taken, margin = site_load(links, held.share, mean), site_std(links, held.share, std)
            mean, std = mean * held.free, std * held.free
            bandwidth = (bandwidth - taken @ self.bits).clip(min=0)

        def around(taken: Floats, contents: Bools, current: Floats) -> Floats:
            return route(
                links=links,
                capacity=np.maximum(capacity - taken, _SLIVER * capacity),
                mean=mean,
                std=std,
                z=self.z * _CAUTION,
                current=current,
                min_shift=self.min_shift,
                contents=contents,
                down=self.down,
                bits=self.bits,
                bandwidth=bandwidth,
            )

        share = around(taken + self.z * margin, contents, current)
        placed = links.by_node(share)
        shedding = (placed < WHOLE) & (mean > 0) & contents
        if not shedding.any():
            return share
        if held:
            # No margin is worth sending traffic to the origin.
            again = np.asarray(shedding.any(axis=0))
            share = around(taken, again, np.where(again, current, share))
        return limit_origin_share(links, share, mean, std * contents)


def limit_origin_share(links: Links, share: Floats, mean: Floats, std: Floats) -> Floats:
    """`share`, with less sent to the origin where the forecast is a guess.

    A split is in shares. If it sheds half of a burst that then does not come, the sites stand half
    empty while the origin serves.
    """
    placed = links.by_node(share)
    doubt = np.divide(std - _SURE * mean, mean, out=np.zeros_like(mean), where=mean > 0)
    shedding = (placed > 0) & (placed < WHOLE) & (doubt > 0)
    if not shedding.any():
        return share
    kept = np.where(shedding, np.maximum(placed, 1 - doubt.clip(max=_MOST_DOUBT)), 1.0)
    raised: Floats = share / kept[links.node]
    return raised
