"""From a QoS problem to a checked plan."""

from functools import partial

import numpy as np
from scipy.sparse.csgraph import dijkstra

from controller.base.arrays import Bools, Floats, Ints
from controller.planning import worker
from controller.planning.inputs import refuse
from controller.planning.plans import DEFAULT_TIME_LIMIT, insist_on_none
from controller.planning.qos import methods
from controller.planning.qos.instance import QosInstance
from controller.planning.qos.schema import QosPlan, QosProblem
from controller.planning.qos.verify import verify_qos


def plan_qos(
    problem: QosProblem,
    *,
    method: str = "default",
    time_limit: float = DEFAULT_TIME_LIMIT,
    gap: float = 0.0,
    progress: worker.Progress | None = None,
) -> QosPlan:
    """The cheapest replicas that leave every node within its distance limit of a copy."""
    limits = worker.SearchLimits.from_now(time_limit, gap).less(1e-5 * len(problem.links))
    refuse(problem.flaws())
    instance = QosInstance.of(problem)
    methods.check(instance, method)
    result = worker.run(partial(methods.solve, instance, method), limits, progress)
    plan = name_plan(problem, instance, result, method)
    insist_on_none(verify_qos(problem, plan))
    return plan


def name_plan(
    problem: QosProblem, instance: QosInstance, result: worker.SearchResult[Bools], method: str
) -> QosPlan:
    names, held = instance.names, result.solution
    index = {name: at for at, name in enumerate(names)}
    nodes = {name: index[name] for name in problem.nodes}
    copy, distance = (_first_above if instance.blind else _nearest)(instance, held)
    return QosPlan(
        cost=result.cost,
        lower_bound=result.bound,
        method=method,
        outcome=result.outcome,
        replicas=[name for name, at in nodes.items() if held[at]],
        served_by={name: names[copy[at]] for name, at in nodes.items()},
        distances={name: float(distance[at]) for name, at in nodes.items()},
        tree={name: names[instance.parent[at]] for name, at in nodes.items() if at},
        costs=instance.costs(held),
    )


def _first_above(instance: QosInstance, held: Bools) -> tuple[Ints, Floats]:
    copy, distance = np.arange(len(held)), np.zeros(len(held))
    for node in np.flatnonzero(~held)[1:]:
        parent = instance.parent[node]
        copy[node], distance[node] = copy[parent], distance[parent] + instance.length[node]
    return copy, distance


def _nearest(instance: QosInstance, held: Bools) -> tuple[Ints, Floats]:
    copies = np.append(0, np.flatnonzero(held))
    distance, _, copy = dijkstra(
        instance.backbone, indices=copies, min_only=True, return_predecessors=True
    )
    copy[copies] = copies
    links = instance.access.tocoo()
    for node, server, length in zip(links.row, links.col, links.data, strict=True):
        if copy[server] == server and length < distance[node]:
            copy[node], distance[node] = server, length
    return copy, distance
