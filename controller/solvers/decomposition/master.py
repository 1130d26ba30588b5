"""The master problem: one known placement for each content, such that together they fit."""

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.highs import LinearProgram
from controller.solvers.decomposition.subproblem import ContentPlan

_NODES = 50


class MasterProblem:
    """Offers are replica counts with a cost, which is an estimate until a placement is made."""

    def __init__(self, contents: int, slots: Ints) -> None:
        self._slots = slots
        self._offers: list[dict[tuple[int, ...], float]] = [{} for _ in range(contents)]
        self._made: list[dict[tuple[int, ...], ContentPlan]] = [{} for _ in range(contents)]

    def estimate(self, content: int, counts: Ints, cost: float) -> None:
        if self.made(content, counts) is None:
            self._offers[content][tuple(counts.tolist())] = cost

    def note(self, content: int, placement: ContentPlan) -> None:
        known = self.made(content, placement.replicas)
        if known is None or placement.cost < known.cost:
            key = tuple(placement.replicas.tolist())
            self._offers[content][key], self._made[content][key] = placement.cost, placement

    def made(self, content: int, counts: Ints) -> ContentPlan | None:
        return self._made[content].get(tuple(counts.tolist()))

    def solve(self, price: Floats, to_beat: float, seconds: float) -> list[Ints] | None:
        """The cheapest counts that fit, or None if none were found that cost under `to_beat`."""
        content = np.repeat(np.arange(len(self._offers)), [len(each) for each in self._offers])
        counts = np.array([key for offers in self._offers for key in offers])
        cost = np.array([cost for offers in self._offers for cost in offers.values()])
        priced = cost + counts @ price
        least = np.full(len(self._offers), np.inf)
        np.minimum.at(least, content, priced)
        # An offer cannot help if it alone loses more, at the prices, than there is to gain.
        useful = priced < least[content] + to_beat - (least.sum() - price @ self._slots)
        content, counts, cost = content[useful], counts[useful], cost[useful]
        first = np.flatnonzero(np.diff(content, prepend=-1))
        if first.size < len(self._offers):
            return None

        # Measured from each content's first offer, the rows are sparse and the numbers small.
        change = counts - counts[first][content]
        offer, site = np.nonzero(change)
        program = LinearProgram()
        chosen = program.add_columns(cost - cost[first][content], 0, 1)
        program.add_rows(1, np.ones(first.size), (content, chosen, 1))
        room = (self._slots - counts[first].sum(axis=0)).astype(np.float64)
        program.add_rows(-np.inf, room, (site, offer, change[offer, site]))
        if not program.solve_in_integers(_NODES, seconds):
            return None
        taken = program.values() > 0.5
        return list(counts[taken]) if cost[taken].sum() < to_beat else None
