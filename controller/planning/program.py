"""The planners' way to state a program: sparse matrices, and costs in any unit."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controller.base.arrays import Floats, Ints
from controller.base.highs import GROWING, PLAIN_BRANCHING, PRECISE, LinearProgram, Packed
from controller.errors import InputError

Entries = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Rows, columns and values, broadcast together. Rows count from the first one being added."""


class Program:
    """Minimises over non-negative variables. Each LP starts from the basis of the one before.

    The tolerances of HiGHS are absolute, so it is given costs relative to `typical_cost`: a rough
    size of the optimum. Prices in dollars a byte then solve as well as prices in cents a gigabyte.
    """

    def __init__(
        self, typical_cost: float = 1.0, *, heuristics: bool = True, grows: bool = False
    ) -> None:
        self._unit = (typical_cost if 0 < typical_cost < math.inf else 1.0) / 1e4
        self._program = LinearProgram(
            {**PRECISE, **({} if heuristics else PLAIN_BRANCHING), **(GROWING if grows else {})}
        )

    def add_variables(
        self, cost: ArrayLike, upper: ArrayLike = 1.0, *, integer: bool = False, column: Any = None
    ) -> Ints:
        """Returns their indices, shaped as `cost`. `column` is sparse [row, variable]."""
        cost = np.asarray(cost, dtype=float)
        part = sparse.csc_array((1, cost.size) if column is None else column)
        with _blaming_input():
            indices = self._program.add_columns(cost / self._unit, 0, upper, _packed(part))
        if integer:
            self.make_integer(indices.ravel())
        return indices

    def add_constant(self, cost: float) -> None:
        self._program.set_constant(cost / self._unit)

    def make_integer(self, variables: Ints) -> None:
        self._program.make_integer(variables)

    def add_rows(
        self, count: int, *entries: Entries, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Ints:
        """Returns their indices."""
        part = sparse.csr_array((count, self._program.columns))
        for entry in entries:
            row, column, value = (axis.ravel() for axis in np.broadcast_arrays(*entry))
            part = part + sparse.csr_array((value.astype(float), (row, column)), shape=part.shape)
        with _blaming_input():
            return self._program.add_packed_rows(count, lower, upper, _packed(part))

    def add_implications(self, smaller: Ints, larger: Ints) -> None:
        """One row for each pair of variables: `smaller` ≤ `larger`."""
        row = np.arange(len(smaller))
        self.add_rows(len(row), (row, smaller, 1), (row, larger, -1), upper=0)

    def delete_rows(self, rows: Ints) -> None:
        self._program.delete_rows(rows)

    def set_costs(self, variables: Ints, cost: ArrayLike) -> None:
        self._program.set_costs(variables, np.asarray(cost, dtype=float) / self._unit)

    def set_row_limits(self, rows: Ints, upper: Floats) -> None:
        self._program.set_row_limits(rows, upper)

    def solve(self, seconds: float = math.inf) -> bool:
        """Whether an optimum was reached."""
        self._program.limit_time(seconds)
        return self._program.solve() == "optimal"

    def branch(
        self,
        seconds: float,
        gap: float,
        found: Callable[[Floats], None],
        proved: Callable[[float], None] = lambda _: None,
        start: Floats | None = None,
    ) -> None:
        """Branch and bound. `found` is given each better solution, and `proved` each bound."""
        self._program.limit_time(seconds)
        self._program.branch(gap, found, lambda bound: proved(bound * self._unit), start)

    @property
    def rows(self) -> int:
        return self._program.rows

    @property
    def is_infeasible(self) -> bool:
        return self._program.status() == "infeasible"

    @property
    def objective(self) -> float:
        return float(self._program.objective() * self._unit)

    @property
    def values(self) -> Floats:
        return self._program.values()

    @property
    def row_values(self) -> Floats:
        return self._program.row_values()

    @property
    def duals(self) -> Floats:
        return self._program.duals() * self._unit


def _packed(matrix: Any) -> Packed:
    return matrix.indptr[:-1], matrix.indices, matrix.data


@contextmanager
def _blaming_input() -> Iterator[None]:
    try:
        yield
    except ArithmeticError:
        raise InputError(
            "the numbers in this input span too many orders of magnitude to solve"
        ) from None
