"""The QoS planner's links to the daemon: what it takes from it, and what it hands back."""

from pathlib import Path

from controller.config.topology import Topology
from controller.errors import InputError
from controller.formats.validation import unknown
from controller.planning.export import PlanOutline
from controller.planning.inputs import over
from controller.planning.qos.schema import Node, QosPlan, QosProblem
from controller.planning.sources import Sources, load

_CONTENT = "content"


def load_qos(path: str | Path, sources: Sources | None = None) -> QosProblem:
    """Whatever the file says wins over `sources`."""
    return load(path, QosProblem, lambda p: _filled(p, sources) if sources else p)


def _filled(problem: QosProblem, sources: Sources) -> QosProblem:
    limited = {name for name, node in problem.nodes.items() if node.max_distance is not None}
    if sources.topology:
        problem = _on_map(problem, sources, sources.topology)
    if sources.config:
        problem = _on_config(problem, sources)
    if not sources.demand:
        return problem
    # A node that asks for nothing needs no guarantee, unless the file gives it one of its own.
    heard = (name for name, rates in sources.demand.items() if any(rates.values()))
    asking = {_node_of(name, problem, sources) for name in heard}
    nodes = dict(problem.nodes)
    for name in nodes.keys() - asking - limited:
        nodes[name] = over(Node(max_distance=None), nodes[name])
    return problem.model_copy(update={"nodes": nodes})


def _on_map(problem: QosProblem, sources: Sources, topology: Topology) -> QosProblem:
    """Every node and link of the map. A node keeps the spelling that the file gives it."""
    linked = dict.fromkeys(name for link in problem.links for name in link[:2])
    written = (problem.origin, *problem.nodes)
    sources.insist_on_map(name for name in written if name not in linked)
    spelling = {name: name for name in topology.nodes}
    spelling |= {at: name for name in (*linked, *written) if (at := topology.find(name))}
    nodes = dict.fromkeys((*spelling.values(), problem.origin), Node()) | problem.nodes
    links = [(spelling[a], spelling[b], length) for a, b, length in topology.links]
    return problem.model_copy(update={"nodes": nodes, "links": links + problem.links})


def _on_config(problem: QosProblem, sources: Sources) -> QosProblem:
    """Sites may hold a copy, and access nodes need one in reach."""
    assert sources.config
    sites, nodes = sources.sites, dict(problem.nodes)
    for name in (problem.origin, *sites):
        nodes[name] = over(nodes.get(name, Node()), Node(max_distance=None))
    links = sources.links(sites, problem.links)
    for name, access in sources.config.access_nodes.items():
        label = _access_label(name, sources)
        given = over(nodes.get(label, Node()), problem.node_defaults)
        nodes[label] = over(given, Node(max_distance=sources.reach(name), access_only=True))
        links += [(label, site, d) for site, d in access.distances.items() if site in sites]
    return problem.model_copy(update={"nodes": nodes, "links": links})


def _access_label(name: str, sources: Sources) -> str:
    """A config may use one name for a site and for an access node."""
    return f"{name}:access" if sources.config and name in sources.config.sites else name


def _node_of(name: str, problem: QosProblem, sources: Sources) -> str:
    """The node that is meant by an access node of the trace."""
    if (label := _access_label(name, sources)) in problem.nodes:
        return label
    if sources.topology and (place := sources.topology.find(name)):
        return next(node for node in problem.nodes if sources.topology.find(node) == place)
    raise InputError(f"the trace has an {unknown('node', name, problem.nodes)}")


def layout(problem: QosProblem, plan: QosPlan, sources: Sources) -> PlanOutline:
    config = sources.config
    contents = list(config.contents if config else next(iter(sources.demand.values()), ()))
    contents = contents or [_CONTENT]
    load: dict[str, dict[str, float]] = {name: {} for name in sources.sites}
    for name in (problem.origin, *plan.replicas):
        load[name] = dict.fromkeys(contents, 0.0)
    for name, rates in sources.demand.items():
        if not any(rates.values()):
            continue
        loads = load[plan.served_by[_node_of(name, problem, sources)]]
        for content in contents:
            loads[content] += rates.get(content, 0.0)
    if config:
        # An origin that is no site of the daemon's gets its traffic as `origin`.
        if problem.origin not in config.sites:
            del load[problem.origin]
        return PlanOutline(contents, load, {name: {} for name in config.access_nodes})
    reach = {name: {copy: plan.distances[name]} for name, copy in plan.served_by.items()}
    return PlanOutline(contents, load, reach)
