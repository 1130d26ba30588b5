"""The last check before a plan is acted on. It shares no code with the solvers."""

from collections.abc import Iterator

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.control.placement.problem import Plan, Problem

_TOLERANCE = 5e-5
"""Of a share, of one replica's capacity, and of the cost."""
_PLAIN_ROOM = 0.05
"""Spare capacity, in replicas, that cannot be put down to rounding."""


def faults(problem: Problem, plan: Plan) -> list[str]:
    """What is wrong with the plan, in words. Empty when it is sound."""
    return list(_malformed(problem, plan)) or list(_broken(problem, plan))


def _malformed(problem: Problem, plan: Plan) -> Iterator[str]:
    shape = problem.names.shape
    for name, array, expected in (
        ("replicas", plan.replicas, shape[1:]),
        ("shares", plan.share, shape),
    ):
        if np.shape(array) != expected:
            yield f"{name} have shape {np.shape(array)}, not {expected}"
        elif not np.isfinite(array).all():
            yield f"{name} are not all finite"
    if not np.isfinite([plan.cost, plan.lower_bound or 0.0]).all():
        yield "the cost or its bound is not finite"


def _broken(problem: Problem, plan: Plan) -> Iterator[str]:
    replicas, share, names = plan.replicas, plan.share, problem.names
    in_reach = np.isfinite(problem.distance)
    spare = replicas - _replicas_needed(problem, share)
    unserved = 1 - share.sum(axis=1)
    used = share > 0

    cells = (names.sites, names.contents)
    splits = (names.nodes, names.contents)
    arcs = (names.nodes, *cells)
    for what, where, axes in (
        ("replica count is not whole", replicas % 1 != 0, cells),
        ("fewer replicas than the minimum", replicas < problem.at_least, cells),
        ("more replicas than allowed", replicas > problem.at_most, cells),
        ("site over max_replicas", replicas.sum(axis=1) > problem.max_replicas, cells[:1]),
        ("negative share", share < 0, arcs),
        ("shares sum to more than 1", unserved < -_TOLERANCE, splits),
        ("share beyond max_distance", used & ~in_reach[:, :, None], arcs),
        ("share sent to a site with no replica", used & (replicas == 0), arcs),
        ("risk of overload above epsilon", ~(spare >= -_TOLERANCE), cells),
        ("sent to origin despite room in reach", _needless(problem, plan, spare, unserved), splits),
    ):
        if where.any():
            first = np.unravel_index(where.argmax(), where.shape)
            place = "/".join(axis[index] for axis, index in zip(axes, first, strict=True))
            more = int(where.sum()) - 1
            yield f"{what}: {place}" + (f" and {more} more" if more else "")

    cost = _cost(problem, plan)
    slack = _TOLERANCE * abs(cost) + 1e-12
    if abs(plan.cost - cost) > slack:
        yield f"the cost is {cost:.6g}, not {plan.cost:.6g}"
    if plan.lower_bound is not None and plan.lower_bound > cost + slack:
        yield f"the lower bound {plan.lower_bound:.6g} is above the cost {cost:.6g}"


def _replicas_needed(problem: Problem, share: Floats) -> Floats:
    needed = np.zeros(share.shape[1:])
    for content, capacity in enumerate(problem.capacity):
        split = np.ascontiguousarray(share[:, :, content])
        mean = problem.mean[:, :, content] @ split
        variance = problem.std[:, :, content] ** 2 @ split**2
        needed[:, content] = (mean + problem.z * np.sqrt(variance)).max(axis=0) / capacity
    return needed


def _needless(problem: Problem, plan: Plan, spare: Floats, unserved: Floats) -> Bools:
    """[node, content]: overflow that a free slot, or a replica with room, could take."""
    overflows = unserved > _TOLERANCE
    if not overflows.any():
        return overflows
    has_slot = plan.replicas.sum(axis=1) < problem.max_replicas
    room = np.where(plan.replicas > 0, spare.clip(min=0), -1.0)
    room[has_slot[:, None] & (plan.replicas < problem.at_most)] = 1.0
    best_room = np.array(
        [room[reach].max(axis=0, initial=-1.0) for reach in np.isfinite(problem.distance)]
    )
    peak = (problem.mean + problem.z * problem.std).max(axis=0) / problem.capacity
    wanted = np.where(peak > 0, np.clip(unserved * peak, _TOLERANCE, _PLAIN_ROOM), 0.0)
    needless: Bools = overflows & (best_room >= wanted)
    return needless


def _cost(problem: Problem, plan: Plan) -> float:
    length = np.nan_to_num(problem.distance, posinf=0.0)
    travel = ((length[:, None, :] @ plan.share)[:, 0, :] * problem.demand).sum()
    return float(
        problem.distance_cost * travel
        + (problem.maintain_cost[:, None] * plan.replicas).sum()
        + problem.add_cost * np.maximum(plan.replicas - problem.replicas, 0).sum()
        + problem.remove_cost * np.maximum(problem.replicas - plan.replicas, 0).sum()
    )
