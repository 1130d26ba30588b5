"""The fast loop: with the replicas fixed, revise the split for the latest demand."""

from contextlib import suppress

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.links import Links
from controller.control.routing.local_search import diffused
from controller.control.routing.lp import optimised
from controller.control.routing.traffic import DUST, MOVE_PRICE, TOLERANCE, Traffic

__all__ = ["route"]

_ARCS_FOR_PROGRAMS = 40_000
"""The most (node, site, content) in reach for which linear programs take well under a second."""
_MARGIN_SLACK = 0.05
"""The part of a margin that is not worth a move under `min_shift`."""
_ARCS_PER_PROGRAM, _ARCS_PER_DIFFUSION = 1_000, 60_000


def route(
    *,
    links: Links,
    capacity: Floats,
    mean: Floats,
    std: Floats,
    z: float,
    current: Floats,
    min_shift: float,
    contents: Bools | None = None,
    down: Bools | None = None,
    bits: Floats | None = None,
    bandwidth: Floats | None = None,
) -> Floats:
    """The split [link, content] that first limits overload, then distance.

    `capacity` is [site, content], in requests a second that are ready; `mean` and `std` are
    [node, content]. Only mean demand that fits nowhere goes to the origin. A node keeps its
    `current` split exactly, unless it would move by `min_shift` or more, or a smaller move is
    needed against overload. Only `contents` are revised. Nothing goes where `down` [link, content]
    is true. The mean load, at `bits` [content] a response, stays within `bandwidth` [site].
    """
    chosen = np.arange(mean.shape[1]) if contents is None else np.flatnonzero(contents)
    share = _routed(links, capacity, mean, std, z, current, min_shift, chosen, down)
    if bits is None or bandwidth is None or not np.isfinite(bandwidth).any():
        return share
    # A site that is over its bandwidth is given less capacity, which moves the excess on.
    for _ in range(links.sites + 1):
        load = links.by_site(share * mean[links.node])
        sent = load @ bits
        if not (over := sent > bandwidth * (1 + TOLERANCE)).any():
            break
        kept = np.divide(bandwidth, sent, out=np.ones_like(sent), where=over)[:, None]
        capacity = np.where(over[:, None] & (bits > 0), load * kept, capacity)
        chosen = np.union1d(chosen, np.flatnonzero((load * bits)[over].any(axis=0)))
        share = _routed(links, capacity, mean, std, z, share, min_shift, chosen, down)
    return share


