"""l-Greedy-Insert and l-Greedy-Delete (Section 4.2).

A step exchanges `level` replicas for `level` + 1, or the reverse. The last one or two of those are
weighed for all candidates at once, as a vector or a matrix, and the others are enumerated.
"""

from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.planning.qos.instance import QosInstance

_DENSE_CELLS = 250_000


class Greedy:
    def __init__(
        self, instance: QosInstance, has_time: Callable[[], object] = lambda: True
    ) -> None:
        self._instance = instance
        self._has_time = has_time
        cover = instance.cover
        self._cover = cover.toarray() if np.prod(cover.shape) <= _DENSE_CELLS else cover
        self._forks: Ints | None = None

    def insert(self, level: int, start: Bools | None = None) -> Bools | None:
        """Adds what satisfies the most nodes for its cost, until all are. None if time ran out."""
        instance = self._instance
        held = np.zeros(len(instance), bool) if start is None else start
        level = min(level, int(instance.candidates.sum()) - 1)
        while unmet := np.count_nonzero(self._cover @ held == 0):
            cost, best, choice = instance.cost(held), (0.0, 0.0), held
            for base in self._exchanges(held, held, instance.candidates, level):
                if not self._has_time():
                    return None
                nodes, met, extra = self._insertions(base, pairs=level > 0)
                gain = met + unmet - np.count_nonzero(self._cover @ base == 0)
                extra += instance.cost(base) - cost
                # A step that costs nothing has an infinite benefit. Of those, the most gain wins.
                benefit = gain / np.maximum(extra, 1e-12 * cost + 1e-200)
                if benefit.size and (top := (benefit.max(), gain.flat[benefit.argmax()])) > best:
                    best, choice = top, _flipped(base, nodes, benefit)
            held = choice
        return held

    def delete(self, level: int, start: Bools | None = None) -> Bools:
        """Removes what saves the most, while any removal leaves every node satisfied."""
        instance = self._instance
        held = cheapest = instance.candidates if start is None else start
        while self._has_time():
            least, choice = np.inf, None
            for base in self._exchanges(held, instance.candidates & ~held, held, level):
                nodes, saving = self._deletions(base, pairs=level > 0)
                if (cost := instance.cost(base) - saving.max(initial=-np.inf)) < least:
                    least, choice = cost, _flipped(base, nodes, saving)
                if not self._has_time():
                    break
            if choice is not None:
                held = choice
                cheapest = min(held, cheapest, key=instance.cost)
            elif level and held is instance.candidates:
                level -= 1  # Fewer than level + 1 replicas can go at all.
            else:
                break
        return cheapest

    def _exchanges(self, held: Bools, undo: Bools, do: Bools, level: int) -> Iterator[Bools]:
        """`held` with any `level` of `undo` flipped, then any `level` − 1 of `do` or of those."""
        for back in combinations(np.flatnonzero(undo), min(level, int(undo.sum()))):
            options = do & ~undo
            options[list(back)] = True
            for forth in combinations(np.flatnonzero(options), max(level - 1, 0)):
                base = held.copy()
                base[list(back)] ^= True
                base[list(forth)] ^= True
                yield base

    def _insertions(self, held: Bools, *, pairs: bool) -> tuple[Ints, Floats, Floats]:
        """The candidates, and for each one or each pair the nodes satisfied and the cost."""
        instance = self._instance
        nodes = np.flatnonzero(instance.candidates & ~held)
        unmet = self._cover @ held == 0
        way = instance.along_paths(instance.update * (instance.below(held) == 0))
        met, cost = (unmet @ self._cover)[nodes], (instance.storage + way)[nodes]
        if pairs:
            met = met[:, None] + met - self._overlap(unmet, nodes)
            cost = cost[:, None] + cost - way[self._fork_of(nodes)]
            np.fill_diagonal(met, -np.inf)
        return nodes, met, cost

    def _deletions(self, held: Bools, *, pairs: bool) -> tuple[Ints, Floats]:
        """The replicas that can go, and the saving of each one or each pair."""
        instance = self._instance
        copies, below = self._cover @ held, instance.below(held)
        nodes = np.flatnonzero(held & ((copies == 1) @ self._cover == 0) & copies.all())
        saving = (instance.storage + instance.along_paths(instance.update * (below == 1)))[nodes]
        if pairs:
            shared = instance.along_paths(instance.update * (below == 2))
            saving = saving[:, None] + saving + shared[self._fork_of(nodes)]
            saving[self._overlap(copies == 2, nodes) > 0] = -np.inf
            np.fill_diagonal(saving, -np.inf)
        return nodes, saving

    def _overlap(self, needs: Bools, nodes: Ints) -> Floats:
        """[node, node]: how many of `needs` both can serve."""
        part = self._cover[needs][:, nodes]
        product = part.T @ part
        return np.asarray(product if isinstance(product, np.ndarray) else product.toarray())

    def _fork_of(self, nodes: Ints) -> Ints:
        """[node, node]: their lowest common ancestor."""
        instance = self._instance
        if self._forks is None:
            self._forks = np.zeros((len(instance), len(instance)), np.int64)
            for node in range(1, len(instance)):
                self._forks[node] = self._forks[instance.parent[node]]
                self._forks[node, node : instance.end[node]] = node
        return self._forks[nodes][:, nodes]


def _flipped(held: Bools, nodes: Ints, score: Floats) -> Bools:
    """`held` with the node, or the pair of nodes, of the highest score changed."""
    held = held.copy()
    held[nodes[list(np.unravel_index(score.argmax(), score.shape))]] ^= True
    return held
