"""The provisioning planner's links to the daemon: what it takes from it, and what it hands back."""

from pathlib import Path

from controller.planning.export import PlanOutline
from controller.planning.inputs import over
from controller.planning.provision.schema import (
    Customer,
    Object,
    ProvisionPlan,
    ProvisionProblem,
    SiteOffer,
)
from controller.planning.sources import Sources, load


def load_provision(path: str | Path, sources: Sources | None = None) -> ProvisionProblem:
    """Whatever the file says wins over `sources`."""
    return load(path, ProvisionProblem, lambda p: _filled(p, sources) if sources else p)


def _filled(problem: ProvisionProblem, sources: Sources) -> ProvisionProblem:
    config, topology = sources.config, sources.topology
    sites = {name: problem.site(name) for name in problem.sites}
    if topology and not sites:
        sites = dict.fromkeys(topology.nodes, SiteOffer())
    if config:
        slowest = min(content.replica_capacity for content in config.contents.values())
        for name in sources.sites:
            room = SiteOffer(capacity=config.sites[name].max_replicas * slowest)
            sites[name] = over(sites.get(name, problem.site_defaults), room)

    contents = [*(config.contents if config else ()), *next(iter(sources.demand.values()), ())]
    objects = problem.objects | {name: Object() for name in contents if name not in problem.objects}
    names = dict.fromkeys((*problem.customers, *sources.access_nodes, *sources.demand))
    customers = {name: problem.customers.get(name, Customer()) for name in names}
    written = {site for customer in customers.values() for site in customer.distances}
    sources.insist_on_map(name for name in sites if name not in written)
    sources.insist_on_map(name for name, customer in customers.items() if not customer.distances)
    distances = sources.distances(customers, sites)
    for name, customer in customers.items():
        update = {
            "distances": distances.get(name, {}) | customer.distances,
            "demand": sources.demand.get(name, {}) | customer.demand,
        }
        customers[name] = customer.model_copy(update=update)
    return problem.model_copy(update={"sites": sites, "objects": objects, "customers": customers})


def layout(problem: ProvisionProblem, plan: ProvisionPlan) -> PlanOutline:
    limits = {name: problem.site(name).capacity for name in plan.replicas}
    return PlanOutline(
        contents=list(problem.objects),
        load=plan.loads(),
        distances={name: customer.distances for name, customer in problem.customers.items()},
        capacity={name: limit for name, limit in limits.items() if limit is not None},
    )