def _routed(
    links: Links,
    capacity: Floats,
    mean: Floats,
    std: Floats,
    z: float,
    current: Floats,
    min_shift: float,
    chosen: Ints,
    down: Bools | None,
) -> Floats:
    share = current.copy()
    share[np.ix_(~links.reach, chosen)] = 0
    if not (chosen.size and links.reach.any()):
        return share
    width = int(links.by_node(links.reach.astype(float)).max())
    link = links.start[:-1, None] + np.arange(width)
    real = link < links.start[1:, None]
    link *= real
    real &= links.reach[link]
    site, length = links.site[link], np.where(real, links.length[link], 0.0)
    usable = real & (capacity.T[chosen] > 0).take(site, axis=1)
    if down is not None:
        usable &= ~down.T[chosen].take(link, axis=1)
    demand = mean.T[chosen], max(z, 0) * std.T[chosen]
    traffic = Traffic(site, length / (length.max() or 1.0), usable, capacity.T[chosen], *demand)
    split = share.T[chosen].take(link, axis=1) * real

    arcs = int(real.sum())
    exact = arcs * len(split) <= _ARCS_FOR_PROGRAMS
    batch = max(1, (_ARCS_PER_PROGRAM if exact else _ARCS_PER_DIFFUSION) // arcs)
    misdirected = _misdirected(traffic, split)
    unsettled = np.flatnonzero(misdirected.any(axis=1) | _improvable(traffic, split, min_shift))
    for first in range(0, unsettled.size, batch):
        some = unsettled[first : first + batch]
        part, old, wrong = traffic.part(some), split[some], misdirected[some]
        new = _proposal(part, old, min_shift, exact)
        new = _without_small_moves(part, old, new, ~wrong, min_shift)
        changed = wrong.any(axis=1) | _better(part, new, old)
        split[some[changed]] = new[changed]
    share[np.ix_(link[real], chosen)] = split[:, real].T
    return share


def _misdirected(traffic: Traffic, split: Floats) -> Bools:
    """[content, node]: splits that cannot stay, however small the change."""
    total = np.einsum("cik->ci", split)
    idle = (traffic.mean <= 0) & (total < 1 - TOLERANCE) & traffic.has_site
    stray = ((split != 0) & ~(traffic.usable & (split > 0))).any(axis=2)
    wrong: Bools = idle | stray | (total > 1 + TOLERANCE)
    return wrong


def _improvable(traffic: Traffic, split: Floats, min_shift: float) -> Bools:
    """[content]: whether a site is overloaded, or any traffic goes farther than it might."""
    mean, margin = traffic.load(split)
    nearest = np.take_along_axis(traffic.length[None], traffic.usable.argmax(axis=2)[..., None], 2)
    far = (traffic.length > nearest + MOVE_PRICE) & (split >= max(min_shift, TOLERANCE))
    return np.asarray(
        (mean + margin > traffic.capacity * (1 + TOLERANCE)).any(axis=1)
        | (traffic.unserved(split) > TOLERANCE).any(axis=1)
        | far.any(axis=(1, 2))
    )


def _proposal(traffic: Traffic, current: Floats, min_shift: float, exact: bool) -> Floats:
    # Whatever has no site to go to starts at the nearest one.
    split = np.where(traffic.usable & (current > 0) & (traffic.mean > 0)[:, :, None], current, 0.0)
    split /= np.maximum(np.einsum("cik->ci", split), 1.0)[:, :, None]
    left = traffic.unserved(split)
    content, node = np.nonzero(left > DUST)
    split[content, node, traffic.usable[content, node].argmax(axis=1)] += left[content, node]
    if exact:
        with suppress(ArithmeticError):
            return optimised(traffic, split)
    return diffused(traffic, split, min_shift)


def _without_small_moves(
    traffic: Traffic, current: Floats, split: Floats, may_stay: Bools, min_shift: float
) -> Floats:
    """Take back each move under `min_shift`, unless it relieves a site that needs it."""
    stays = may_stay & ~(np.abs(split - current) >= max(min_shift, DUST)).any(axis=2)
    # However small, a move is made that takes a node off the origin altogether.
    stays &= (traffic.unserved(current) <= TOLERANCE) | (traffic.unserved(split) > TOLERANCE)
    mean, margin = traffic.load(split)
    slack = traffic.capacity * TOLERANCE
    safe = np.maximum(mean + margin, traffic.capacity) + _MARGIN_SLACK * margin
    relief = np.flatnonzero(split < current)
    source, cell = relief // split.shape[2], traffic.cell.take(relief)
    while True:
        damped = np.where(stays[:, :, None], current, split)
        damped_mean, damped_margin = traffic.load(damped)
        worse = damped_mean + damped_margin > safe + slack
        worse |= damped_mean > np.maximum(mean, traffic.capacity) + slack
        needed = source[stays.take(source) & worse.take(cell)]
        if not needed.size:
            return damped
        stays.put(needed, False)


def _better(traffic: Traffic, split: Floats, current: Floats) -> Bools:
    """[content]: whether the first goal that differs by more than noise favours `split`."""
    new, old = traffic.score(split), traffic.score(current)
    noise = old * (0.0, 0.05, 1e-9)
    noise[:, 0] = TOLERANCE * traffic.mean.sum(axis=1)
    differs = np.abs(new - old) > noise
    better: Bools = (differs & (new < old))[np.arange(len(new)), differs.argmax(axis=1)]
    # A small node is not left at the origin just because it is small.
    stranded = (traffic.unserved(current) > TOLERANCE).any(axis=1)
    better |= stranded & (new[:, 0] <= DUST * traffic.mean.sum(axis=1))
    return better
