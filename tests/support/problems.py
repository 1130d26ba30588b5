"""Placement problems for tests."""

from dataclasses import replace

import numpy as np

from controller.base.names import Names
from controller.control.placement.problem import Problem


def problem(distance, mean, std=0.0, slots=100, **changes):
    """`mean` is [node, content] or [step, node, content]. A replica serves 100 requests/s."""
    distance = np.array(distance, float)
    mean = np.array(mean, float, ndmin=3)
    (nodes, sites), contents = distance.shape, mean.shape[2]
    slots = np.broadcast_to(slots, sites).astype(np.int64)
    none = np.zeros((sites, contents), np.int64)
    sizes = zip("asc", (nodes, sites, contents), strict=True)
    plain = Problem(
        names=Names(*(tuple(f"{letter}{k}" for k in range(size)) for letter, size in sizes)),
        distance=distance,
        capacity=np.full(contents, 100.0),
        max_replicas=slots,
        at_least=none,
        at_most=none + slots[:, None],
        replicas=none,
        demand=mean[0],
        mean=mean,
        std=np.broadcast_to(std, mean.shape).astype(float),
        epsilon=0.01,
        distance_cost=0.005,
        maintain_cost=np.full(sites, 10.0),
        add_cost=4.0,
        remove_cost=1.0,
    )
    return replace(plain, **changes)


def scattered(seed, nodes, sites, contents, *, load=1.5, room=2.0, reach=70, steps=2):
    """Nodes and sites on a plane. `load` is replicas' worth of demand for each (site, content)."""
    random = np.random.default_rng(seed)
    points = random.uniform(0, 100, (nodes + sites, 2))
    distance = 1 + np.linalg.norm(points[:nodes, None] - points[nodes:], axis=2)
    distance[distance > np.maximum(reach, distance.min(axis=1, keepdims=True))] = np.inf
    demand = random.lognormal(0, 0.7, (nodes, contents)) / np.arange(1, contents + 1)
    demand *= 100 * load * sites * contents / demand.sum()
    mean = demand * random.uniform(0.9, 1.1, (steps, nodes, contents))
    return problem(
        distance,
        mean,
        mean * random.uniform(0.05, 0.25, mean.shape),
        slots=np.ceil(room * load * contents * random.uniform(0.8, 1.3, sites)),
        replicas=random.integers(0, 3, (sites, contents)),
    )


def limited(case, *limits, tightness=1.0):
    """With "survive", "bandwidth" or both. Bandwidth follows a site's nearby demand, loosely."""
    random, (_, sites, contents) = np.random.default_rng(0), case.names.shape
    if "survive" in limits:
        case = replace(case, survive=np.ones(contents, bool))
    if "bandwidth" in limits:
        size = 1e5 * random.lognormal(0, 1, contents)
        nearby = np.bincount(case.distance.argmin(axis=1), 8 * case.demand @ size, sites)
        room = (1.9 if "survive" in limits else 1.3) / tightness
        bandwidth = room * (nearby + nearby.mean()) / 2 * random.uniform(0.7, 1.3, sites)
        case = replace(case, response_size=size, max_bandwidth=bandwidth)
    return case


def unserved(plan):
    """[node, content]: the share that goes to the origin."""
    return 1 - plan.share.sum(axis=1)
