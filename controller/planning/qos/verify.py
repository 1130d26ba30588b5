"""Checks a QoS plan against its input. It shares no code with the solvers."""

import math
from collections.abc import Iterator

import networkx as nx

from controller.planning.plans import cost_faults
from controller.planning.qos.schema import QosPlan, QosProblem

_TOLERANCE = 1 + 1e-6


def verify_qos(problem: QosProblem, plan: QosPlan) -> list[str]:
    """Each way in which the plan is wrong. Empty for a valid one."""
    network = nx.Graph()
    network.add_nodes_from(problem.nodes)
    network.add_weighted_edges_from(sorted(problem.links, key=lambda link: -link[2]))
    servers = network.copy()
    servers.remove_nodes_from(name for name in problem.nodes if problem.node(name).access_only)
    return list(_structure(problem, plan, network, servers)) or list(
        _service(problem, plan, network, servers)
    )


def _structure(
    problem: QosProblem, plan: QosPlan, network: nx.Graph, servers: nx.Graph
) -> Iterator[str]:
    for name in plan.replicas:
        if name not in servers or name == problem.origin:
            yield f"{name} cannot hold a replica"
    if len(set(plan.replicas)) < len(plan.replicas):
        yield "a replica is listed twice"
    others = problem.nodes.keys() - {problem.origin}
    linked = all(network.has_edge(*pair) and pair[1] in servers for pair in plan.tree.items())
    if not linked or plan.tree.keys() != others or set(_downwards(problem, plan)) != others:
        yield "the tree does not join every node to the origin along links"
    elif problem.tree is None:
        shortest = nx.single_source_dijkstra_path_length(servers, problem.origin)
        for child, parent in plan.tree.items():
            way = shortest[parent] + network[child][parent]["weight"]
            if child in servers and way > shortest[child] * _TOLERANCE:
                yield f"the tree does not take {child} to the origin by a shortest path"
    elif plan.tree != problem.tree:
        yield "the tree is not the one that was given"


def _service(
    problem: QosProblem, plan: QosPlan, network: nx.Graph, servers: nx.Graph
) -> Iterator[str]:
    copies = {problem.origin, *plan.replicas}
    order = _downwards(problem, plan)
    length = {child: network[child][parent]["weight"] for child, parent in plan.tree.items()}
    if problem.service == "aware":
        distance = nx.multi_source_dijkstra_path_length(servers, copies)
        for name in network.nodes - servers.nodes:
            links = (link["weight"] for other, link in network[name].items() if other in copies)
            distance[name] = min(links, default=math.inf)
    else:
        distance = {problem.origin: 0.0}
        for name in order:
            distance[name] = 0.0 if name in copies else distance[plan.tree[name]] + length[name]
    for name, way in distance.items():
        limit = problem.node(name).max_distance
        if way == math.inf or (limit is not None and way > limit * _TOLERANCE):
            yield f"{name} is {way:g} from a copy, over its limit of {limit}"
        elif plan.served_by.get(name) not in copies:
            yield f"{name} is not said to be served by a copy"
        elif not math.isclose(plan.distances.get(name, math.nan), way, rel_tol=1e-6):
            yield f"{name} is {way:g} from a copy, which is not what the plan says"

    updated = set(plan.replicas)
    for name in reversed(order):
        if name in updated:
            updated.add(plan.tree[name])
    storage = sum(problem.node(name).storage_cost for name in plan.replicas)
    update = problem.update_rate * sum(length[name] for name in updated - {problem.origin})
    yield from cost_faults(plan, problem.alpha * storage + (1 - problem.alpha) * update)


def _downwards(problem: QosProblem, plan: QosPlan) -> list[str]:
    """The nodes that hang from the origin, each after its parent."""
    tree = nx.DiGraph((parent, child) for child, parent in plan.tree.items())
    tree.add_node(problem.origin)
    return [child for _, child in nx.bfs_edges(tree, problem.origin)]
