"""Problems and plans as JSON. docs/model.md describes the format."""

import json
import logging
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.names import ORIGIN, Names
from controller.control.placement.problem import Plan, Problem
from controller.errors import InputError, did_you_mean
from controller.formats.text import read_text

log = logging.getLogger(__name__)

_KEYS = (
    *("access_nodes", "sites", "contents", "distance", "max_distance", "max_replicas"),
    *("replica_capacity", "epsilon", "costs", "replicas", "demand", "mean", "std"),
    *("at_least", "at_most", "survive", "reserve", "response_size", "max_bandwidth"),
)
_COSTS = ("distance", "maintain", "add", "remove")
_LARGEST = 1e15
"""Beyond this a float no longer holds every whole number."""
_NO_OVERFLOW = 1e-6


def read_problem(path: Path | str) -> Problem:
    text = read_text(path)
    try:
        return problem_from_json(json.loads(text, object_pairs_hook=_without_repeats))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}:{error.lineno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise InputError(f"{path}: nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def problem_from_json(document: object) -> Problem:
    top = _Table(document, "", _KEYS)
    costs = _Table(top.get("costs"), "costs.", _COSTS)
    names = Names(top.names("access_nodes"), top.names("sites"), top.names("contents"))
    if ORIGIN in names.sites:
        raise InputError(f"sites: {ORIGIN!r} is reserved for traffic that no site takes")
    node, site, content = zip(("access node", "site", "content"), names.shape, strict=True)
    steps = top.get("mean")
    step = ("step", max(1, len(steps)) if isinstance(steps, list) else 1)

    distance = top.numbers("distance", node, site, null=np.inf)
    reach = top.numbers("max_distance", node, null=np.inf, spread=True)
    reach[reach == 0] = np.inf
    max_replicas = top.counts("max_replicas", site, spread=True)
    survive = top.counts("survive", content, null=0, spread=True)
    if (survive > 1).any():
        raise InputError(f"survive: must be 0 or 1, not {survive.max()}")
    size = top.numbers("response_size", content, null=0, spread=True)
    bandwidth = top.numbers("max_bandwidth", site, null=np.inf, spread=True)
    if np.isfinite(bandwidth).any() and not size.any():
        log.warning("max_bandwidth limits nothing, because no content has a response_size")
    problem = Problem(
        names=names,
        distance=np.where(distance <= reach[:, None], distance, np.inf),
        capacity=top.numbers("replica_capacity", content, spread=True),
        max_replicas=max_replicas,
        at_least=top.counts("at_least", site, content, null=0, spread=True),
        at_most=top.counts("at_most", site, content, null=max_replicas[:, None], spread=True),
        replicas=top.counts("replicas", site, content),
        demand=top.numbers("demand", node, content),
        mean=top.numbers("mean", step, node, content),
        std=top.numbers("std", step, node, content),
        epsilon=float(top.numbers("epsilon")),
        distance_cost=float(costs.numbers("distance")),
        maintain_cost=costs.numbers("maintain", site, spread=True),
        add_cost=float(costs.numbers("add")),
        remove_cost=float(costs.numbers("remove")),
        survive=survive > 0 if survive.any() else None,
        reserve=top.numbers("reserve", node, content) if "reserve" in top else None,
        response_size=size if size.any() else None,
        max_bandwidth=bandwidth if np.isfinite(bandwidth).any() else None,
    )
    _check_limits(problem)
    return problem


def problem_to_json(problem: Problem) -> dict[str, Any]:
    """Everything in the problem, in the plainest form of the format that can hold it."""
    in_reach = np.isfinite(problem.distance)
    reach = float(problem.distance[in_reach].max(initial=1.0))
    document = {
        "access_nodes": list(problem.names.nodes),
        "sites": list(problem.names.sites),
        "contents": list(problem.names.contents),
        "distance": np.where(in_reach, problem.distance, 2 * reach).tolist(),
        "max_distance": None if in_reach.all() else reach,
        "max_replicas": problem.max_replicas.tolist(),
        "replica_capacity": _one_or_each(problem.capacity),
        "epsilon": problem.epsilon,
        "costs": {
            "distance": problem.distance_cost,
            "maintain": _one_or_each(problem.maintain_cost),
            "add": problem.add_cost,
            "remove": problem.remove_cost,
        },
        "replicas": problem.replicas.tolist(),
        "demand": problem.demand.tolist(),
        "mean": problem.mean.tolist(),
        "std": problem.std.tolist(),
    }
    if problem.at_least.any():
        document["at_least"] = problem.at_least.tolist()
    if (problem.at_most != problem.max_replicas[:, None]).any():
        document["at_most"] = problem.at_most.tolist()
    if problem.survives.any():
        document["survive"] = _one_or_each(problem.survives.astype(np.int64))
    if problem.reserve is not None:
        document["reserve"] = problem.reserve.tolist()
    if problem.bits.any():
        document["response_size"] = _one_or_each(problem.bits / 8)
    if np.isfinite(problem.bandwidth).any():
        limits = problem.bandwidth.tolist()
        document["max_bandwidth"] = [limit if limit < np.inf else None for limit in limits]
    return document


def plan_to_json(problem: Problem, plan: Plan) -> dict[str, Any]:
    names = problem.names
    split: dict[str, dict[str, dict[str, float]]] = {
        node: {content: {} for content in names.contents} for node in names.nodes
    }
    used = plan.shares
    entries = (each.tolist() for each in (used.node, used.site, used.content, used.value))
    for node, site, content, share in zip(*entries, strict=True):
        split[names.nodes[node]][names.contents[content]][names.sites[site]] = share
    left = 1 - used.placed
    for node, content in np.argwhere(left > _NO_OVERFLOW):
        split[names.nodes[node]][names.contents[content]][ORIGIN] = float(left[node, content])
    return {
        "replicas": {
            site: dict(zip(names.contents, counts, strict=True))
            for site, counts in zip(names.sites, plan.replicas.tolist(), strict=True)
        },
        "split": split,
        "cost": plan.cost,
        "lower_bound": plan.lower_bound,
    }


def _one_or_each(values: Floats | Ints) -> object:
    return values[0].item() if (values == values[0]).all() else values.tolist()


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    for key, count in Counter(key for key, _ in pairs).items():
        if count > 1:
            raise InputError(f"the key {key!r} is repeated")
    return dict(pairs)


def _check_limits(problem: Problem) -> None:
    # Above a half z is negative, and the constraint is no longer convex.
    if not 0 < problem.epsilon <= 0.5 or 1 - problem.epsilon == 1:
        raise InputError(f"epsilon: must be from 1e-16 to 0.5, not {problem.epsilon}")
    if not problem.capacity.all():
        raise InputError("replica_capacity: must be above zero")
    over = problem.at_least.sum(axis=1) > problem.max_replicas
    over |= (problem.at_least > problem.at_most).any(axis=1)
    if over.any():
        site = problem.names.sites[over.argmax()]
        raise InputError(f"at_least: more than max_replicas or at_most allows at {site!r}")


_Axis = tuple[str, int]


class _Table:
    """A JSON object whose values are read as arrays. An error names the entry at fault."""

    def __init__(self, value: object, prefix: str, keys: tuple[str, ...]) -> None:
        if not isinstance(value, dict):
            what = prefix.rstrip(".") or "a problem"
            raise InputError(f"{what} must be an object with the keys {', '.join(keys)}")
        self._values: dict[str, object] = value
        self._prefix = prefix
        for key in sorted(value.keys() - set(keys)):
            if hint := did_you_mean(key, set(keys) - value.keys()):
                raise InputError(f"unknown key {prefix + key!r}{hint}")
            log.warning("ignoring the unknown key %r", prefix + key)

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def get(self, key: str) -> object:
        if key not in self._values:
            raise InputError(f"the key {self._prefix + key!r} is missing")
        return self._values[key]

    def names(self, key: str) -> tuple[str, ...]:
        value = self.get(key)
        if not (isinstance(value, list) and value and all(isinstance(n, str) for n in value)):
            raise InputError(f"{key}: must be a list of one or more names")
        name, count = Counter(value).most_common(1)[0]
        if count > 1:
            raise InputError(f"{key}: {name!r} is repeated")
        return tuple(value)

    def numbers(
        self, key: str, *axes: _Axis, null: float | Ints | None = None, spread: bool = False
    ) -> Floats:
        """`null` replaces a null, where one is allowed. With `spread`, one value can stand for all.

        A key that allows both may be left out.
        """
        nullable = null is not None
        value = self._values.get(key) if nullable and spread else self.get(key)
        single = spread and not isinstance(value, list)
        _check_nesting(value, () if single else axes, self._prefix + key, nullable)
        array = np.broadcast_to(np.array(value, dtype=float), [size for _, size in axes])
        return np.where(np.isnan(array), 0 if null is None else null, array)

    def counts(
        self, key: str, *axes: _Axis, null: float | Ints | None = None, spread: bool = False
    ) -> Ints:
        array = self.numbers(key, *axes, null=null, spread=spread)
        for index in np.argwhere(array % 1)[:1]:
            place = "".join(f"[{position}]" for position in index)
            raise InputError(f"{key}{place}: must be a whole number, not {array[tuple(index)]}")
        return array.astype(np.int64)


def _check_nesting(value: object, axes: tuple[_Axis, ...], place: str, nullable: bool) -> None:
    if not axes:
        if not (_is_amount(value) or (nullable and value is None)):
            shown = json.dumps(value)[:40]
            raise InputError(f"{place}: must be a number from 0 to {_LARGEST:g}, not {shown}")
        return
    what, size = axes[0]
    if not isinstance(value, list) or len(value) != size:
        found = f", not {len(value)}" if isinstance(value, list) else ""
        raise InputError(f"{place}: must be a list with an entry for each {what} ({size}){found}")
    if len(axes) > 1 or not all(map(_is_amount, value)):
        for index, entry in enumerate(value):
            _check_nesting(entry, axes[1:], f"{place}[{index}]", nullable)


def _is_amount(value: Any) -> bool:
    return isinstance(value, float | int) and type(value) is not bool and 0 <= value <= _LARGEST
