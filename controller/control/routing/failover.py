"""Where each proxy sends a site's share while that site is down, with no help from us."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import kernel, promptly
from controller.base.links import Links
from controller.control.load import site_load

_BALANCING_PASSES = 8
_WORTH_SENDING = 0.05
"""A new plan replaces one that strands this much more of a lost site's load."""
_TINY = 1e-12


@dataclass(frozen=True)
class Failover:
    """A node tries its `first` choice and then the other `usable` sites, nearest first.
    Last before the origin come the `doubted` sites, on which no plan counts.

    Where that would overload one, the lost site's load is divided by `weight` instead, and each
    site takes only the part of its division that `fits`. The rest goes to the origin.
    """

    links: Links
    usable: Bools
    """[site, content]"""
    first: Ints
    """[node, content]: a site."""
    weight: Floats
    """[lost site, site, content]; all zero where the order is enough."""
    fits: Floats
    """[lost site, site, content]"""
    doubted: Bools
    """[site, content]"""

    @classmethod
    def empty(cls, links: Links, contents: int) -> Self:
        usable, first = (
            np.zeros((links.sites, contents), bool),
            np.zeros((links.nodes, contents), int),
        )
        weight = np.zeros((links.sites, links.sites, contents))
        return cls(links, usable, first, weight, weight, usable)

    def choices(self, node: int) -> Ints:
        """The sites in reach, nearest first."""
        rows = self.links.rows(node)
        return self.links.site[rows][self.links.reach[rows]]

    def divisions(self, node: int, lost: Ints, contents: Ints) -> Floats:
        """[each of `lost` and `contents`, each of `choices`]: where the node sends that share."""
        cells = lost[:, None], self.choices(node), contents[:, None]
        weight = self.weight[cells]
        divided: Floats = weight * self.fits[cells] / (weight.sum(axis=1, keepdims=True) + _TINY)
        return divided

    def doubting(self, doubted: Bools) -> tuple["Failover", Bools]:
        """The plan with these `doubted` sites, and the [node] that it changes."""
        links, changed = self.links, (doubted != self.doubted).any(axis=1)
        return replace(self, doubted=doubted), links.by_node(changed[links.site] & links.reach)

    def revised(
        self,
        share: Floats,
        demand: Floats,
        capacity: Ints,
        bits: Floats,
        bandwidth: Floats,
        contents: Bools,
    ) -> tuple["Failover", Bools]:
        """The plan for a new split or `capacity`, and the [node] that it changes.

        `demand` is in replicas' worth, and `bits` is what one replica's worth sends in a second.
        Only `contents` are looked at, and each keeps its plan while that is nearly as good.
        """
        links, usable = self.links, capacity > 0
        load = site_load(links, share, demand)
        room = _room(load, capacity, bits, bandwidth)
        traffic = _Traffic(share, demand, np.flatnonzero(contents), load * contents, room)
        excess, slack = traffic.stranded(self), _WORTH_SENDING * load
        new_sites = (usable != self.usable) & contents
        if not (looked := new_sites.any(axis=0) | (excess > slack).any(axis=0)).any():
            return self, np.zeros(links.nodes, dtype=bool)

        traffic = replace(traffic, contents=np.flatnonzero(looked), load=load * looked)
        new = traffic.planned(links, usable)
        better = (excess > traffic.stranded(new) + slack).any(axis=0)
        chosen = looked & (new_sites.any(axis=0) | better)
        divided = (self.weight + new.weight).any(axis=1) & chosen
        affected = (new_sites[links.site] & links.reach[:, None]) | (
            (share > 0) & divided[links.site]
        )
        changed = links.by_node(np.asarray(affected.any(axis=1)))
        changed |= ((new.first != self.first) & chosen).any(axis=1)
        return Failover(
            links,
            np.where(chosen, usable, self.usable),
            np.where(chosen, new.first, self.first),
            np.where(chosen, new.weight, self.weight),
            np.where(chosen, new.fits, self.fits),
            self.doubted,
        ), changed


def _room(load: Floats, capacity: Ints, bits: Floats, bandwidth: Floats) -> Floats:
    """[lost site, site, content]. The contents of a lost site share the bandwidth that is left."""
    room = np.repeat((capacity - load).clip(min=0)[None], len(load), axis=0)
    if np.isfinite(bandwidth).any():
        used = load @ bits
        limited = np.flatnonzero(np.isfinite(bandwidth))
        times = (bandwidth - used).clip(min=0)[limited] / (used[:, None] + _TINY)
        most = np.where(bits > 0, times[:, :, None] * load[:, None], np.inf)
        room[:, limited] = np.minimum(room[:, limited], most)
    return room


