"""The fast loop: the split over whichever replicas can serve, for one forecast of demand."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.config import Network
from controller.control.forecast.calibrated import DemandForecast
from controller.control.load import WHOLE, site_peak
from controller.control.placement.problem import Plan
from controller.control.routing import route

_SURE, _MOST_DOUBT = 0.1, 0.3
"""A forecast is sure while its deviation is within the first share of it."""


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

    @cached_property
    def load(self) -> Floats:
        return self.expected.demand / self.network.capacity

    @cached_property
    def reporting(self) -> Bools:
        return np.asarray(self.known.any(axis=1))

    def peak(self, share: Floats) -> Floats:
        return site_peak(share, self.expected.mean[0], self.expected.std[0], self.z)

    def split(self, serving: Ints, current: Floats, contents: Bools) -> Floats:
        share = current.copy()
        if self.follow:
            complete = contents & (serving >= self.follow.replicas).all(axis=0)
            share[..., complete] = self.follow.share[..., complete]
            contents = contents & ~complete
        if contents.any():
            chosen = slice(None) if contents.all() else contents
            share[..., chosen] = self._route(serving[:, chosen], current[..., chosen], chosen)
        return share

    def _route(self, serving: Ints, current: Floats, contents: Bools | slice) -> Floats:
        share = route(
            distance=self.network.distance,
            capacity=serving * self.network.capacity[contents],
            mean=self.expected.mean[0][:, contents],
            std=self.expected.std[0][:, contents],
            z=self.z,
            current=current,
            min_shift=self.min_shift,
        )
        share = limit_origin_share(
            share, self.expected.mean[0][:, contents], self.expected.std[0][:, contents]
        )
        known = self.known[:, contents]
        if known.all():
            return share
        # Unknown demand looks like none, and would all be sent to the nearest site. After a
        # restart at peak, the split in force is the better guess.
        reach = np.isfinite(self.network.distance)
        usable, placed = (
            np.einsum("ijc,ij,jc->ic", current, reach, serving > 0),
            current.sum(axis=1),
        )
        # A share for the origin stands too, but only until the content's first counters: a node
        # that never reports must not shed for ever.
        shedding = (usable > 0) & (usable >= WHOLE * placed) & ~known.any(axis=0)
        intact = (usable >= WHOLE) | shedding
        return np.where((intact & ~known)[:, None], current, share)

    def strained(self, serving: Ints, share: Floats) -> Bools:
        over = self.peak(share) > serving * self.network.capacity * (1 + 1e-6)
        short = (np.einsum("ijc,jc->ic", share, over) > 0) | (share.sum(axis=1) < WHOLE)
        relief: Bools = np.isfinite(self.network.distance).T @ short
        return relief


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
