"""A linear or mixed-integer program in HiGHS, built from arrays and changed between solves.

A modelling layer spends seconds on 50,000 variables, and these programs reach millions. Talking
to HiGHS directly also gives warm starts, and each solution as soon as it is found.
"""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import highspy
import numpy as np
from numpy.typing import ArrayLike

from controller.base.arrays import Floats, Ints

Status = Literal["optimal", "infeasible", "unfinished"]
Entries = tuple[Ints, Ints, ArrayLike]
"""Row, column and value of matrix entries. Rows count from the first one being added."""
Packed = tuple[ArrayLike, ArrayLike, Floats]
"""Compressed rows or columns: where each starts, and the index and value of every entry."""
OptionSet = Mapping[str, bool | int | float | str]

_STATUS: dict[object, Status] = {
    highspy.HighsModelStatus.kOptimal: "optimal",
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kObjectiveBound: "infeasible",
}
_NO_ENTRIES: Packed = np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0)
_STEEPEST_EDGE = 2
_PRIMAL = 4

SMALL_AND_FREQUENT: OptionSet = {
    # Presolve costs more than it saves on programs this small and often solved.
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": _STEEPEST_EDGE,
    "simplex_scale_strategy": 0,
}
"""For placement and routing."""
PRECISE: OptionSet = {
    "primal_feasibility_tolerance": 1e-9,
    "mip_feasibility_tolerance": 1e-8,
    "mip_abs_gap": 0.0,
    # It ignores the time limit, for seconds on end in a large program.
    "mip_heuristic_run_feasibility_jump": False,
}
"""For the planners, whose bounds are reported as proofs."""
PLAIN_BRANCHING: OptionSet = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_allow_restart": False,
    "mip_pscost_minreliable": 0,
}
"""For a few dozen binaries, where heuristics cost more than the whole tree."""
GROWING: OptionSet = {"simplex_strategy": _PRIMAL}
"""New columns leave the basis feasible, which suits the primal simplex method."""
_QUICK_MIP: OptionSet = {
    "mip_abs_gap": 1e-3,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_pscost_minreliable": 0,
}


