"""A linear program held in HiGHS, built from arrays and changed in place between solves."""

from typing import Literal

import highspy
import numpy as np
from numpy.typing import ArrayLike

from controller.base.arrays import Floats, Ints

Status = Literal["optimal", "infeasible", "unfinished"]
Entries = tuple[Ints, Ints, ArrayLike]
"""Row, column and value of matrix entries. Rows count from the first one being added."""

_STATUS: dict[object, Status] = {
    highspy.HighsModelStatus.kOptimal: "optimal",
    highspy.HighsModelStatus.kInfeasible: "infeasible",
    highspy.HighsModelStatus.kObjectiveBound: "infeasible",
}
_STEEPEST_EDGE = 2
_QUICK_MIP = {
    "mip_abs_gap": 1e-3,
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_pscost_minreliable": 0,
}


class LinearProgram:
    """Minimises. Each solve starts from the basis of the one before."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        # Presolve costs more than it saves on programs this small and often solved.
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_dual_edge_weight_strategy", _STEEPEST_EDGE)
        self._highs.setOptionValue("simplex_scale_strategy", 0)
        self.columns = 0
        self.rows = 0

    def add_columns(self, cost: Floats, lower: ArrayLike, upper: ArrayLike) -> Ints:
        """Returns their indices, in the shape of `cost`."""
        none = np.zeros(0, np.int32)
        bounds = _filled(lower, cost.shape), _filled(upper, cost.shape)
        self._highs.addCols(cost.size, cost.ravel(), *bounds, 0, none, none, np.zeros(0))
        self.columns += cost.size
        return np.arange(self.columns - cost.size, self.columns).reshape(cost.shape)

    def add_rows(self, lower: ArrayLike, upper: Floats, *entries: Entries) -> Ints:
        """Returns their indices."""
        row = np.concatenate([part[0] for part in entries])
        column = np.concatenate([part[1] for part in entries])
        value = np.concatenate([_filled(part[2], part[0].shape) for part in entries])
        order = row.argsort(kind="stable")
        start = row[order].searchsorted(np.arange(upper.size))
        status = self._highs.addRows(
            upper.size,
            _filled(lower, upper.shape),
            upper,
            order.size,
            start.astype(np.int32),
            column[order].astype(np.int32),
            value[order],
        )
        if status == highspy.HighsStatus.kError:
            raise ArithmeticError("HiGHS refused a row: its numbers are out of range")
        self.rows += upper.size
        return np.arange(self.rows - upper.size, self.rows)

    def delete_rows(self, rows: Ints) -> None:
        self._highs.deleteRows(rows.size, rows.astype(np.int32))
        self.rows -= rows.size

    def set_bounds(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        bounds = _filled(lower, columns.shape), _filled(upper, columns.shape)
        self._highs.changeColsBounds(columns.size, columns.ravel().astype(np.int32), *bounds)

    def solve(self, cutoff: float = np.inf) -> Status:
        """A program that cannot get under `cutoff` may be called infeasible, which is quicker."""
        self._highs.setOptionValue("objective_bound", cutoff)
        self._highs.run()
        return _STATUS.get(self._highs.getModelStatus(), "unfinished")

    def solve_in_integers(self, nodes: int, seconds: float) -> bool:
        """Whether a solution with every column whole was found within those limits."""
        every = np.arange(self.columns, dtype=np.int32)
        self._highs.changeColsIntegrality(every.size, every, np.ones(every.size, np.uint8))
        for name, value in (_QUICK_MIP | {"mip_max_nodes": nodes, "time_limit": seconds}).items():
            self._highs.setOptionValue(name, value)
        self._highs.run()
        return bool(self._highs.getSolution().value_valid)

    def objective(self) -> float:
        return float(self._highs.getObjectiveValue())

    def values(self) -> Floats:
        return np.fromiter(self._highs.getSolution().col_value, float, self.columns)

    def duals(self) -> Floats:
        return np.fromiter(self._highs.getSolution().row_dual, float, self.rows)

    def row_values(self) -> Floats:
        return np.fromiter(self._highs.getSolution().row_value, float, self.rows)


def _filled(value: ArrayLike, shape: tuple[int, ...]) -> Floats:
    array = np.empty(shape)
    array[...] = value
    return array.ravel()
