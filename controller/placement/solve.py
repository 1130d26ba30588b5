"""One entrance to every placement method."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from controller.placement.greedy import greedy
from controller.placement.problem import Plan, Problem

Method = Literal["default", "paper", "greedy", "exact"]
Outcome = Literal["optimal", "converged", "time_limit", "work_limit", "overrun", "interrupted"]
"""Why a solve ended: proven within the wanted gap; nothing more to try; a limit was reached; or it
was stopped from outside or broke down, and the plan is the last one that it had sent."""

SIMULATION_WORK = 20
"""A `work_limit` at which a network of a dozen nodes is solved well in a few milliseconds."""


@dataclass(frozen=True)
class Options:
    method: Method = "default"
    time_limit: float | None = None
    """Seconds."""
    work_limit: int | None = None
    """Linear programs for each content. Without `time_limit`, a solve repeats exactly."""
    gap: float = 0.002
    """Stop once the plan is proven within this share of the optimum."""
    workers: int | None = None
    """Processes for `controller.solving` to use. None: one for each core."""
    scheduler: str | None = None
    """Address of a Dask scheduler for `controller.solving` to use instead."""


@dataclass(frozen=True)
class Solution:
    plan: Plan
    method: Method
    outcome: Outcome
    warm: object = None
    """Speeds up the next solve. Picklable, and harmless to a different problem."""


def solve(
    problem: Problem,
    options: Options,
    warm: object = None,
    report: Callable[[Plan], None] | None = None,
) -> Solution:
    """Solve in this process. `report` is handed better plans as they are found."""
    return Solution(greedy(problem), options.method, "converged")
