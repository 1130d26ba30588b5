"""Routing by linear program: the best split, where the network is small enough to afford it."""

import numpy as np

from controller.base.arrays import Floats
from controller.base.highs import LinearProgram
from controller.control.routing.traffic import DUST, MOVE_PRICE, TOLERANCE, Traffic, margin_slopes

_PASSES = 3

# The price of one request a second, where the longest trip costs 1. Each slice of a site's margin
# costs more than the slice before, so the cheapest split eats equally far into every margin.
_MARGIN_PRICES = 10 * 1.4 ** np.arange(12)
_ORIGIN_PRICE = 1e5


def optimised(traffic: Traffic, split: Floats) -> Floats:
    for _ in range(_PASSES):
        # The margin is linearised at the split in hand, so a long move calls for another look.
        before, split = split, _rebalanced(traffic, split)
        if np.abs(split - before).max() < 0.1:
            break
    return split


def _rebalanced(traffic: Traffic, split: Floats) -> Floats:
    """One linear program over the moves away from `split`."""
    size = traffic.mean + traffic.margin
    arcs = np.flatnonzero(traffic.usable & (size > 0)[..., None])
    if not arcs.size:
        return split
    source, cell, share = arcs // split.shape[2], traffic.cell.take(arcs), split.take(arcs)
    unit = np.where(size.any(axis=1), size.mean(axis=1), 1.0)[:, None]
    load = traffic.load(split)
    site_mean, site_margin, capacity, full_margin, node_mean, node_margin = (
        (values / unit).ravel()
        for values in (
            *load,
            traffic.capacity,
            traffic.full_margin(*load),
            traffic.mean,
            traffic.margin,
        )
    )
    mean = node_mean[source]
    rise, fall = margin_slopes(share, node_margin[source], site_margin[cell])
    # At a site deep into its margin, mixing nodes to pool their variance saves next to nothing,
    # and would send traffic crosswise. There, the margin is taken to follow the mean.
    short = (site_mean + site_margin / 2 > capacity)[cell] & (site_mean[cell] > 0)
    flat = mean * site_margin[cell] / np.where(short, site_mean[cell], 1.0)
    rise, fall = np.where(short, flat, rise), np.where(short, flat, fall)
    width = np.repeat(full_margin[:, None] / _MARGIN_PRICES.size, _MARGIN_PRICES.size, axis=1)
    width[:, -1] = np.inf

    program = LinearProgram()
    weight = np.maximum(mean, TOLERANCE)
    travel = weight * traffic.length.take(arcs % traffic.length.size)
    used = np.flatnonzero(share)
    more = program.add_columns(travel + weight * MOVE_PRICE, 0, np.maximum(1 - share, 0))
    less = program.add_columns(-travel[used], 0, share[used])
    # Dearer than any margin saved, even for a node with hardly any mean.
    leaving = (
        _ORIGIN_PRICE * np.maximum(node_mean, TOLERANCE) + 2 * _MARGIN_PRICES[-1] * node_margin
    )
    origin = program.add_columns(leaving, 0, 1)
    slices = program.add_columns(np.broadcast_to(_MARGIN_PRICES, width.shape), 0, width)

    program.add_rows(
        left := (1 - split.sum(axis=2)).ravel().clip(0, 1),
        left,
        (source, more, 1),
        (source[used], less, -1),
        (np.arange(origin.size), origin, 1),
    )
    room = capacity - site_mean
    program.add_rows(-np.inf, room, (cell, more, mean), (cell[used], less, -mean[used]))
    program.add_rows(
        -np.inf,
        room - site_margin,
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
    moved.put(arcs, np.where(share > DUST, share, 0.0))
    total = moved.sum(axis=2, keepdims=True)
    return moved / np.where(total > 1 - TOLERANCE, total, 1.0)
