"""Places one object, exactly: facility location with a limit on the mean distance.

The linear relaxation is weak here, since it buys 2.3 replicas where the limit needs 3. So each
object gets a small branch and bound of its own. That is millions of short loops, hence Numba.

    fixed[site]             cost of a replica
    cost[site, customer]    cost of serving all the customer's requests from the site
    excess[site, customer]  what that adds to the mean distance beyond the limit, as a share of
                            the limit. A routing is valid if its excess sums to zero or less.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from controller.base.arrays import Bools, Floats, Ints

_NEVER = 1e30
_OUT_OF_REACH = 1e6
_SLACK = 1e-9
_CLOSED, _FREE, _OPEN = -1, 0, 1
_TOLL_STEP = 4.0
"""The toll's subgradient is a sum of excesses, far smaller than the others, so it steps further."""

Function = TypeVar("Function", bound=Callable[..., Any])


def _compiled(function: Function) -> Function:
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "nsz", "contract"}}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # Nowhere to write the cache.
        return cast(Function, numba.njit(**options)(function))


@_compiled
def _assign(
    cost: Floats, excess: Floats, stored: Bools, toll: float, site: Ints, least: Floats
) -> tuple[float, float]:
    """Sends each customer where cost + toll × excess is least. Returns both totals."""
    for j in range(len(site)):
        least[j] = 1e300
    for i in range(len(stored)):
        if stored[i]:
            for j in range(len(site)):
                value = cost[i, j] + toll * excess[i, j]
                if value < least[j]:
                    least[j], site[j] = value, i
    total = over = 0.0
    for j in range(len(site)):
        total += cost[site[j], j]
        over += excess[site[j], j]
    return total, over


@_compiled
def _route(
    fixed: Floats, cost: Floats, excess: Floats, stored: Bools, ends: Ints, work: Floats
) -> tuple[float, float, float]:
    """The cost of a set of replicas, the toll on distance, and the weight of `ends[0]`.

    The best routing blends two assignments, one too far and one near enough, which are left in
    `ends[0]` and `ends[1]`. They are found by intersecting their lines in the toll.
    """
    storage, count = 0.0, 0
    for i in range(len(stored)):
        if stored[i]:
            storage, count = storage + fixed[i], count + 1
    if count == 0:
        return _NEVER, 0.0, 0.0
    near_cost, near_over = _assign(cost, excess, stored, 1e100, ends[1], work)
    if near_over > _SLACK:
        return _NEVER, 0.0, 0.0
    # The faint toll settles ties in favour of the nearer site.
    far_cost, far_over = _assign(cost, excess, stored, 1e-11 * near_cost + 1e-200, ends[0], work)
    if far_over <= _SLACK:
        return storage + far_cost, 0.0, 1.0
    while True:
        toll = max(0.0, (near_cost - far_cost) / (far_over - near_over))
        total, over = _assign(cost, excess, stored, toll, ends[2], work)
        if total + toll * over >= far_cost + toll * far_over - 1e-11 * (near_cost + toll):
            break
        if over > _SLACK:
            far_cost, far_over, end = total, over, 0
        else:
            near_cost, near_over, end = total, over, 1
        for j in range(len(work)):
            ends[end, j] = ends[2, j]
    weight = max(0.0, -near_over / (far_over - near_over))
    return storage + near_cost + weight * (far_cost - near_cost), toll, weight


@_compiled
def _complete(fixed: Floats, excess: Floats, stored: Bools, nearest: Floats) -> None:
    """Adds the replicas that save the most distance for their cost, until the limit is met."""
    while True:
        for j in range(len(nearest)):
            nearest[j] = _OUT_OF_REACH
            for i in range(len(stored)):
                if stored[i]:
                    nearest[j] = min(nearest[j], excess[i, j])
        over = 0.0
        for j in range(len(nearest)):
            over += nearest[j]
        choice, best = -1, 0.0
        for i in range(len(stored)):
            saved = 0.0
            for j in range(len(nearest)):
                saved += max(0.0, nearest[j] - excess[i, j])
            worth = min(saved, over) / (fixed[i] + 1e-100)
            if worth > best:
                choice, best = i, worth
        if over <= _SLACK or choice < 0:
            return
        stored[choice] = True


