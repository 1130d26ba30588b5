"""The adaptive planner's links to the daemon: what it takes from it, and what it hands back."""

from pathlib import Path

from controller.planning.adaptive.schema import AdaptivePlan, AdaptiveProblem, Client, Surrogate
from controller.planning.export import PlanOutline
from controller.planning.sources import Sources, load


def load_adaptive(path: str | Path, sources: Sources | None = None) -> AdaptiveProblem:
    """Whatever the file says wins over `sources`."""
    return load(path, AdaptiveProblem, lambda p: _filled(p, sources) if sources else p)


def _filled(problem: AdaptiveProblem, sources: Sources) -> AdaptiveProblem:
    offered = sources.topology.nodes if sources.topology and not problem.sites else sources.sites
    sites = dict.fromkeys(offered, Surrogate()) | problem.sites
    nodes = list(dict.fromkeys((problem.origin, *sites)))
    names = dict.fromkeys((*problem.clients, *sources.access_nodes, *sources.demand))
    clients = {name: problem.clients.get(name, Client()) for name in names}
    linked = {name for link in problem.links for name in link[:2]}
    sources.insist_on_map(name for name in nodes if name not in linked)
    sources.insist_on_map(name for name, client in clients.items() if not client.distances)
    distances = sources.distances(clients, nodes)
    for name, client in clients.items():
        update = {
            "distances": distances.get(name, {}) | client.distances,
            "demand": _by_title(problem, sources.demand.get(name, {})) | client.demand,
        }
        clients[name] = client.model_copy(update=update)
    links = sources.links(nodes, problem.links)
    return problem.model_copy(update={"sites": sites, "clients": clients, "links": links})


def _by_title(problem: AdaptiveProblem, rates: dict[str, float]) -> dict[str, float]:
    """A daemon that runs on a written plan counts each rendition as `title@rendition`."""
    demand: dict[str, float] = {}
    for content, rate in rates.items():
        title, _, rendition = content.rpartition("@")
        name = (
            title if content not in problem.objects and rendition in problem.renditions else content
        )
        demand[name] = demand.get(name, 0.0) + rate
    return demand


def layout(problem: AdaptiveProblem, plan: AdaptivePlan) -> PlanOutline:
    load: dict[str, dict[str, float]] = {name: {} for name in problem.sites}
    for site, titles in plan.replicas.items():
        load[site] = {f"{title}@{name}": 0.0 for title, names in titles.items() for name in names}
    contents = dict.fromkeys(content for loads in load.values() for content in loads)
    for client, classes in plan.paths.items():
        demand, shares = problem.clients[client].demand, problem.shares(client)
        for device, paths in classes.items():
            for title, path in paths.items():
                site, rendition = path[0]
                contents[f"{title}@{path[-1][1]}"] = None
                if (content := f"{title}@{rendition}") in load.get(site, ()):
                    load[site][content] += demand[title] * shares[device]
    distances = {name: client.distances for name, client in problem.clients.items()}
    return PlanOutline(list(contents), load if contents else {}, distances)
