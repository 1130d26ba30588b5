"""A linear or mixed-integer program in HiGHS, built from sparse arrays.

A modelling layer spends seconds on 50,000 variables, and these programs reach millions. Talking
to HiGHS directly also gives warm starts, and each solution as soon as it is found.
"""

import math
from collections.abc import Callable
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from controller.base.arrays import Floats, Ints
from controller.errors import InputError

Entries = tuple[ArrayLike, ArrayLike, ArrayLike]
"""Rows, columns and values, broadcast together. Rows count from the first one being added."""

_OPTIONS = {
    "output_flag": False,
    "primal_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-8,
    "mip_abs_gap": 0.0,
    # It ignores the time limit, for seconds on end in a large program.
    "mip_heuristic_run_feasibility_jump": False,
}
# For a few dozen binaries, these cost more than the whole tree.
_PLAIN_BRANCHING = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}


class Program:
    """Minimises over non-negative variables. Each LP starts from the basis of the one before.

    The tolerances of HiGHS are absolute, so it is given costs relative to `typical_cost`: a rough
    size of the optimum. Prices in dollars a byte then solve as well as prices in cents a gigabyte.
    """

    def __init__(
        self, typical_cost: float = 1.0, *, heuristics: bool = True, grows: bool = False
    ) -> None:
        self._unit = (typical_cost if 0 < typical_cost < math.inf else 1.0) / 1e4
        self._highs = highspy.Highs()
        self._is_mixed = False
        for name, value in (_OPTIONS if heuristics else _OPTIONS | _PLAIN_BRANCHING).items():
            self._highs.setOptionValue(name, value)
        if grows:  # New columns leave the basis feasible, which suits the primal simplex method.
            self._highs.setOptionValue("simplex_strategy", 4)

    def add_variables(
        self, cost: ArrayLike, upper: ArrayLike = 1.0, *, integer: bool = False, column: Any = None
    ) -> Ints:
        """Returns their indices, shaped as `cost`. `column` is sparse [row, variable]."""
        cost = np.asarray(cost, dtype=float)
        count, first = cost.size, self._highs.getNumCol()
        part = sparse.csc_array((1, count) if column is None else column)
        bounds = np.zeros(count), _filled(upper, cost.shape)
        _check(self._highs.addCols(count, cost.ravel() / self._unit, *bounds, *_packed(part)))
        indices = np.arange(first, first + count)
        if integer:
            self.make_integer(indices)
        return indices.reshape(cost.shape)

    def add_constant(self, cost: float) -> None:
        self._highs.changeObjectiveOffset(cost / self._unit)

    def make_integer(self, variables: Ints) -> None:
        if count := variables.size:
            self._highs.changeColsIntegrality(count, variables, np.ones(count, np.uint8))
            self._is_mixed = True

    def add_rows(
        self, count: int, *entries: Entries, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf
    ) -> Ints:
        """Returns their indices."""
        first = self._highs.getNumRow()
        part = sparse.csr_array((count, self._highs.getNumCol()))
        for entry in entries:
            row, column, value = (axis.ravel() for axis in np.broadcast_arrays(*entry))
            part = part + sparse.csr_array((value.astype(float), (row, column)), shape=part.shape)
        bounds = _filled(lower, (count,)), _filled(upper, (count,))
        _check(self._highs.addRows(count, *bounds, *_packed(part)))
        return np.arange(first, first + count)

    def add_implications(self, smaller: Ints, larger: Ints) -> None:
        """One row for each pair of variables: `smaller` ≤ `larger`."""
        row = np.arange(len(smaller))
        self.add_rows(len(row), (row, smaller, 1), (row, larger, -1), upper=0)

    def delete_rows(self, rows: Ints) -> None:
        self._highs.deleteRows(len(rows), rows)

    def set_costs(self, variables: Ints, cost: ArrayLike) -> None:
        scaled = _filled(cost, variables.shape) / self._unit
        self._highs.changeColsCost(variables.size, variables.ravel(), scaled)

    def set_row_limits(self, rows: Ints, upper: Floats) -> None:
        for row, limit in zip(rows.tolist(), upper.tolist(), strict=True):
            self._highs.changeRowBounds(row, -math.inf, limit)

    def solve(self, seconds: float = math.inf) -> bool:
        """Whether an optimum was reached."""
        # For an LP, HiGHS compares the limit with the time of all runs so far.
        spent = 0.0 if self._is_mixed else self._highs.getRunTime()
        self._highs.setOptionValue("time_limit", spent + seconds)
        self._highs.run()
        return bool(self._highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)

    def branch(
        self,
        seconds: float,
        gap: float,
        found: Callable[[Floats], None],
        proved: Callable[[float], None] = lambda _: None,
        start: Floats | None = None,
    ) -> None:
        """Branch and bound. `found` is given each better solution, and `proved` each bound."""
        highs = self._highs

        def on_solution(event: Any) -> None:
            found(np.array(event.data_out.mip_solution))

        def on_pause(event: Any) -> None:
            proved(event.data_out.mip_dual_bound * self._unit)

        highs.setOptionValue("mip_rel_gap", gap / (1 + gap))
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start)), start)
        highs.cbMipImprovingSolution += on_solution
        highs.cbMipInterrupt += on_pause
        optimal = self.solve(seconds)
        highs.clearCallbacks()
        if optimal:
            found(self.values)
        if self._is_mixed and not self.is_infeasible:
            proved(highs.getInfo().mip_dual_bound * self._unit)
        elif optimal:
            proved(self.objective)

    @property
    def rows(self) -> int:
        return int(self._highs.getNumRow())

    @property
    def is_infeasible(self) -> bool:
        return bool(self._highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible)

    @property
    def objective(self) -> float:
        return float(self._highs.getObjectiveValue() * self._unit)

    @property
    def values(self) -> Floats:
        return np.array(self._highs.getSolution().col_value)

    @property
    def row_values(self) -> Floats:
        return np.array(self._highs.getSolution().row_value)

    @property
    def duals(self) -> Floats:
        return np.asarray(np.array(self._highs.getSolution().row_dual) * self._unit)


def _filled(value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    return np.full(shape, value, dtype=float).ravel()


def _packed(matrix: Any) -> tuple[int, Any, Any, Any]:
    return matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data


def _check(status: object) -> None:
    if status == highspy.HighsStatus.kError:
        raise InputError("the numbers in this input span too many orders of magnitude to solve")
