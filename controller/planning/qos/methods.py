"""The QoS planner's methods."""

import re

import numpy as np

from controller.base.arrays import Bools
from controller.errors import InputError
from controller.planning.inputs import named
from controller.planning.plans import check_method
from controller.planning.qos.exact import CoverProgram
from controller.planning.qos.greedy import Greedy
from controller.planning.qos.instance import QosInstance
from controller.planning.qos.trees import aware_optimum, blind_optimum, update_rule
from controller.planning.search import Search

_GREEDY = ("greedy-insert", "greedy-delete", "better-greedy")
_BLIND = ("storage-dp", "combined-dp", "update-rule")
METHODS = ("default", "exact", *(f"{n}-{name}" for n in "01" for name in _GREEDY), "lp", *_BLIND)
_LEVELLED = re.compile(rf"(?:(\d)-)?({'|'.join(_GREEDY)})", re.ASCII)

_CUT_ROUNDS = 40


def check(instance: QosInstance, method: str) -> None:
    if not _LEVELLED.fullmatch(method):
        check_method(method, METHODS)
    if method in _BLIND and not instance.blind:
        raise InputError(f"the method {method} is for a blind service, and this one is aware")
    nearest = instance.length.copy()
    if not instance.blind:
        links = instance.access.tocoo()
        np.minimum.at(nearest, links.row, links.data)
    if (late := np.flatnonzero(~instance.server & (nearest > instance.limit))).size:
        raise InputError(
            f"no plan exists: {named('node', [instance.names[node] for node in late])} cannot "
            f"meet max_distance. The nearest server to {instance.names[late[0]]!r} is "
            f"{nearest[late[0]]:.6g} away, and its limit is {instance.limit[late[0]]:.6g}"
        )


def solve(instance: QosInstance, method: str, search: Search[Bools]) -> None:
    start = (
        update_rule(instance) if instance.blind or instance.server.all() else instance.candidates
    )
    search.fall_back_on(start, instance.cost(start))
    if instance.blind:
        search.prove(instance.costs(start)["update"])
    if method == "update-rule":
        _offer(instance, search, start)
    elif method == "storage-dp":
        held = blind_optimum(instance, np.zeros(len(instance)))
        _offer(instance, search, held)
        search.prove(search.bound + instance.costs(held)["storage"])
    elif method == "combined-dp" or (method == "default" and (instance.blind or instance.is_tree)):
        held = (
            blind_optimum(instance, instance.update) if instance.blind else aware_optimum(instance)
        )
        _offer(instance, search, held)
        search.prove(search.cost)
    elif not instance.cover.shape[0]:
        _offer(instance, search, np.zeros(len(instance), bool))
    elif levelled := _LEVELLED.fullmatch(method):
        _greedy(instance, search, int(levelled[1] or 0), levelled[2])
    elif method == "lp":
        _round(instance, search, CoverProgram(instance, search.state.cost))
    else:
        _branch_and_cut(instance, search, cuts=method == "default")


def _offer(instance: QosInstance, search: Search[Bools], held: Bools | None) -> None:
    if held is not None:
        search.offer(held, instance.cost(held))


def _greedy(instance: QosInstance, search: Search[Bools], level: int, kind: str) -> None:
    greedy = Greedy(instance, lambda: search.remaining)
    if kind != "greedy-delete":
        _offer(instance, search, greedy.insert(level))
    if kind != "greedy-insert":
        _offer(instance, search, greedy.delete(level))
    CoverProgram(instance, search.state.cost).relax(search)


def _complete(instance: QosInstance, search: Search[Bools], start: Bools) -> None:
    greedy = Greedy(instance, lambda: search.remaining)
    if (held := greedy.insert(0, start)) is not None:
        _offer(instance, search, greedy.delete(0, held))


def _round(instance: QosInstance, search: Search[Bools], model: CoverProgram) -> bool:
    """Solves the relaxation and makes a plan of it. False if time ran out."""
    share = model.relax(search)
    if share is not None:
        for least in (0.2, 0.5):
            _complete(instance, search, share > least)
    return share is not None


def _branch_and_cut(instance: QosInstance, search: Search[Bools], *, cuts: bool) -> None:
    _complete(instance, search, np.zeros(len(instance), bool))
    model = CoverProgram(instance, search.state.cost)
    reserve = search.remaining / 2
    if cuts and _round(instance, search, model) and instance.update.any():
        bounds = [0.0, 0.0, search.bound]
        while len(bounds) < _CUT_ROUNDS and bounds[-1] > bounds[-3] * 1.001:
            if search.done or search.remaining < reserve or not model.cut():
                break
            _round(instance, search, model)
            bounds.append(search.bound)
    if not search.done:
        model.branch(search)
