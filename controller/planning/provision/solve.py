"""From a provisioning problem to a checked plan."""

from functools import partial

import numpy as np

from controller.planning import worker
from controller.planning.inputs import refuse
from controller.planning.plans import DEFAULT_TIME_LIMIT, check_method, insist_on_none
from controller.planning.provision.default import default
from controller.planning.provision.exact import exact
from controller.planning.provision.first_plan import first_bound, first_plan
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.provision.lagrangian import lagrangian
from controller.planning.provision.quick_plan import rough
from controller.planning.provision.schema import ProvisionPlan, ProvisionProblem
from controller.planning.provision.verify import verify_provision
from controller.planning.search import Search

METHODS = ("default", "exact", "lagrangian", "greedy", "greedy-interchange", "cluster")


def plan_provision(
    problem: ProvisionProblem,
    *,
    method: str = "default",
    time_limit: float = DEFAULT_TIME_LIMIT,
    gap: float = 0.0,
    progress: worker.Progress | None = None,
) -> ProvisionPlan:
    """Which sites to lease, what each stores, and where each customer's requests go."""
    limits = worker.SearchLimits.from_now(time_limit, gap)
    check_method(method, METHODS)
    refuse(problem.flaws())
    instance = ProvisionInstance.of(problem)
    if instance.objects:
        # Naming and checking the plan count against the time limit too.
        limits = limits.less(4e-6 * np.count_nonzero(instance.demand))
        result = worker.run(partial(_solve, instance, method), limits, progress)
    else:
        nothing = np.zeros(0, np.int64)
        shares = instance.shares(nothing, nothing, nothing, np.zeros(0), 0)
        result = worker.SearchResult(shares, 0.0, 0.0, "optimal")
    plan = _named(instance, result, method)
    insist_on_none(verify_provision(problem, plan))
    return plan


def _solve(instance: ProvisionInstance, method: str, search: Search[Shares]) -> None:
    start = first_plan(instance)
    search.offer(start, instance.cost(start))
    search.prove(first_bound(instance))
    rough(instance, search)
    if method not in ("default", "exact", "cluster"):
        # The paper's methods are reported as they are, even where this plan is better.
        search.fall_back_on(search.best, search.cost)
    # The methods that need Numba are imported late, since that alone takes a while.
    if method == "default":
        default(instance, search)
    elif method == "exact":
        exact(instance, search)
    elif method == "lagrangian":
        lagrangian(instance, search)
    elif method == "cluster":
        from controller.planning.provision.clusters import clustered

        clustered(instance, search)
    else:
        from controller.planning.provision.greedy import greedy

        greedy(instance, search, interchange=method == "greedy-interchange")


def _named(
    instance: ProvisionInstance, result: worker.SearchResult[Shares], method: str
) -> ProvisionPlan:
    flow = result.solution.tocoo()
    customer, site = np.divmod(flow.col, len(instance.sites))
    rate = flow.data * instance.demand[flow.row, customer]
    routing: dict[str, dict[str, dict[str, float]]] = {name: {} for name in instance.customers}
    for k, j, i, amount in zip(
        *(a.tolist() for a in (flow.row, customer, site, rate)), strict=True
    ):
        if amount > 0:
            routes = routing[instance.customers[j]]
            routes.setdefault(instance.objects[k], {})[instance.sites[i]] = amount
    stored = instance.loads(result.solution).T > 0
    return ProvisionPlan(
        cost=result.cost,
        lower_bound=result.bound,
        method=method,
        outcome=result.outcome,
        replicas={
            name: [instance.objects[k] for k in np.flatnonzero(held)]
            for name, held in zip(instance.sites, stored, strict=True)
            if held.any()
        },
        routing=routing,
        costs=instance.costs(result.solution),
    )
