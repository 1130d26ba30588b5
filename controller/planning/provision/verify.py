"""Checks a provisioning plan against its input. It shares no code with the solvers."""

from collections import defaultdict
from collections.abc import Iterator

from controller.planning.plans import cost_faults
from controller.planning.provision.schema import ProvisionPlan, ProvisionProblem

_TOLERANCE = 1e-6


def verify_provision(problem: ProvisionProblem, plan: ProvisionPlan) -> list[str]:
    """Each way in which the plan is wrong. Empty for a valid one."""
    return list(_routes(problem, plan)) or list(_totals(problem, plan))


def _routes(problem: ProvisionProblem, plan: ProvisionPlan) -> Iterator[str]:
    stored = {site: set(objects) for site, objects in plan.replicas.items()}
    for site, objects in stored.items():
        if site not in problem.sites or not objects <= problem.objects.keys():
            yield f"the replicas at {site} name an unknown site or object"
    for name in plan.routing.keys() - problem.customers.keys():
        yield f"{name} is not a customer"
    for name, customer in problem.customers.items():
        routes = plan.routing.get(name, {})
        for item in customer.demand | routes:
            rates, asked = routes.get(item, {}), customer.demand.get(item, 0.0)
            if not abs(sum(rates.values()) - asked) <= _TOLERANCE * asked:
                yield f"{name} asks for {asked:g} of {item}, and gets {sum(rates.values()):g}"
            for site, rate in rates.items():
                if rate < 0:
                    yield f"{name} gets a negative rate of {item} from {site}"
                if site not in customer.distances:
                    yield f"{site} is out of the reach of {name}"
                if item not in stored.get(site, ()):
                    yield f"{site} serves {item} without storing it"


def _totals(problem: ProvisionProblem, plan: ProvisionPlan) -> Iterator[str]:
    load: defaultdict[str, float] = defaultdict(float)
    requests: defaultdict[str, float] = defaultdict(float)
    travel: defaultdict[str, float] = defaultdict(float)
    for name, routes in plan.routing.items():
        distances = problem.customers[name].distances
        for item, rates in routes.items():
            for site, rate in rates.items():
                load[site] += rate
                requests[item] += rate
                travel[item] += rate * distances[site]

    cost = problem.distance_cost * sum(travel.values())
    for name, objects in plan.replicas.items():
        terms = problem.site(name)
        size = sum(problem.objects[item].size for item in objects)
        cost += terms.startup_cost + terms.storage_cost * size + terms.serving_cost * load[name]
        if terms.capacity is not None and load[name] > terms.capacity * (1 + _TOLERANCE):
            yield f"{name} serves {load[name]:g}, over its capacity of {terms.capacity:g}"
    for item, rate in requests.items():
        limit = problem.limit(item)
        if limit is not None and travel[item] > rate * limit * (1 + _TOLERANCE):
            yield f"{item} travels {travel[item] / rate:g} on average, over its limit of {limit:g}"
    yield from cost_faults(plan, cost)
