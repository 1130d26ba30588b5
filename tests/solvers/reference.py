"""Plain versions of the kernels: dense arrays and general solvers, with no thought for speed.

They are for one content. `mean` and `margin` are [step, node], and most others [node, site].
"""

import itertools

import numpy as np
from scipy.optimize import minimize

from controller.solvers.decomposition import dual_step as tuned


def dense(model, values, fill=0.0):
    """[node, site], from [pair]."""
    array = np.full(model.problem.distance.shape, fill)
    array[model.pairs.node, model.pairs.site] = values
    return array


def peak(mean, margin, share):
    """[step, site]"""
    return mean @ share + np.sqrt(margin**2 @ share**2 + 1e-18)


def least_travel(travel, mean, margin, counts, room=None):
    """At fixed counts, by sequential quadratic programming. Infinite if the load does not fit."""
    usable = np.isfinite(travel) & (counts > 0)
    if not usable.any(axis=1).all():
        return np.inf

    def split(x):
        share = np.zeros(usable.shape)
        share[usable] = x
        return share

    def spare(x):
        left = [counts - peak(mean, margin, split(x))]
        left += [] if room is None else [room - mean @ split(x)]
        return np.array(left)[..., counts > 0].ravel()

    found = minimize(
        lambda x: travel[usable] @ x,
        (usable / usable.sum(axis=1, keepdims=True))[usable],
        jac=lambda x: travel[usable],
        bounds=[(0, 1)] * usable.sum(),
        constraints=[
            {"type": "eq", "fun": lambda x: split(x).sum(axis=1) - 1},
            {"type": "ineq", "fun": spare},
        ],
        method="SLSQP",
        options={"ftol": 1e-9},
    )
    fits = spare(found.x).min() > -1e-6 and np.allclose(split(found.x).sum(axis=1), 1)
    return found.fun if fits else np.inf


def most_income(profit, mean, margin, count):
    """The most that `count` replicas at one site can earn from nodes that pay `profit`."""
    if not count:
        return 0.0
    found = minimize(
        lambda x: -profit @ x,
        np.full(profit.size, 0.01),
        jac=lambda x: -profit,
        bounds=[(0, 1)] * profit.size,
        constraints={"type": "ineq", "fun": lambda x: count - peak(mean, margin, x)},
        method="SLSQP",
    )
    return -found.fun


def replica_cost(counts, held, upkeep, add, remove):
    return upkeep * counts + np.maximum(add * (counts - held), remove * (held - counts))


def survives(reach, demand, counts):
    """Hall's condition, on every set of sites and for each lost site."""
    for member in map(np.array, itertools.product((False, True), repeat=counts.size)):
        for left in ~np.eye(counts.size, dtype=bool):
            confined = ~(reach & left & ~member).any(axis=1) & (reach & left).any(axis=1)
            if counts @ (member & left) < demand @ confined - 1e-5:
                return False
    return True


def step(state, travel, mean, variance, stiffness, pace, limits, pull):
    """One step of the Lagrangian iteration, at no toll and a scale of 1.

    `state` has `reward` and `short` [node], `replicas` [site], `worth` and `margin` [level, site],
    and `fill` [level, node, site]. `travel` is infinite on the arcs that are not stepped.
    """
    count, worth = state["replicas"], state["worth"]
    middle = np.maximum(np.rint(count), 1).astype(int)
    rows = np.arange(3)[:, None]
    level = middle - 1 + (rows + 1 - middle) % 3

    profit = np.where(np.isfinite(travel), state["reward"][:, None] - travel, -1e9)
    spread = variance / (state["margin"][:, None] + 1e-3)
    bend = worth[:, None] * spread + stiffness
    wish = (profit + stiffness * state["fill"] - worth[:, None] * mean) / bend
    fill = wish.clip(0, 1)
    load, margin = (mean * fill).sum(axis=1), np.sqrt((variance * fill**2).sum(axis=1))
    room = np.maximum(level, 0.7)
    excess = load + margin - room
    slope = ((wish == fill) * (mean + spread * fill) ** 2 / bend).sum(axis=1)
    net = ((profit * fill).sum(axis=1) - worth * excess) * (level > 0)
    net -= replica_cost(level, limits.held, limits.maintain, limits.add, limits.remove)

    below, at, above = net[(middle - 1 + rows) % 3, np.arange(count.size)]
    offset, speed = count - middle, tuned._REPLICA_STEP * np.maximum(count, 1)
    up = count + speed * (above - at) + pull * (np.maximum(offset, 0) - 0.5)
    down = count + speed * (at - below) + pull * (np.minimum(offset, 0) + 0.5)
    rises = (up > middle) & ((offset >= 0) | (down >= middle))
    stride = np.maximum(0.35, 0.1 * middle)
    count = np.where(rises, up, np.minimum(down, middle)).clip(count - stride, count + stride)
    count = count.clip(limits.at_least, limits.at_most)

    within = count.clip(middle - 1, middle + 1)
    mix = np.maximum(1 - abs(level - within), 0) * (level > 0) * (1 + (count - within) / middle)
    short = 1 - (mix[:, None] * fill).sum(axis=(0, 2))
    lead = short + tuned._REWARD_LEAD * (short - state["short"])
    return {
        "reward": (state["reward"] + pace * lead).clip(min=0),
        "short": short,
        "replicas": count,
        "worth": (worth + excess / (0.7 * slope + 2.5 * room)).clip(min=0),
        "margin": margin * room / (load + margin + 1e-9),
        "fill": fill,
    }
