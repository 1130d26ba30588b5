"""The fast loop: with the replicas fixed, revise the split for the latest demand."""

from dataclasses import dataclass

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.placement.lp import LinearProgram

_DUST = 1e-6
_TOLERANCE = 1e-4
"""Of a site's capacity: a plan that fills a site to the brim is not overloading it."""
_PASSES = 3
_ARCS_PER_PROGRAM = 1000

# The price of one request a second, where the longest trip costs 1. Each slice of a site's margin
# costs more than the slice before, so the cheapest split eats equally far into every margin.
_MOVE_PRICE = 1e-3
_MARGIN_PRICES = 10 * 1.4 ** np.arange(12)
_ORIGIN_PRICE = 1e5


def route(
    *,
    distance: Floats,
    capacity: Floats,
    mean: Floats,
    std: Floats,
    z: float,
    current: Floats,
    min_shift: float,
) -> Floats:
    """The split [node, site, content] that first limits overload, then distance.

    `distance` is [node, site] and infinite out of reach; `capacity` is [site, content], in
    requests a second that are ready; `mean` and `std` are [node, content]. Only mean demand that
    fits nowhere goes to the origin. A node keeps its `current` split exactly, unless it would move
    by `min_shift` or more, or a smaller move is needed against overload.
    """
    share = current.astype(np.float64)
    in_reach = np.isfinite(distance)
    length = np.where(in_reach, distance, 0.0)
    length /= length.max(initial=0.0) or 1.0
    batch = max(1, _ARCS_PER_PROGRAM // max(1, int(in_reach.sum())))

    def traffic_of(contents: slice | Ints) -> _Traffic:
        ready = capacity.T[contents]
        usable = in_reach & (ready > 0)[:, None, :]
        return _Traffic(length, usable, ready, mean.T[contents], max(z, 0) * std.T[contents])

    by_content = share.transpose(2, 0, 1)
    if not share.size:
        return share
    unsettled = np.flatnonzero(traffic_of(slice(None)).unsettled(by_content, min_shift))
    for first in range(0, unsettled.size, batch):
        contents = unsettled[first : first + batch]
        by_content[contents] = _revised(traffic_of(contents), by_content[contents], min_shift)
    return share


@dataclass(frozen=True)
class _Traffic:
    """Some contents. Here the content is the first axis, so a split is [content, node, site]."""

    length: Floats
    usable: Bools
    capacity: Floats
    mean: Floats
    margin: Floats
    """z times the standard deviation."""

    def load(self, split: Floats) -> tuple[Floats, Floats]:
        """Mean and margin at each [content, site]."""
        mean = np.einsum("ci,cij->cj", self.mean, split)
        return mean, np.sqrt(np.einsum("ci,cij,cij->cj", self.margin**2, split, split))

    def excess(self, split: Floats) -> Floats:
        mean, margin = self.load(split)
        return (mean + margin - self.capacity * (1 + _TOLERANCE)).clip(min=0)

    def misdirected(self, split: Floats) -> Bools:
        """[content, node]: splits that cannot stay, however small the change."""
        total = split.sum(axis=2)
        idle = (self.mean <= 0) & (total < 1 - _TOLERANCE) & self.usable.any(axis=2)
        stray = ((split != 0) & ~(self.usable & (split > 0))).any(axis=2)
        wrong: Bools = idle | stray | (total > 1 + _TOLERANCE)
        return wrong

    def unserved(self, split: Floats) -> Floats:
        """[content, node]: the share sent to the origin by nodes that have a site to use."""
        short: Floats = (1 - split.sum(axis=2)) * self.usable.any(axis=2)
        return short

    def unsettled(self, split: Floats, min_shift: float) -> Bools:
        """[content]: whether anything is wrong, or a nearer site has room for a worthy move."""
        mean, margin = self.load(split)
        room = self.capacity - mean - margin
        step = max(min_shift, _TOLERANCE)
        farthest = np.where(split >= step, self.length, 0.0).max(axis=2, keepdims=True)
        nearer = self.usable & (self.length < farthest - _MOVE_PRICE)
        nearer &= room[:, None, :] >= step * (self.mean + self.margin)[:, :, None]
        unsettled: Bools = (
            (room < -_TOLERANCE * self.capacity).any(axis=1)
            | (self.misdirected(split) | (self.unserved(split) > _TOLERANCE)).any(axis=1)
            | nearer.any(axis=(1, 2))
        )
        return unsettled

    def score(self, split: Floats) -> Floats:
        """[content, goal]: demand not served, squared excess, and distance. Less is better."""
        mean, margin = self.load(split)
        beyond = (mean - self.capacity * (1 + _TOLERANCE)).clip(min=0)
        excess = (mean + margin - self.capacity * (1 + _TOLERANCE)).clip(min=0)
        lost = (self.unserved(split) * self.mean).sum(axis=1) + 2 * beyond.sum(axis=1)
        risk = (excess**2 / np.maximum(margin + beyond, 1e-300)).sum(axis=1)
        travel = np.einsum(
            "cij,ij,ci->c", split, self.length, self.mean + _DUST * self.capacity.max()
        )
        return np.stack([lost, risk, travel], axis=1)


def _revised(traffic: _Traffic, current: Floats, min_shift: float) -> Floats:
    split = _whole(traffic, current)
    for _ in range(_PASSES):
        # The margin is linearised at the split in hand, so a long move calls for another look.
        before, split = split, _rebalanced(traffic, split)
        if np.abs(split - before).max() < 0.1 or not traffic.unsettled(split, min_shift).any():
            break
    misdirected = traffic.misdirected(current)
    split = _without_small_moves(traffic, current, split, ~misdirected, min_shift)
    changed = misdirected.any(axis=1) | _better(traffic, split, current)
    return np.where(changed[:, None, None], split, current)


def _whole(traffic: _Traffic, current: Floats) -> Floats:
    """The current split, with whatever has no site to go to sent to the nearest one."""
    split = np.where(traffic.usable & (current > 0) & (traffic.mean > 0)[:, :, None], current, 0.0)
    split /= np.maximum(split.sum(axis=2, keepdims=True), 1.0)
    nearest = np.where(traffic.usable, traffic.length, np.inf).argmin(axis=2)
    content, node = np.indices(nearest.shape, sparse=True)
    left = traffic.unserved(split)
    split[content, node, nearest] += np.where(left > _DUST, left, 0.0)
    return split


def _rebalanced(traffic: _Traffic, split: Floats) -> Floats:
    """One linear program over the moves away from `split`."""
    content, node, site = np.nonzero(
        traffic.usable & (traffic.mean + traffic.margin > 0)[..., None]
    )
    if not content.size:
        return split
    _, nodes, sites = split.shape
    source, cell = content * nodes + node, content * sites + site
    unit = ((traffic.mean + traffic.margin).mean(axis=1, keepdims=True)).clip(min=1e-300)
    site_mean, site_margin = (part / unit for part in traffic.load(split))
    capacity = traffic.capacity / unit
    node_mean = traffic.mean / unit
    mean, margin = node_mean[content, node], (traffic.margin / unit)[content, node]
    share = split[content, node, site]
    rise, fall = _margin_slopes(share, margin, site_margin.ravel()[cell])

    program = LinearProgram()
    weight = np.maximum(mean, _TOLERANCE)
    travel = weight * traffic.length[node, site]
    used = np.flatnonzero(share)
    more = program.add_columns(travel + weight * _MOVE_PRICE, 0, 1 - share)
    less = program.add_columns(-travel[used], 0, share[used])
    origin = program.add_columns(_ORIGIN_PRICE * node_mean.ravel().clip(min=_TOLERANCE), 0, 1)
    slices = program.add_columns(*_margin_slices(capacity, site_mean, site_margin))

    program.add_rows(
        left := (1 - split.sum(axis=2)).ravel().clip(0, 1),
        left,
        (source, more, 1),
        (source[used], less, -1),
        (np.arange(origin.size), origin, 1),
    )
    room = (capacity - site_mean).ravel()
    program.add_rows(-np.inf, room, (cell, more, mean), (cell[used], less, -mean[used]))
    program.add_rows(
        -np.inf,
        room - site_margin.ravel(),
        (cell, more, mean + rise),
        (cell[used], less, -(mean + fall)[used]),
        (np.arange(room.size).repeat(_MARGIN_PRICES.size), slices.ravel(), -1),
    )
    if program.solve() != "optimal":
        return split
    moves = program.values()
    share += moves[more]
    share[used] -= moves[less]
    moved = split.copy()
    moved[content, node, site] = np.where(share > _DUST, share, 0.0)
    total = moved.sum(axis=2, keepdims=True)
    return moved / np.where(total > 1 - _TOLERANCE, total, 1.0)


def _margin_slopes(share: Floats, margin: Floats, site_margin: Floats) -> tuple[Floats, Floats]:
    """How fast a site's margin rises and falls with one share. Chords, to err on the safe side."""
    at_most = np.sqrt(site_margin**2 + margin**2 * (1 - share**2))
    rise = margin**2 * (1 + share) / np.maximum(at_most + site_margin, 1e-300)
    return rise, margin**2 * share / np.maximum(2 * site_margin, 1e-300)


def _margin_slices(capacity: Floats, mean: Floats, margin: Floats) -> tuple[Floats, float, Floats]:
    """Price and bounds [cell, slice] of eating into a site's margin."""
    # The margin that the site would have when full; an empty one is taken to be like the rest.
    typical = margin.sum(axis=1, keepdims=True) / mean.sum(axis=1, keepdims=True).clip(min=1e-300)
    full = np.where(mean > capacity / 2, margin / mean.clip(min=1e-300), typical) * capacity
    width = np.repeat(full.reshape(-1, 1) / _MARGIN_PRICES.size, _MARGIN_PRICES.size, axis=1)
    width[:, -1] = np.inf
    return np.broadcast_to(_MARGIN_PRICES, width.shape), 0.0, width


def _without_small_moves(
    traffic: _Traffic, current: Floats, split: Floats, may_stay: Bools, min_shift: float
) -> Floats:
    """Take back each move under `min_shift`, unless it relieves a site that needs it."""
    stays = may_stay & (np.abs(split - current).max(axis=2) < max(min_shift, _DUST))
    stays &= traffic.unserved(current) <= traffic.unserved(split) + _TOLERANCE
    mean, margin = traffic.load(split)
    slack = traffic.capacity * _TOLERANCE
    while True:
        damped = np.where(stays[:, :, None], current, split)
        damped_mean, damped_margin = traffic.load(damped)
        worse = damped_mean + damped_margin > np.maximum(mean + margin, traffic.capacity) + slack
        worse |= damped_mean > np.maximum(mean, traffic.capacity) + slack
        needed = stays & ((split < current) & worse[:, None, :]).any(axis=2)
        if not needed.any():
            return damped
        stays &= ~needed


def _better(traffic: _Traffic, split: Floats, current: Floats) -> Bools:
    """[content]: whether the first goal that differs by more than noise favours `split`."""
    new, old = traffic.score(split), traffic.score(current)
    noise = old * (0.0, 0.05, 1e-9)
    noise[:, 0] = _TOLERANCE * traffic.mean.sum(axis=1)
    differs = np.abs(new - old) > noise
    better: Bools = (differs & (new < old))[np.arange(len(new)), differs.argmax(axis=1)]
    # A small node is not left at the origin just because it is small.
    return better | ((traffic.unserved(current) > _TOLERANCE).any(axis=1) & (new[:, 0] <= 0))