class LinearProgram:
    """Minimises. Each solve starts from the basis of the one before."""

    def __init__(self, options: OptionSet = SMALL_AND_FREQUENT) -> None:
        self._highs = highspy.Highs()
        self._set({"output_flag": False, **options})
        self.columns = 0
        self.rows = 0
        self.is_mixed = False

    def add_columns(
        self, cost: Floats, lower: ArrayLike, upper: ArrayLike, entries: Packed = _NO_ENTRIES
    ) -> Ints:
        """Returns their indices, in the shape of `cost`."""
        bounds = _filled(lower, cost.shape), _filled(upper, cost.shape)
        status = self._highs.addCols(cost.size, cost.ravel(), *bounds, entries[2].size, *entries)
        _check(status, "column")
        self.columns += cost.size
        return np.arange(self.columns - cost.size, self.columns).reshape(cost.shape)

    def add_rows(self, lower: ArrayLike, upper: Floats, *entries: Entries) -> Ints:
        """Returns their indices."""
        row = np.concatenate([part[0] for part in entries])
        column = np.concatenate([part[1] for part in entries])
        value = np.concatenate([_filled(part[2], part[0].shape) for part in entries])
        order = row.argsort(kind="stable")
        start = row[order].searchsorted(np.arange(upper.size))
        packed = start.astype(np.int32), column[order].astype(np.int32), value[order]
        return self.add_packed_rows(upper.size, lower, upper, packed)

    def add_packed_rows(
        self, count: int, lower: ArrayLike, upper: ArrayLike, entries: Packed
    ) -> Ints:
        """Returns their indices."""
        bounds = _filled(lower, (count,)), _filled(upper, (count,))
        _check(self._highs.addRows(count, *bounds, entries[2].size, *entries), "row")
        self.rows += count
        return np.arange(self.rows - count, self.rows)

    def delete_rows(self, rows: Ints) -> None:
        self._highs.deleteRows(rows.size, rows.astype(np.int32))
        self.rows = self._highs.getNumRow()

    def set_bounds(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        bounds = _filled(lower, columns.shape), _filled(upper, columns.shape)
        self._highs.changeColsBounds(columns.size, columns.ravel().astype(np.int32), *bounds)

    def set_costs(self, columns: Ints, cost: ArrayLike) -> None:
        self._highs.changeColsCost(columns.size, columns.ravel(), _filled(cost, columns.shape))

    def set_constant(self, cost: float) -> None:
        self._highs.changeObjectiveOffset(cost)

    def set_row_limits(self, rows: Ints, upper: Floats) -> None:
        for row, limit in zip(rows.tolist(), upper.tolist(), strict=True):
            self._highs.changeRowBounds(row, -np.inf, limit)

    def make_integer(self, columns: Ints) -> None:
        if count := columns.size:
            self._highs.changeColsIntegrality(count, columns, np.ones(count, np.uint8))
            self.is_mixed = True

    def limit_time(self, seconds: float) -> None:
        """Call it before each solve that it is to hold for."""
        # For an LP, HiGHS compares the limit with the time of all runs so far.
        spent = 0.0 if self.is_mixed else self._highs.getRunTime()
        self._highs.setOptionValue("time_limit", spent + seconds)

    def solve(self, cutoff: float = np.inf) -> Status:
        """A program that cannot get under `cutoff` may be called infeasible, which is quicker."""
        self._highs.setOptionValue("objective_bound", cutoff)
        self._highs.run()
        return self.status()

    def solve_in_integers(self, nodes: int, seconds: float) -> bool:
        """Whether a solution with every column whole was found within those limits."""
        self.make_integer(np.arange(self.columns))
        self._set({**_QUICK_MIP, "mip_max_nodes": nodes})
        self.limit_time(seconds)
        self._highs.run()
        return bool(self._highs.getSolution().value_valid)

    def branch(
        self,
        gap: float,
        found: Callable[[Floats], None],
        proved: Callable[[float], None],
        start: Floats | None = None,
    ) -> None:
        """Branch and bound. `found` is given each better solution, and `proved` each bound."""
        highs = self._highs

        def on_solution(event: Any) -> None:
            found(np.array(event.data_out.mip_solution))

        def on_pause(event: Any) -> None:
            proved(event.data_out.mip_dual_bound)

        highs.setOptionValue("mip_rel_gap", gap / (1 + gap))
        if start is not None:
            highs.setSolution(len(start), np.arange(len(start)), start)
        highs.cbMipImprovingSolution += on_solution
        highs.cbMipInterrupt += on_pause
        optimal = self.solve() == "optimal"
        highs.clearCallbacks()
        if optimal:
            found(self.values())
        if self.is_mixed and self.status() != "infeasible":
            proved(highs.getInfo().mip_dual_bound)
        elif optimal:
            proved(self.objective())

    def status(self) -> Status:
        return _STATUS.get(self._highs.getModelStatus(), "unfinished")

    def objective(self) -> float:
        return float(self._highs.getObjectiveValue())

    def values(self) -> Floats:
        return np.fromiter(self._highs.getSolution().col_value, float, self.columns)

    def duals(self) -> Floats:
        return np.fromiter(self._highs.getSolution().row_dual, float, self.rows)

    def row_values(self) -> Floats:
        return np.fromiter(self._highs.getSolution().row_value, float, self.rows)

    def _set(self, options: OptionSet) -> None:
        for name, value in options.items():
            self._highs.setOptionValue(name, value)


def _check(status: object, what: str) -> None:
    if status == highspy.HighsStatus.kError:
        raise ArithmeticError(f"HiGHS refused a {what}: its numbers are out of range")


def _filled(value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = np.empty(shape)
    array[...] = value
    return array.ravel()
