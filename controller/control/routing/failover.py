"""Where each proxy sends a site's share while that site is down, with no help from us."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.control.load import site_load

_BALANCING_PASSES = 8
_WORTH_SENDING = 0.05
"""A new plan replaces one that strands this much more of a lost site's load."""
_TINY = 1e-12


@dataclass(frozen=True)
class Failover:
    """A node tries its `first` choice and then the other `usable` sites, nearest first.

    Where that would overload one, the lost site's load is divided by `weight` instead, and each
    site takes only the part of its division that `fits`. The rest goes to the origin.
    """

    distance: Floats
    """[node, site]"""
    usable: Bools
    """[site, content]"""
    first: Ints
    """[node, content]"""
    weight: Floats
    """[lost site, site, content]; all zero where the order is enough."""
    fits: Floats
    """[lost site, site, content]"""

    @classmethod
    def empty(cls, distance: Floats, contents: int) -> Self:
        nodes, sites = distance.shape
        first, weight = np.zeros((nodes, contents), np.int64), np.zeros((sites, sites, contents))
        return cls(distance, np.zeros((sites, contents), bool), first, weight, weight)

    def orders(self, node: int) -> list[list[int]]:
        """By content, the sites to try."""
        distance = self.distance[node]
        near = distance.argsort(kind="stable")[: np.isfinite(distance).sum()]
        sites, usable = near.tolist(), self.usable[near].T.tolist()
        return [
            sorted((j for j, ok in zip(sites, row, strict=True) if ok), key=first.__ne__)
            for row, first in zip(usable, self.first[node].tolist(), strict=True)
        ]

    def shares(self, nodes: Ints, lost: int) -> Floats:
        """[node, site, content]: where each of `nodes` sends what it would have sent to `lost`."""
        distance = self.distance[nodes]
        distance[:, lost] = np.inf
        choices = np.isfinite(distance)[:, :, None] & self.usable
        sites = np.arange(len(self.usable))[:, None]
        rank = np.where(sites == self.first[nodes, None], -1.0, distance[:, :, None])
        in_order = choices & (sites == np.where(choices, rank, np.inf).argmin(axis=1)[:, None])
        weight = choices * self.weight[lost]
        divided = weight * self.fits[lost] / (weight.sum(axis=1, keepdims=True) + _TINY)
        shares: Floats = np.where(self.weight[lost].any(axis=0), divided, in_order)
        return shares

    def revised(
        self, share: Floats, demand: Floats, capacity: Ints, contents: Bools
    ) -> tuple["Failover", Bools]:
        """The plan for a new split or `capacity`, and the [node] that it changes.

        `demand` is in replicas' worth. Only `contents` are looked at, and each keeps its plan while
        that is nearly as good.
        """
        share, demand, capacity = share[..., contents], demand[:, contents], capacity[:, contents]
        flow, usable = share * demand[:, None], capacity > 0
        spare = (capacity - site_load(share, demand)).clip(min=0)
        arrays: list[Any] = [self.usable, self.first, self.weight, self.fits]
        old = Failover(self.distance, *(array[..., contents] for array in arrays))
        excess = old._stranded(flow, spare)
        same_sites = (usable == old.usable).all(axis=0)
        slack = _WORTH_SENDING * flow.sum(axis=0)
        if same_sites.all() and (excess <= slack).all():
            return self, np.zeros(len(share), dtype=bool)

        new = _planned(self.distance, flow, spare, usable)
        chosen = ~same_sites | (excess > new._stranded(flow, spare) + slack).any(axis=0)
        divided = (old.weight + new.weight).any(axis=1)
        changed = (np.isfinite(self.distance) @ (usable != old.usable)) | (new.first != old.first)
        changed |= ((share > 0) & divided).any(axis=1)

        columns = np.flatnonzero(contents)[chosen]
        merged = [array.copy() for array in arrays]
        for array, part in zip(merged, (usable, new.first, new.weight, new.fits), strict=True):
            array[..., columns] = part[..., chosen]
        return Failover(self.distance, *merged), changed[:, chosen].any(axis=1)

    def _stranded(self, flow: Floats, spare: Floats) -> Floats:
        """[lost site, content]: what would go to the origin, or to a site with no room for it."""
        stranded = np.zeros_like(spare)
        for lost in np.flatnonzero(flow.any(axis=(0, 2))).tolist():
            nodes = np.flatnonzero(flow[:, lost].any(axis=1))
            moved = flow[nodes, lost]
            taken = np.minimum(site_load(self.shares(nodes, lost), moved), spare)
            stranded[lost] = moved.sum(axis=0) - taken.sum(axis=0)
        return stranded


def _planned(distance: Floats, flow: Floats, spare: Floats, usable: Bools) -> Failover:
    weight = np.zeros((len(spare), *spare.shape))
    fits = np.zeros_like(weight)
    plan = Failover(distance, usable, _first_choices(distance, flow, spare, usable), weight, fits)
    short = plan._stranded(flow, spare) > _WORTH_SENDING / 10 * flow.sum(axis=0)
    for lost in np.flatnonzero(short.any(axis=1)).tolist():
        nodes = np.flatnonzero(flow[:, lost].any(axis=1))
        reach = np.isfinite(distance[nodes]) & (np.arange(len(spare)) != lost)
        weight[lost], fits[lost] = _balanced(reach.astype(float), flow[nodes, lost], spare, usable)
        weight[lost] *= short[lost]
    return plan


def _first_choices(distance: Floats, flow: Floats, spare: Floats, usable: Bools) -> Ints:
    """For the loss of each node's main site: the nearest site with room, or else the roomiest."""
    nodes, sites, contents = flow.shape
    main, columns = flow.argmax(axis=1), np.arange(contents)
    moved = flow.max(axis=1)
    room = np.repeat(np.where(usable, spare, -np.inf)[None], sites, axis=0)
    room[np.arange(sites), np.arange(sites)] = -np.inf
    first = np.zeros((nodes, contents), dtype=np.int64)
    for node in np.argsort(-moved.sum(axis=1), kind="stable").tolist():
        near = distance[node].argsort(kind="stable")[: np.isfinite(distance[node]).sum()]
        if near.size:
            left = room[main[node], near[:, None], columns] - moved[node]
            first[node] = near[np.minimum(left, 0).argmax(axis=0)]
            room[main[node], first[node], columns] -= moved[node]
    return first


def _balanced(reach: Floats, moved: Floats, spare: Floats, usable: Bools) -> tuple[Floats, Floats]:
    """Weights [site, content] that fill the sites' spare capacity evenly, and the part that fits.

    Weights in proportion to `spare` do so when all nodes reach the same sites. Otherwise each pass
    takes weight from the sites that got too much.
    """
    room = usable * (spare + _TINY)
    weight = room
    for remaining in reversed(range(_BALANCING_PASSES)):
        weight = usable * np.maximum(weight / (weight.max(axis=0) + _TINY**2), 1e-6)
        taken = weight * (reach.T @ (moved / (reach @ weight + _TINY)))
        ratio = np.divide(room, taken, out=np.ones_like(room), where=taken > 0)
        if remaining:
            weight = weight * ratio.clip(1e-3, 1e3)
    return weight, np.minimum(ratio, 1)