@_compiled
def _improve(
    fixed: Floats, cost: Floats, excess: Floats, stored: Bools, ends: Ints, work: Floats
) -> float:
    """Local search by dropping, adding and swapping one replica. Returns the cost."""
    sites, customers = cost.shape
    cheapest, nearest, moved = np.empty(customers), np.empty(customers), stored.copy()
    _complete(fixed, excess, stored, work)
    while True:
        value, toll, _ = _route(fixed, cost, excess, stored, ends, work)
        best, best_out, best_in = value * (1 - 1e-9), -1, -1
        for out in range(-1, sites):
            if out >= 0 and not stored[out]:
                continue
            storage = 0.0
            for j in range(customers):
                cheapest[j], nearest[j] = _NEVER, _OUT_OF_REACH
            for i in range(sites):
                if stored[i] and i != out:
                    storage += fixed[i]
                    for j in range(customers):
                        cheapest[j] = min(cheapest[j], cost[i, j] + toll * excess[i, j])
                        nearest[j] = min(nearest[j], excess[i, j])
            for new in range(sites):
                # "Adding" a replica that is already there makes the move a plain drop.
                if new == out or (stored[new] and out < 0):
                    continue
                # The cost at the present toll is a lower bound, and rules most moves out.
                floor, over = storage + (0.0 if stored[new] else fixed[new]), 0.0
                for j in range(customers):
                    floor += min(cheapest[j], cost[new, j] + toll * excess[new, j])
                    over += min(nearest[j], excess[new, j])
                if floor < best and over <= _SLACK:
                    for i in range(sites):
                        moved[i] = i == new or (stored[i] and i != out)
                    trial = _route(fixed, cost, excess, moved, ends, work)[0]
                    if trial < best:
                        best, best_out, best_in = trial, out, new
        if best_in < 0:
            return value
        for i in range(sites):
            stored[i] = i == best_in or (stored[i] and i != best_out)


@_compiled
def _ascend(
    fixed: Floats,
    cost: Floats,
    excess: Floats,
    mix: Floats,
    state: Any,
    duals: Floats,
    margins: Floats,
    target: float,
    steps: int,
) -> float:
    """A lower bound for one node, by subgradient steps towards `target`.

    `duals` holds what each customer bids to be served, and lastly the toll. It is left at the
    best point, with `margins[site]` the cost of a replica less the bids that it would collect.
    """
    sites, customers = cost.shape
    point, margin = duals.copy(), np.zeros(sites)
    slope, direction = np.empty(customers + 1), np.zeros(customers + 1)
    best, length = -_NEVER, 1.0
    for step in range(steps):
        toll = point[customers]
        bound = over = 0.0
        for j in range(customers):
            bound += point[j]
            slope[j] = 1.0 if mix[j] > 0 else 0.0
        for i in range(sites):
            if state[i] == _CLOSED:
                continue
            bids = 0.0
            for j in range(customers):
                bids += max(0.0, point[j] - cost[i, j] - toll * excess[i, j])
            margin[i] = fixed[i] - bids
            if margin[i] < 0 or state[i] == _OPEN:
                bound += margin[i]
                for j in range(customers):
                    served = 1.0 if point[j] > cost[i, j] + toll * excess[i, j] else 0.0
                    slope[j] -= served
                    over += served * excess[i, j]
        slope[customers] = over if toll > 0 or over > 0 else 0.0
        if bound > best:
            best = bound
            for j in range(customers + 1):
                duals[j] = point[j]
            for i in range(sites):
                margins[i] = margin[i]
            if best >= target:
                break
        else:
            length *= 0.9
        for j in range(customers + 1):
            direction[j] = slope[j] + (0.7 * direction[j] if step else 0.0)
        norm = _TOLL_STEP * direction[customers] ** 2
        for j in range(customers):
            norm += mix[j] * direction[j] ** 2
        if norm < 1e-12:
            break
        size = length * (1.02 * target - bound) / norm
        for j in range(customers):
            point[j] += size * mix[j] * direction[j]
        point[customers] = max(0.0, toll + size * _TOLL_STEP * direction[customers])
    return best


