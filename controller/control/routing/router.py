"""The fast loop: the split over whichever replicas can serve, for one forecast of demand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.config import Network
from controller.control.forecast.calibrated import DemandForecast
from controller.control.load import WHOLE, site_load, site_peak
from controller.control.placement.problem import Plan
from controller.control.routing import route
from controller.control.routing.held import Held

_SURE, _MOST_DOUBT = 0.1, 0.3
"""A forecast is sure while its deviation is within the first share of it."""
_SLIVER = 1e-6
"""Of the capacity. A site that held traffic fills is still one that a split may name."""


@dataclass(frozen=True)
class SplitRouter:
    network: Network
    expected: DemandForecast
    known: Bools
    """[node, content]: demand has been measured at least once."""
    z: float
    min_shift: float
    follow: Plan | None
    """Use this plan's own split for each content whose replicas are all there."""
    held: Held
    measured: Floats
    """[site, content]: the requests a second that the proxies counted there."""
    down: Bools | None
    """[node, site, content]: the node's proxy cannot use the site."""

    @cached_property
    def load(self) -> Floats:
        return self.expected.demand / self.network.capacity

    @cached_property
    def measured_load(self) -> Floats:
        return self.measured / self.network.capacity

    @cached_property
    def reporting(self) -> Bools:
        return np.asarray(self.known.any(axis=1))

    def peak(self, share: Floats) -> Floats:
        return site_peak(share, self.expected.mean[0], self.expected.std[0], self.z)

    def needed(self, share: Floats) -> Floats:
        return self.peak(self.held.served(share)) / self.network.capacity

    def pinned(self, serving: Ints, current: Floats) -> Bools:
        network = self.network
        pinned = np.zeros_like(network.pinned)
        if (nodes := network.pinned_nodes).size:
            share = network.pinned_share
            usable = ~self._broken(share, serving, nodes)
            # A pin waits for its replicas, but once in force it is the operator's word.
            load = site_load(share, self.load[nodes])
            carried = ~((share > 0) & (load > serving * (1 + _SLIVER))).any(axis=1)
            in_force = (abs(share - current[nodes]) < 1 - WHOLE).all(axis=1)
            pinned[nodes] = network.pinned[nodes] & usable & (carried | in_force)
        return pinned

    def split(self, serving: Ints, current: Floats, contents: Bools) -> Floats:
        share, held, network = current.copy(), self.held, self.network
        pinned, nodes = self.pinned(serving, current), network.pinned_nodes
        obeyed = pinned[nodes] & (held.free[nodes] > 0)
        held = held.with_splits(nodes, network.pinned_share, obeyed)

        routed = contents
        if self.follow and not held:
            complete = contents & (serving >= self.follow.replicas).all(axis=0)
            complete &= ~self._broken(self.follow.share, serving).any(axis=0)
            share[..., complete] = self.follow.share[..., complete]
            routed = contents & ~complete
        if routed.any():
            chosen = slice(None) if routed.all() else routed
            share[..., chosen] = self._route(serving, current[..., chosen], chosen, held)

        # Unknown demand looks like none, and would all be sent to the nearest site. After a
        # restart at peak, the split in force is the better guess. So it is for a node that takes
        # no new split.
        if (unrouted := routed & (~self.known | (held.free == 0))).any():
            placed = current.sum(axis=1)
            # A share for the origin stands too, but only until the content's first counters: a
            # node that never reports must not shed for ever.
            whole = (placed >= WHOLE) | ((placed > 0) & ~self.known.any(axis=0))
            stays = unrouted & whole & ~self._broken(current, serving)
            share = np.where(stays[:, None], current, share)
        share[nodes] = np.where(
            (pinned[nodes] & contents)[:, None], network.pinned_share, share[nodes]
        )
        return share

    def strained(self, serving: Ints, share: Floats) -> Bools:
        over = self.needed(share) > serving * (1 + _SLIVER)
        short = (np.einsum("ijc,jc->ic", share, over) > 0) | (share.sum(axis=1) < WHOLE)
        relief: Bools = np.isfinite(self.network.distance).T @ short
        return relief

    def broken(self, serving: Ints, share: Floats) -> Bools:
        return self._broken(share, serving)

    def _broken(self, share: Floats, serving: Ints, nodes: Ints | slice = slice(None)) -> Bools:
        unusable = ~np.isfinite(self.network.distance[nodes, :, None]) | (serving == 0)
        if self.down is not None:
            unusable |= self.down[nodes]
        return np.asarray(((share > 0) & unusable).any(axis=1))

    def _route(self, serving: Ints, current: Floats, contents: Bools | slice, held: Held) -> Floats:
        mean, std = self.expected.mean[0], self.expected.std[0]
        capacity = serving * self.network.capacity
        free_mean, free_std = (mean * held.free)[:, contents], (std * held.free)[:, contents]

        def around(taken: Floats | float) -> Floats:
            return route(
                distance=self.network.distance,
                capacity=np.maximum(capacity - taken, _SLIVER * capacity)[:, contents],
                mean=free_mean,
                std=free_std,
                z=self.z,
                current=current,
                min_shift=self.min_shift,
                down=None if self.down is None else self.down[..., contents],
            )

        share = around(held.load(mean) + self.z * held.std(std) if held else 0.0)
        if held and (shedding := ((share.sum(axis=1) < WHOLE) & (free_mean > 0)).any(axis=0)).any():
            # No margin is worth sending traffic to the origin.
            share = np.where(shedding, around(held.load(mean)), share)
        return limit_origin_share(share, free_mean, free_std)


def limit_origin_share(share: Floats, mean: Floats, std: Floats) -> Floats:
    """`share`, with less sent to the origin where the forecast is a guess.

    A split is in shares. If it sheds half of a burst that then does not come, the sites stand half
    empty while the origin serves.
    """
    placed = share.sum(axis=1)
    doubt = np.divide(std - _SURE * mean, mean, out=np.zeros_like(mean), where=mean > 0)
    shedding = (placed > 0) & (placed < WHOLE) & (doubt > 0)
    if not shedding.any():
        return share
    kept = np.where(shedding, np.maximum(placed, 1 - doubt.clip(max=_MOST_DOUBT)), 1.0)
    raised: Floats = share / kept[:, None]
    return raised
