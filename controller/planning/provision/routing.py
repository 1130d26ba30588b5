"""The cheapest routing of every object under its distance limit, with capacity set aside."""

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.planning.provision.instance import ProvisionInstance, Shares


def cheapest_routing(instance: ProvisionInstance, unit_cost: Floats) -> Shares:
    """Every site may serve, at `unit_cost[customer, site]`.

    Each customer starts at its cheapest site. Customers then move nearer, in order of the cost of
    each unit of distance saved, until the limit is met. That order is the same for all objects.
    """
    assignments = _assignments(instance, unit_cost)
    customers = np.arange(len(instance.customers))
    mean = instance.mix @ instance.distance[customers, assignments].T
    objects = np.arange(len(mean))
    near = np.minimum((mean > instance.limit[:, None]).sum(axis=1), len(assignments) - 1)
    far = np.maximum(near - 1, 0)
    span = mean[objects, far] - mean[objects, near]
    spare = np.clip(instance.limit - mean[objects, near], 0, span)
    weight = np.divide(spare, span, out=np.zeros_like(span), where=span > 0)
    return blend(instance, objects, assignments[far], assignments[near], weight)


def blend(
    instance: ProvisionInstance, objects: Ints, far: Ints, near: Ints, weight: Floats
) -> Shares:
    """A row for each of `objects`: `weight` of one assignment [row, customer], the rest another."""
    row, customer = np.nonzero(instance.demand[objects])
    return instance.shares(
        np.tile(row, 2),
        np.tile(customer, 2),
        np.concatenate([far[row, customer], near[row, customer]]),
        np.concatenate([weight[row], 1 - weight[row]]),
        len(objects),
    )


def _assignments(instance: ProvisionInstance, unit_cost: Floats) -> Ints:
    """[step, customer]: from the cheapest assignment to the nearest, one move at a step."""
    cost = np.where(instance.reach, unit_cost, np.inf)
    site = np.lexsort((instance.distance, cost))[:, 0]
    steps = [site.copy()]
    moves: list[tuple[float, int, int]] = []
    customers = np.flatnonzero(instance.reach.any(axis=1))
    while customers.size:
        here = site[customers]
        saved = instance.distance[customers, here, None] - instance.distance[customers]
        extra = cost[customers] - cost[customers, here, None]
        price = np.divide(extra, saved, out=np.full_like(extra, np.inf), where=saved > 0)
        site[customers] = np.lexsort((-saved, price))[:, 0]
        least = price.min(axis=1)
        customers, least = customers[least < np.inf], least[least < np.inf]
        moves += zip(least.tolist(), customers.tolist(), site[customers].tolist(), strict=True)
    for _, customer, target in sorted(moves):
        steps.append(steps[-1].copy())
        # Rounding can swap two moves of nearly one price, and no step may lengthen the way.
        if instance.distance[customer, target] < instance.distance[customer, steps[-1][customer]]:
            steps[-1][customer] = target
    return np.array(steps)
