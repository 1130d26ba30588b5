"""Checks an adaptive plan against its input. It shares no code with the solvers."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

from controller.planning.adaptive.schema import AdaptivePlan, AdaptiveProblem, Step
from controller.planning.plans import cost_faults


def verify_adaptive(problem: AdaptiveProblem, plan: AdaptivePlan) -> list[str]:
    """Each way in which the plan is wrong. Empty for a valid one."""
    return list(_storage(problem, plan)) or list(_requests(problem, plan))


def _storage(problem: AdaptiveProblem, plan: AdaptivePlan) -> Iterator[str]:
    for site, titles in plan.replicas.items():
        used = 0.0
        for title, renditions in titles.items():
            if title not in problem.objects or not set(renditions) <= problem.renditions.keys():
                yield f"{site} stores an unknown object or rendition"
                continue
            bitrate = sum(problem.renditions[name].bitrate for name in renditions)
            used += bitrate / 8 * problem.objects[title].minutes * 60 / 1000
        room = problem.site(site).storage if site in problem.sites else 0.0
        if used > room * (1 + 1e-6):
            yield f"{site} stores {used:g} GB, over its {room:g}"


def _requests(problem: AdaptiveProblem, plan: AdaptivePlan) -> Iterator[str]:
    prices = _Prices(problem)
    revenue = cost = 0.0
    for name, client in problem.clients.items():
        for device, share in problem.shares(name).items():
            paths = plan.paths.get(name, {}).get(device, {})
            for item, rate in client.demand.items():
                if not rate:
                    continue
                path, title = paths.get(item), problem.objects[item]
                if not path or not _is_stored(problem, plan, item, *path[0]):
                    yield f"the path of {item} to {device} at {name} starts at no stored copy"
                elif (price := prices.of(name, device, path)) == math.inf:
                    yield f"the path of {item} to {device} at {name} has an impossible step"
                else:
                    lost = title.price * (1 - problem.quality(device, path[-1][1]))
                    revenue += rate * share * title.price
                    cost += rate * share * (price * title.minutes + lost)
    yield from cost_faults(plan, cost)
    if not abs(plan.profit - (revenue - cost)) <= 1e-6 * (revenue + cost):
        yield f"the profit is {revenue - cost:.9g}, not {plan.profit:.9g}"


def _is_stored(
    problem: AdaptiveProblem, plan: AdaptivePlan, item: str, node: str, rendition: str
) -> bool:
    is_master = node == problem.origin and rendition in problem.masters_of(item)
    return is_master or rendition in plan.replicas.get(node, {}).get(item, ())


class _Prices:
    """What a minute of video costs along a path. Infinite if some step of it cannot be made."""

    def __init__(self, problem: AdaptiveProblem) -> None:
        self._problem = problem
        links = sorted(problem.links, key=lambda link: -link[2])
        self._lengths = {frozenset((a, b)): length for a, b, length in links}
        transcodes = sorted(problem.transcodes, key=lambda transcode: -transcode[2])
        self._transcodes = {(a, b): price for a, b, price in transcodes}

    def of(self, client: str, device: str, path: Sequence[Step]) -> float:
        problem, (node, rendition) = self._problem, path[-1]
        if rendition not in problem.renditions or not problem.quality(device, rendition):
            return math.inf
        delivery = self._transfer(problem.clients[client].distances.get(node), rendition)
        return delivery + sum(self._step(*a, *b) for a, b in pairwise(path))

    def _step(self, node: str, rendition: str, next_node: str, next_rendition: str) -> float:
        if rendition == next_rendition:
            return self._transfer(self._lengths.get(frozenset((node, next_node))), rendition)
        if node != next_node or node not in self._problem.sites:
            return math.inf
        factor = self._problem.site(node).transcode_factor
        price = self._transcodes.get((rendition, next_rendition))
        return math.inf if factor is None or price is None else factor * price

    def _transfer(self, length: float | None, rendition: str) -> float:
        if length is None or rendition not in self._problem.renditions:
            return math.inf
        gigabytes = self._problem.renditions[rendition].bitrate / 8 * 60 / 1000
        return self._problem.transfer_cost * length * gigabytes