@dataclass(frozen=True)
class _Traffic:
    share: Floats
    demand: Floats
    contents: Ints
    load: Floats
    """[site, content]"""
    room: Floats
    """[lost site, site, content]"""

    def stranded(self, plan: Failover) -> Floats:
        """[lost site, content]: what would go to the origin, or to a site with no room for it."""
        stranded: Floats = self.load - np.minimum(self._taken(plan), self.room).sum(axis=1)
        return stranded

    def planned(self, links: Links, usable: Bools) -> Failover:
        run = promptly(_first_choices, self.share.size)
        left = np.where(usable, self.room, -np.inf)
        order = np.argsort(-self.demand.sum(axis=1), kind="stable")
        first = run(*_arrays(links), self.share, self.demand, self.contents, order, left)
        nothing = np.zeros_like(self.room)
        plan = Failover(links, usable, first, nothing, nothing, np.zeros_like(usable))
        short = self.stranded(plan) > _WORTH_SENDING / 10 * self.load
        if not short.any():
            return plan

        # Weights in proportion to the room fill it evenly when all nodes reach the same sites.
        # Otherwise each pass takes weight from the sites that got too much.
        allowed = short[:, None] & usable & ~np.eye(links.sites, dtype=bool)[:, :, None]
        traffic = replace(self, contents=np.flatnonzero(short.any(axis=0)))
        weight = room = self.room + _TINY
        for _ in range(_BALANCING_PASSES):
            weight = allowed * np.maximum(
                weight / (weight * allowed).max(axis=1, keepdims=True).clip(min=_TINY**2), 1e-6
            )
            plan = replace(plan, weight=weight, fits=np.ones_like(weight))
            taken = traffic._taken(plan)
            ratio = np.divide(room, taken, out=np.ones_like(room), where=taken > 0)
            weight = weight * ratio.clip(1e-3, 1e3)
        return replace(plan, fits=np.minimum(ratio, 1))

    def _taken(self, plan: Failover) -> Floats:
        run = promptly(_diverted, self.share.size)
        traffic = *_arrays(plan.links), self.share, self.demand, self.contents
        return run(*traffic, plan.usable, plan.first, plan.weight, plan.fits)


def _arrays(links: Links) -> tuple[Ints, Ints, Ints]:
    """Each node's first link and the end of those in reach, and the links' sites."""
    starts = links.start[:-1]
    return starts, starts + links.by_node(links.reach.astype(float)).astype(np.int64), links.site


@kernel
def _diverted(
    start: Ints,
    end: Ints,
    site: Ints,
    share: Floats,
    demand: Floats,
    contents: Ints,
    usable: Bools,
    first: Ints,
    weight: Floats,
    fits: Floats,
) -> Floats:
    """[lost site, site, content]: the load that the proxies would send on."""
    taken = np.zeros_like(weight)
    for node in range(len(start)):
        for link in range(start[node], end[node]):
            lost = site[link]
            for c in contents:
                if share[link, c] == 0:
                    continue
                moved, total, choice = share[link, c] * demand[node, c], 0.0, -1
                for other in site[start[node] : end[node]]:
                    total += weight[lost, other, c]
                    if (
                        other != lost
                        and usable[other, c]
                        and (choice < 0 or other == first[node, c])
                    ):
                        choice = other
                if total > 0:
                    for other in site[start[node] : end[node]]:
                        part = weight[lost, other, c] * fits[lost, other, c] / total
                        taken[lost, other, c] += moved * part
                elif choice >= 0:
                    taken[lost, choice, c] += moved
    return taken


@kernel
def _first_choices(
    start: Ints,
    end: Ints,
    site: Ints,
    share: Floats,
    demand: Floats,
    contents: Ints,
    order: Ints,
    room: Floats,
) -> Ints:
    """For the loss of each node's main site: the nearest site with room, or else the roomiest."""
    first = np.zeros(demand.shape, dtype=np.int64)
    for node in order:
        for c in contents:
            main, best, best_left = start[node], -1, -np.inf
            for link in range(start[node], end[node]):
                if share[link, c] > share[main, c]:
                    main = link
            for link in range(start[node], end[node]):
                left = min(room[site[main], site[link], c] - share[main, c] * demand[node, c], 0.0)
                if link != main and left > best_left:
                    best, best_left = link, left
            if best >= 0:
                first[node, c] = site[best]
                room[site[main], site[best], c] -= share[main, c] * demand[node, c]
    return first
