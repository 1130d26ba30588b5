"""One entrance to every placement method."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

from controller.control.placement.greedy import greedy, repaired
from controller.control.placement.problem import Outcome, Plan, Problem
from controller.solvers.budget import Budget
from controller.solvers.decomposition.driver import decompose
from controller.solvers.decomposition.executor import SubproblemRunner
from controller.solvers.decomposition.warm_start import WarmStart
from controller.solvers.exact import branch_and_cut
from controller.solvers.incumbent import Incumbent

__all__ = ["SIMULATION_WORK", "Method", "Options", "Outcome", "Solution", "solve"]

Method = Literal["default", "paper", "greedy", "exact"]

SIMULATION_WORK = 8
"""A `work_limit` at which a warm solve of a dozen nodes is good, and takes some milliseconds."""
_OPTIMAL = 1e-5
"""The gap that counts as none."""
_TINY, _TINY_WORK = 500, 500
"""The default method ends with this much branch and cut, on so many (node, site, content)."""


@dataclass(frozen=True)
class Options:
    method: Method = "default"
    time_limit: float | None = None
    """Seconds."""
    work_limit: int | None = None
    """About this many linear programs for each content. A solve that ends by this, or by itself,
    repeats exactly."""
    gap: float = 0.002
    """Stop once the plan is proven within this share of the optimum."""
    cold: bool = False
    """Ignore the warm state, so that the plan depends on the problem alone."""
    workers: int | None = None
    """Processes for `controller.solvers.process` to use. None: one for each core."""
    scheduler: str | None = None
    """Address of a Dask scheduler for `controller.solvers.process` to use instead."""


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
    *,
    runner: SubproblemRunner | None = None,
    stopping: Callable[[], bool] = bool,
) -> Solution:
    """`report` is handed better plans as they are found. Once `stopping()`, the solve wraps up."""
    if options.method == "greedy":
        return Solution(greedy(problem), "greedy", "converged")
    budget = Budget(options.time_limit, options.work_limit, stopping)
    began = time.monotonic()
    best = Incumbent(problem, report)
    reuse = options.method == "default" and not options.cold
    start = warm if reuse and isinstance(warm, WarmStart) and warm.suits(problem) else None
    if start:
        best.offer_plan(repaired(problem, start.replicas, start.share()))
    if not start or best.overflows:
        best.offer_plan(greedy(problem))
    # A solve that is cut short ends with a plan to repair, check and send.
    budget.reserve((1.5 if start else 3) * (time.monotonic() - began))

    outcome: Outcome
    runner, gap = runner or SubproblemRunner(), max(options.gap, _OPTIMAL)
    if options.method == "paper":
        from controller.solvers.paper import iterate_mip

        outcome, warm = iterate_mip(best, budget), None
    elif options.method == "exact":
        _, warm = decompose(best, _OPTIMAL, budget.part(0.2, work=100), runner, None)
        outcome = branch_and_cut(best, _OPTIMAL, budget)
    else:
        outcome, warm = decompose(best, gap, budget, runner, start)
        # With few replicas, rounding is much of the gap, and only branching can close that.
        if outcome == "converged" and best.model.travel.size <= _TINY:
            ending = branch_and_cut(best, gap, budget.part(1, work=_TINY_WORK))
            outcome = ending if ending == "optimal" or budget.spent else outcome
    return Solution(best.plan(), options.method, outcome, warm)
