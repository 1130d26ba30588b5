"""The last check before a plan is acted on. It shares only `survival` with the solvers."""

from collections.abc import Iterator

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.control.placement.problem import Plan, Problem
from controller.control.placement.survival import topped_up

_TOLERANCE = 5e-5
"""Of a share, of one replica's capacity, of a site's bandwidth, and of the cost."""
_PLAIN_ROOM = 0.05
"""Spare capacity, in replicas, that cannot be put down to rounding."""
_PLAIN_SHORTFALL = 1e-3
"""Demand, in replicas, that is worth a replica if the loss of a site would leave it over."""


def faults(problem: Problem, plan: Plan) -> list[str]:
    """What is wrong with the plan, in words. Empty when it is sound."""
    return list(_malformed(problem, plan)) or list(_broken(problem, plan))


def _malformed(problem: Problem, plan: Plan) -> Iterator[str]:
    shape = problem.names.shape
    for name, found, expected, values in (
        ("replicas", np.shape(plan.replicas), shape[1:], plan.replicas),
        ("shares", plan.shares.shape, shape, plan.shares.value),
    ):
        if found != expected:
            yield f"{name} have shape {found}, not {expected}"
        elif not np.isfinite(values).all():
            yield f"{name} are not all finite"
    if not np.isfinite([plan.cost, plan.lower_bound or 0.0]).all():
        yield "the cost or its bound is not finite"


def _broken(problem: Problem, plan: Plan) -> Iterator[str]:
    replicas, used, names = plan.replicas, plan.shares, problem.names
    mean = np.array([used.load(rates) for rates in problem.mean])
    variance = np.array([used.variance(std) for std in problem.std])
    spare = replicas - (mean + problem.z * np.sqrt(variance)).max(axis=0) / problem.capacity
    bits = (mean @ problem.bits).max(axis=0)
    unserved = 1 - used.placed
    too_far = problem.distance[used.node, used.site] == np.inf
    needless = _needless(problem, plan, spare, bits, unserved)

    cells = (names.sites, names.contents)
    splits = (names.nodes, names.contents)
    arcs = (names.nodes, *cells)
    for what, where, axes in (
        ("replica count is not whole", replicas % 1 != 0, cells),
        ("fewer replicas than the minimum", replicas < problem.at_least, cells),
        ("more replicas than allowed", replicas > problem.at_most, cells),
        ("site over max_replicas", replicas.sum(axis=1) > problem.max_replicas, cells[:1]),
        ("negative share", used.value < 0, arcs),
        ("shares sum to more than 1", unserved < -_TOLERANCE, splits),
        ("share beyond max_distance", too_far, arcs),
        ("share sent to a site with no replica", replicas[used.site, used.content] == 0, arcs),
        ("risk of overload above epsilon", ~(spare >= -_TOLERANCE), cells),
        ("site over max_bandwidth", bits > problem.bandwidth * (1 + _TOLERANCE), cells[:1]),
        ("sent to origin despite room in reach", needless, splits),
        ("a site's loss is not survived for want of a replica", _wanting(problem, replicas), cells),
    ):
        if where.any():
            first = np.unravel_index(where.argmax(), where.shape)
            if axes is arcs:
                first = tuple(each[first] for each in (used.node, used.site, used.content))
            place = "/".join(axis[index] for axis, index in zip(axes, first, strict=True))
            more = int(where.sum()) - 1
            yield f"{what}: {place}" + (f" and {more} more" if more else "")

    cost = _cost(problem, plan)
    slack = _TOLERANCE * abs(cost) + 1e-12
    if abs(plan.cost - cost) > slack:
        yield f"the cost is {cost:.6g}, not {plan.cost:.6g}"
    if plan.lower_bound is not None and plan.lower_bound > cost + slack:
        yield f"the lower bound {plan.lower_bound:.6g} is above the cost {cost:.6g}"


def _needless(problem: Problem, plan: Plan, spare: Floats, bits: Floats, unserved: Floats) -> Bools:
    """[node, content]: overflow that a free slot, or a replica with room, could take."""
    overflows = unserved > _TOLERANCE
    if not overflows.any():
        return overflows
    has_slot = plan.replicas.sum(axis=1) < problem.max_replicas
    room = np.where(plan.replicas > 0, spare.clip(min=0), -1.0)
    room[has_slot[:, None] & (plan.replicas < problem.at_most)] = 1.0
    spare_bits = (problem.bandwidth * (1 - _TOLERANCE) - bits).clip(min=0)
    sized = problem.bits > 0
    carried = spare_bits[:, None] / (problem.bits * problem.capacity)[sized]
    room[:, sized] = np.minimum(room[:, sized], carried)

    nodes = np.flatnonzero(overflows.any(axis=1))
    best_room = np.full(overflows.shape, -1.0)
    for node, reach in zip(nodes, np.isfinite(problem.distance[nodes]), strict=True):
        best_room[node] = room[reach].max(axis=0, initial=-1.0)
    peak = (problem.mean + problem.z * problem.std).max(axis=0) / problem.capacity
    wanted = np.where(peak > 0, np.clip(unserved * peak, _TOLERANCE, _PLAIN_ROOM), 0.0)
    needless: Bools = overflows & (best_room >= wanted)
    return needless


def _wanting(problem: Problem, replicas: Ints) -> Bools:
    """[site, content]: a replica in a free slot here would carry what some loss leaves over."""
    if not problem.survives.any():
        return np.zeros(replicas.shape, bool)
    whole = replicas.clip(0, 2**50).astype(np.int64)
    wanting: Bools = topped_up(problem, whole, _PLAIN_SHORTFALL)[0] > whole
    return wanting


def _cost(problem: Problem, plan: Plan) -> float:
    used = plan.shares
    length = problem.distance[used.node, used.site]
    rate = used.value * problem.demand[used.node, used.content]
    travel = rate @ np.where(length < np.inf, length, 0.0)
    return float(
        problem.distance_cost * travel
        + (problem.maintain_cost[:, None] * plan.replicas).sum()
        + problem.add_cost * np.maximum(plan.replicas - problem.replicas, 0).sum()
        + problem.remove_cost * np.maximum(problem.replicas - plan.replicas, 0).sum()
    )
