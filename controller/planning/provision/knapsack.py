"""The cheapest set of sites whose capacity covers the demand: constraint (5d)."""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.planning.program import Program


def cheapest_cover(cost: Floats, capacity: Floats, demand: float) -> Bools:
    """Costs may be negative. Together the sites must be able to cover the demand."""
    chosen = cost <= 0
    if capacity @ chosen >= demand * (1 - 1e-9):
        return chosen
    program = Program(cost.max())
    taken = program.add_variables(cost, integer=True)
    program.add_rows(1, (0, taken, capacity / demand), lower=1 - 1e-9)
    program.branch(np.inf, 0.0, found=lambda _: None)
    return program.values > 0.5


def fractional_cover(cost: Floats, capacity: Floats, demand: float) -> float:
    """A quick lower bound on the cheapest cover, for costs that are not negative."""
    cost, capacity = cost[capacity > 0], capacity[capacity > 0]
    order = np.argsort(cost / capacity)
    before = np.cumsum(capacity[order]) - capacity[order]
    return float(cost[order] @ np.clip((demand - before) / capacity[order], 0, 1))
