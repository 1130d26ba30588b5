"""What the three planners' answers have in common."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from controller.errors import InputError, OperationError
from controller.formats.validation import unknown
from controller.planning.search import Outcome, relative_gap

DEFAULT_TIME_LIMIT = 60.0


@dataclass(frozen=True, kw_only=True)
class OfflinePlan:
    cost: float
    lower_bound: float
    """No plan costs less."""
    costs: dict[str, float]
    """`cost` in its parts."""
    method: str
    outcome: Outcome

    @property
    def gap(self) -> float | None:
        """(cost − lower_bound) / lower_bound. None if the bound is zero and the cost is not."""
        return relative_gap(self.cost, self.lower_bound)


def check_method(name: str, methods: Collection[str]) -> None:
    if name not in methods:
        raise InputError(unknown("method", name, methods))


def cost_faults(plan: OfflinePlan, true_cost: float) -> list[str]:
    faults = []
    if not math.isclose(plan.cost, true_cost, rel_tol=1e-6, abs_tol=1e-12):
        faults.append(f"the cost is {true_cost:.9g}, not {plan.cost:.9g}")
    if not plan.lower_bound <= plan.cost:
        faults.append(f"the lower bound {plan.lower_bound:.9g} is above the cost")
    return faults


def insist_on_none(faults: Iterable[str]) -> None:
    for fault in faults:
        raise OperationError(f"the plan failed its check, so it is withheld: {fault}")
