"""A price on each site's storage, which lets every object be placed alone, and exactly.

The prices come from column generation. They give a lower bound, and the columns give a plan.
"""

import numpy as np
from scipy import sparse

from controller.base.arrays import Bools, Floats, Ints
from controller.planning import facility
from controller.planning.adaptive.savings import Savings
from controller.planning.program import Program
from controller.planning.search import Search

_ROUNDS = 60
_QUICK, _THOROUGH = 1, 50
"""Nodes in the search for each object: to find its columns, and to bound its cost."""
_OBJECT_GAP = 1e-4
_SETTLED = 3e-5


class Pricing:
    def __init__(self, table: Savings, start: Bools) -> None:
        self._table = table
        self._room = np.where(table.storage > 0, table.storage, 1.0)
        self._alone = table.saving.sum(axis=2)
        self._latest = start.copy()
        self._duals = np.zeros((len(start), table.saving.shape[2] + 1))
        self._program = program = Program(table.base, grows=True)
        self._sites = program.add_rows(len(self._room), upper=table.storage / self._room)
        self._objects = program.add_rows(len(start), upper=1)
        program.add_constant(table.base)
        self._owner: Ints = np.zeros(0, np.int64)
        self._columns: Bools = start[:0]
        self._add(np.arange(len(start)), start)
        # Greedy ranking stopped where the best replica left over had this benefit.
        benefit = np.array([table.gains(k, held) for k, held in enumerate(start)]) / table.size
        self.price: Floats = benefit.reshape(len(start), len(self._room), -1).max(axis=(0, 2))
        """[node]: for a GB."""

    def converge(self, search: Search[Bools], reserve: float) -> Floats:
        """Returns [object, copy], the share of each replica in the best blend of columns."""
        table, program = self._table, self._program
        price, best = self.price, np.inf
        for _ in range(_ROUNDS):
            found, bound = self._place(price, _QUICK)
            search.prove(bound)
            worth = self._worth(np.arange(len(found)), found) - table.use(found) @ price
            if (most := worth.sum() + price @ table.storage) < best:
                best, self.price = most, price
            new = np.flatnonzero(self._is_new(found))
            self._add(new, found[new])
            program.solve()
            open_gap = program.objective - (table.base - best)
            if open_gap <= _SETTLED * program.objective or search.remaining < reserve:
                break
            # The program's own prices swing widely while it has few columns.
            duals = np.maximum(-program.duals[self._sites], 0) / self._room
            price = self.price + (duals - self.price) * (0.3 if new.size else 1)
            price = np.minimum(price, 2 * self.price + self.price.mean())
        share = np.zeros(table.size.shape)
        np.add.at(share, self._owner, program.values[:, None] * self._columns)
        return share

    def bound(self) -> float:
        return self._place(self.price, _THOROUGH)[1]

    def _place(self, price: Floats, nodes: int) -> tuple[Bools, float]:
        table = self._table
        bound = table.base - price @ table.storage
        rent = table.size * price[table.node]
        classes = table.saving.shape[2]
        ends = np.zeros((3, classes), np.int64)
        for title, held in enumerate(self._latest):
            copies = np.flatnonzero(self._alone[title] > rent[title])
            # The masters take part as one more copy, which is free and saves nothing.
            saving = np.vstack([table.saving[title, copies], np.zeros(classes)])
            stored, most = np.append(held[copies], True), saving.max(axis=0)
            if copies.size:
                fixed, mix = np.append(rent[title, copies], 0), most / most.sum()
                least, _ = facility.place(
                    fixed,
                    most - saving,
                    0 * saving,
                    mix,
                    stored,
                    self._duals[title],
                    nodes,
                    _OBJECT_GAP,
                    ends,
                )
                bound += least - most.sum()
            held[:] = False
            held[copies] = stored[:-1]
        return self._latest.copy(), float(bound)

    def _worth(self, titles: Ints, columns: Bools) -> Floats:
        pairs = zip(titles, columns, strict=True)
        return np.array([self._table.reaped(title, held).sum() for title, held in pairs])

    def _is_new(self, found: Bools) -> Bools:
        same = (self._columns == found[self._owner]).all(axis=1)
        return np.asarray(np.bincount(self._owner[same], minlength=len(found)) == 0)

    def _add(self, titles: Ints, columns: Bools) -> None:
        if count := len(titles):
            use = sparse.csr_array(self._table.use(columns, titles) / self._room)
            shape = count, len(self._objects)
            owner = sparse.csr_array((np.ones(count), (np.arange(count), titles)), shape)
            entries = sparse.hstack([use, owner]).T
            self._program.add_variables(-self._worth(titles, columns), np.inf, column=entries)
            self._owner = np.concatenate([self._owner, titles])
            self._columns = np.concatenate([self._columns, columns])