@_compiled
def _branch(
    fixed: Floats,
    cost: Floats,
    excess: Floats,
    mix: Floats,
    stored: Bools,
    duals: Floats,
    value: float,
    nodes: int,
    tolerance: float,
    ends: Ints,
) -> float:
    """Best-first branch and bound from `stored`, which it may improve. Returns a lower bound."""
    sites, customers = cost.shape
    states = np.empty((nodes + 2, sites), np.int8)
    points, floors = np.empty((nodes + 2, customers + 1)), np.zeros(nodes + 2)
    state, point = np.zeros(sites, np.int8), duals
    margins, trial, work = np.zeros(sites), stored.copy(), np.empty(customers)
    waiting, floor, proven = 0, 0.0, _NEVER
    for node in range(nodes):
        target = value - tolerance
        for i in range(sites):
            trial[i] = state[i] != _CLOSED
        if _assign(cost, excess, trial, 1e100, ends[1], work)[1] <= _SLACK and trial.any():
            steps = 20 if node else 60
            bound = _ascend(fixed, cost, excess, mix, state, point, margins, target, steps)
            floor = max(floor, bound)
            choice = -1
            for i in range(sites):
                if state[i] == _FREE and bound + abs(margins[i]) >= target:
                    state[i] = _OPEN if margins[i] < 0 else _CLOSED
                    proven = min(proven, max(floor, bound + abs(margins[i])))
                if state[i] == _FREE and (choice < 0 or margins[i] < margins[choice]):
                    choice = i
                trial[i] = state[i] == _OPEN or (state[i] == _FREE and margins[i] < 0)
            if floor < target:
                found = _route(fixed, cost, excess, trial, ends, work)[0]
                if found < value or node == 0:
                    found = _improve(fixed, cost, excess, trial, ends, work)
                if found < value:
                    value = found
                    for i in range(sites):
                        stored[i] = trial[i]
            if floor >= target:
                proven = min(proven, floor)
            elif choice >= 0:
                for side in (_CLOSED, _OPEN):
                    state[choice], floors[waiting] = side, floor
                    _copy(state, point, states[waiting], points[waiting])
                    waiting += 1
        if waiting == 0:
            break
        lowest = 0
        for index in range(waiting):
            if floors[index] <= floors[lowest]:
                lowest = index
        floor, waiting = floors[lowest], waiting - 1
        if node == nodes - 1 or floor >= value - tolerance:
            return min(proven, value, floor)
        if node == 0:
            point = duals.copy()  # The root's duals are kept, to start the next call.
        _copy(states[lowest], points[lowest], state, point)
        _copy(states[waiting], points[waiting], states[lowest], points[lowest])
        floors[lowest] = floors[waiting]
    return min(proven, value)


@_compiled
def _copy(state: Any, point: Floats, to_state: Any, to_point: Floats) -> None:
    for i in range(len(state)):
        to_state[i] = state[i]
    for j in range(len(point)):
        to_point[j] = point[j]


@_compiled
def describe(
    unit_cost: Floats,
    distance: Floats,
    demand: Floats,
    mix: Floats,
    limit: float,
    cost: Floats,
    excess: Floats,
) -> None:
    """Fills in `cost` and `excess` for one object.

    `distance[site, customer]` is negative where the site is out of reach. `limit` is above zero.
    """
    for i in range(len(distance)):
        for j in range(len(demand)):
            cost[i, j] = demand[j] * unit_cost[i, j]
            excess[i, j] = min(mix[j] * (distance[i, j] / limit - 1), 1e3)
            if distance[i, j] < 0 and demand[j] > 0:
                cost[i, j], excess[i, j] = _NEVER, _OUT_OF_REACH


@_compiled
def route_each(
    fixed: Floats, cost: Floats, excess: Floats, choices: Bools, ends: Ints, weight: Floats
) -> Floats:
    """The cost of each row of `choices` as a set of replicas. Fills in the last two arrays."""
    values, work = np.empty(len(choices)), np.empty(cost.shape[1])
    for row in range(len(choices)):
        value, _, weight[row] = _route(fixed, cost, excess, choices[row], ends[row], work)
        values[row] = value if value < _NEVER else np.inf
    return values


@_compiled
def place(
    fixed: Floats,
    cost: Floats,
    excess: Floats,
    mix: Floats,
    stored: Bools,
    duals: Floats,
    nodes: int,
    gap: float,
    ends: Ints,
) -> tuple[float, float]:
    """Improves `stored` and `duals` in up to `nodes` nodes, and spoils `cost`.

    Returns a lower bound, and the weight of `ends[0]` in the routing.
    """
    sites, customers = cost.shape
    # Subgradient steps scale with the cost, so the part that no choice affects is set aside.
    base, work = 0.0, np.empty(customers)
    for j in range(customers):
        least = _NEVER
        for i in range(sites):
            least = min(least, cost[i, j])
        for i in range(sites):
            cost[i, j] -= least
        base += least
    value = _improve(fixed, cost, excess, stored, ends, work)
    bound = _branch(
        fixed, cost, excess, mix, stored, duals, value, nodes, gap * (value + base), ends
    )
    return base + bound, _route(fixed, cost, excess, stored, ends, work)[2]
