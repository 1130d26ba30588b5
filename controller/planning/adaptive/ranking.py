"""The paper's two heuristics. A replica's benefit is what it saves for its size, (3)."""

import heapq

import numpy as np

from controller.base.arrays import Bools
from controller.planning.adaptive.savings import Savings


def plain_ranking(table: Savings) -> Bools:
    """Figure 2: benefits are worked out once, as if nothing else were stored."""
    stored = table.nothing()
    spare = table.spare(stored)
    benefit = table.saving.sum(axis=2) / table.size
    ranked = np.argsort(-benefit, axis=None, kind="stable")[: np.count_nonzero(benefit)]
    for title, copy in zip(*np.unravel_index(ranked, benefit.shape), strict=True):
        if table.size[title, copy] <= spare[table.node[copy]]:
            stored[title, copy] = True
            spare[table.node[copy]] -= table.size[title, copy]
    return stored


def greedy_ranking(table: Savings, start: Bools | None = None) -> Bools:
    """Figure 3: after each replica, the benefits of its object are worked out again."""
    stored = table.nothing() if start is None else start.copy()
    spare = table.spare(stored)
    ranking: list[tuple[float, int, int]] = []

    def rank(title: int) -> None:
        """Only the object's best replica that fits needs a place in the ranking."""
        size = table.size[title]
        benefit = table.gains(title, stored[title]) / size * (size <= spare[table.node])
        if benefit.max() > 0:
            heapq.heappush(ranking, (-benefit.max(), title, int(benefit.argmax())))

    for title in range(len(stored)):
        rank(title)
    while ranking:
        _, title, copy = heapq.heappop(ranking)
        if table.size[title, copy] <= spare[table.node[copy]]:
            stored[title, copy] = True
            spare[table.node[copy]] -= table.size[title, copy]
        rank(title)
    return stored


def without_idle(table: Savings, stored: Bools) -> Bools:
    """Later replicas can take over all the classes of an earlier one."""
    used = table.nothing()
    for title, held in enumerate(stored):
        if held.any():
            saving = table.saving[title, held]
            used[title, np.flatnonzero(held)[saving.argmax(axis=0)[saving.any(axis=0)]]] = True
    return used
