"""The paper's integer program, (1) to (4), and cuts that tighten it."""

import numpy as np
from scipy import sparse

from controller.base.arrays import Bools, Floats
from controller.planning.program import Program
from controller.planning.qos.instance import QosInstance
from controller.planning.search import Search

_NEEDS_AT_ONCE = 1000


class CoverProgram:
    """It starts as the linear relaxation, whose optimum is the paper's "super-optimum"."""

    def __init__(self, instance: QosInstance, typical_cost: float) -> None:
        self._instance = instance
        self.program = program = Program(typical_cost)
        self._held = held = program.add_variables(instance.storage, instance.candidates)
        self._fed = fed = program.add_variables(instance.update)
        cover = instance.cover.tocoo()
        program.add_rows(cover.shape[0], (cover.row, held[cover.col], 1), lower=1)
        if instance.update.any():
            program.add_implications(held, fed)
            program.add_implications(fed[1:], fed[instance.parent[1:]])
        self._first_cut = program.rows

    def relax(self, search: Search[Bools]) -> Floats | None:
        """Proves the relaxation's bound, and returns each node's share of a replica."""
        if not self.program.solve(search.remaining):
            return None
        search.prove(self.program.objective)
        return self.program.values[self._held]

    def cut(self) -> bool:
        """Adds rows that the relaxation's solution breaks. False if there is none.

        The relaxation can serve a node with a tenth each of ten replicas behind one link, and pay
        for a tenth of that link. In truth a whole unit must flow from the origin to the replicas
        near the node, so every cut between them has a capacity of at least 1.
        """
        values, cover = self.program.values, self._instance.cover
        self.drop_slack_cuts()
        before = self.program.rows
        for at in range(0, cover.shape[0], _NEEDS_AT_ONCE):
            rows = self._least_cuts(cover[at : at + _NEEDS_AT_ONCE].toarray().T > 0, values)
            self.program.add_rows(rows.shape[0], (rows.row, rows.col, 1), lower=1)
        return self.program.rows > before

    def drop_slack_cuts(self) -> None:
        slack = np.flatnonzero(self.program.row_values > 1 + 1e-3)
        self.program.delete_rows(slack[slack >= self._first_cut])

    def branch(self, search: Search[Bools]) -> None:
        def found(values: Floats) -> None:
            held = values[self._held] > 0.5
            search.offer(held, self._instance.cost(held))

        self.program.make_integer(self._held)
        best = search.best
        start = np.concatenate([best, self._instance.below(best) > 0]).astype(float)
        self.program.branch(search.remaining, search.gap, found, search.prove, start)

    def _least_cuts(self, near: Bools, values: Floats) -> sparse.coo_array:
        """[cut, variable], for each column of `near[node, need]` whose least cut is too small."""
        parent, fed = self._instance.parent, values[self._fed]
        flow = near * values[self._held][:, None]
        for node in range(len(parent) - 1, 0, -1):
            flow[parent[node]] += np.minimum(flow[node], fed[node])
        short = flow[0] < 1 - 1e-3
        near, full = near[:, short], flow[:, short] > fed[:, None] + 1e-9
        reached = np.ones_like(near)
        for node in range(1, len(parent)):
            full[node] &= reached[parent[node]]
            reached[node] = reached[parent[node]] & ~full[node]
        full[0] = False
        cuts = np.packbits(np.concatenate([near & reached, full]).T, axis=1)
        return sparse.coo_array(np.unpackbits(np.unique(cuts, axis=0), axis=1, count=len(values)))
