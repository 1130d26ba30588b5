"""Optimal placement on a tree. Nothing here recurses, so a tree may be of any depth."""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.planning.qos.instance import QosInstance


def update_rule(instance: QosInstance) -> Bools:
    """Theorem 4: the least update cost for a blind service, in linear time."""
    return (instance.slack < instance.length) & instance.candidates


def blind_optimum(instance: QosInstance, update: Floats) -> Bools:
    """The dynamic program of Section 5.3, and with `update` all zero that of Section 5.1.

    The paper's table has an entry for each node x and each ancestor y that may be the nearest
    copy above it. Here the entries of one x are a vector, and include only the link above x.
    They never fall as y moves up, so all that x must remember is the highest y it can do with.
    """
    parent, depth, size = instance.parent, instance.depth, len(instance)
    storage = np.where(instance.server, instance.storage, np.inf)
    level = np.rint(instance.along_paths(np.ones(size))).astype(int) - 1
    path = np.zeros(level.max() + 1, int)
    highest = np.zeros(size, int)
    children: dict[int, Floats] = {}
    for x in range(size - 1, 0, -1):
        above = x
        while path[level[above]] != above:
            path[level[above]], above = above, parent[above]
        distance = depth[x] - depth[path[: level[x]]]
        below = children.pop(x) if x in children else np.zeros(level[x] + 1)
        holding = storage[x] + below[-1]  # c₁
        passing = np.where(distance <= instance.limit[x], below[:-1], np.inf)  # c₂
        highest[x] = np.count_nonzero(passing > holding)
        cost = np.where(distance <= instance.slack[x], 0, update[x] + np.minimum(holding, passing))
        children[parent[x]] = children.get(parent[x], 0) + cost

    held, copy = np.zeros(size, bool), np.zeros(size, int)
    for x in range(1, size):
        held[x] = copy[parent[x]] < highest[x]
        copy[x] = level[x] if held[x] else copy[parent[x]]
    return held


def aware_optimum(instance: QosInstance) -> Bools:
    """For an aware service whose network is a tree, where the problem is not NP-hard.

    The nodes that share a nearest copy are connected. So a child either uses its parent's copy
    or one in its own subtree, and a table over (node, copy) is enough, as for a blind service.
    """
    parent, end, size = instance.parent, instance.end, len(instance)
    walk = _Walk(instance)
    own, tolerated = np.zeros(size, int), np.zeros(size)
    children: dict[int, Floats] = {}
    for node in range(size - 1, 0, -1):
        distance, inside = walk.distances(node), slice(node, end[node])
        cost = children.pop(node, 0) + np.where(
            distance <= instance.limit[node], instance.update[node], np.inf
        )
        cost[node] += instance.storage[node]
        within = cost[inside].copy()
        own[node], best = node + within.argmin(), within.min()
        cost[distance <= instance.slack[node]] = 0
        cost[inside] = np.inf
        tolerated[node] = distance.max(where=cost <= best, initial=-1)
        np.minimum(cost, best, out=cost)
        cost[inside] = within
        children[parent[node]] = children.get(parent[node], 0) + cost

    copy = np.zeros(size, int)
    for node in range(1, size):
        theirs = copy[parent[node]]
        shared = node <= theirs < end[node] or walk.distance(node, theirs) <= tolerated[node]
        copy[node] = theirs if shared else own[node]
    return np.isin(np.arange(size), copy) & instance.candidates


class _Walk:
    """Distances along the tree from one node after another. It is quick if they are in order."""

    def __init__(self, instance: QosInstance) -> None:
        self._instance = instance
        self._at = 0
        self._fork = np.zeros(len(instance))
        """[node]: twice the depth at which its way to the origin meets that of `_at`."""

    def distances(self, node: int) -> Floats:
        self._go_to(node)
        return np.asarray(self._instance.depth[node] + self._instance.depth - self._fork)

    def distance(self, node: int, other: int) -> float:
        self._go_to(node)
        return float(self._instance.depth[node] + self._instance.depth[other] - self._fork[other])

    def _go_to(self, node: int) -> None:
        parent, end, depth = self._instance.parent, self._instance.end, self._instance.depth
        at = self._at
        while not at <= node < end[at]:
            self._fork[at : end[at]] = 2 * depth[parent[at]]
            at = parent[at]
        self._at, down = node, []
        while node != at:
            down.append(node)
            node = parent[node]
        for step in reversed(down):
            self._fork[step : end[step]] = 2 * depth[step]
