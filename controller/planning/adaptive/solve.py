"""From an adaptive problem to a checked plan."""

from functools import cache, partial
from itertools import pairwise

import numpy as np

from controller.base.arrays import Bools
from controller.planning import worker
from controller.planning.adaptive import methods
from controller.planning.adaptive.instance import AdaptiveInstance
from controller.planning.adaptive.schema import AdaptivePlan, AdaptiveProblem, Step
from controller.planning.adaptive.verify import verify_adaptive
from controller.planning.inputs import refuse
from controller.planning.plans import DEFAULT_TIME_LIMIT, check_method, insist_on_none


def plan_adaptive(
    problem: AdaptiveProblem,
    *,
    method: str = "default",
    time_limit: float = DEFAULT_TIME_LIMIT,
    gap: float = 0.0,
    progress: worker.Progress | None = None,
) -> AdaptivePlan:
    """The renditions to store at each site for the most profit, and the path of each request."""
    limits = worker.SearchLimits.from_now(time_limit, gap)
    check_method(method, methods.METHODS)
    refuse(problem.flaws())
    instance = AdaptiveInstance.of(problem)
    instance.check()
    # Naming and checking the plan count against the time limit too.
    limits = limits.less(1.5e-5 * np.count_nonzero(instance.rate))
    result = worker.run(partial(methods.solve, instance, method), limits, progress)
    plan = name_plan(instance, result, method)
    insist_on_none(verify_adaptive(problem, plan))
    return plan


def name_plan(
    instance: AdaptiveInstance, result: worker.SearchResult[Bools], method: str
) -> AdaptivePlan:
    steps = [(node, rendition) for node in instance.nodes for rendition in instance.renditions]
    replicas: dict[str, dict[str, list[str]]] = {}
    for copy, title in np.argwhere(result.solution.T).tolist():
        site, rendition = steps[copy]
        replicas.setdefault(site, {}).setdefault(instance.objects[title], []).append(rendition)
    paths, costs = _paths(instance, result.solution, steps)
    revenue = float(instance.price @ instance.rate.sum(axis=1))
    cost = sum(costs.values())
    bound = cost if result.outcome == "optimal" else min(result.bound, cost)
    return AdaptivePlan(
        cost=cost,
        lower_bound=bound,
        method=method,
        outcome=result.outcome,
        profit=revenue - cost,
        upper_bound=revenue - bound,
        replicas=replicas,
        paths=paths,
        costs=costs,
    )


def _paths(
    instance: AdaptiveInstance, stored: Bools, steps: list[Step]
) -> tuple[dict[str, dict[str, dict[str, list[Step]]]], dict[str, float]]:
    """The best path of each request, and what they cost together."""
    layers = len(instance.renditions)

    @cache
    def route(first: int, rendition: int, kind: int) -> tuple[list[Step], float, float]:
        """The steps, and for a minute the cost of transfer and of transcoding."""
        total = (instance.way[first] + instance.last_hop[kind])[rendition::layers]
        last = int(total.argmin()) * layers + rendition
        path = instance.path(first, last)
        transfer, transcoding = float(instance.last_hop[kind, last]), 0.0
        for a, b in pairwise(path):
            if a // layers == b // layers:
                transcoding += float(instance.way[a, b])
            else:
                transfer += float(instance.way[a, b])
        return [steps[copy] for copy in path], transfer, transcoding

    paths: dict[str, dict[str, dict[str, list[Step]]]] = {}
    costs = dict.fromkeys(("transfer", "transcoding", "quality"), 0.0)
    for title, name in enumerate(instance.objects):
        held = stored[title] | instance.masters[title]
        best = instance.losses(title, held).reshape(-1, len(instance.classes)).argmin(axis=0)
        rendition, source = np.divmod(best, held.sum())
        first, rate = np.flatnonzero(held)[source], instance.rate[title]
        lost = 1 - instance.quality[np.arange(len(rate)), rendition]
        costs["quality"] += float(instance.price[title] * rate @ lost)
        minutes = (rate * instance.minutes[title]).tolist()
        for kind in np.flatnonzero(rate).tolist():
            path, transfer, transcoding = route(int(first[kind]), int(rendition[kind]), kind)
            costs["transfer"] += minutes[kind] * transfer
            costs["transcoding"] += minutes[kind] * transcoding
            client, device = instance.classes[kind]
            paths.setdefault(client, {}).setdefault(device, {})[name] = list(path)
    return paths, costs
