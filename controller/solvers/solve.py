"""One entrance to every placement method."""

import logging
import time
from collections.abc import Callable

from controller.control.placement.greedy import greedy
from controller.control.placement.problem import Outcome, Plan, Problem
from controller.solvers.budget import Budget
from controller.solvers.decomposition.driver import decompose
from controller.solvers.decomposition.executor import SubproblemRunner
from controller.solvers.decomposition.warm_start import WarmStart
from controller.solvers.exact import branch_and_cut
from controller.solvers.incumbent import Incumbent
from controller.solvers.options import Method, Options, Solution

__all__ = ["SIMULATION_WORK", "Method", "Options", "Outcome", "Solution", "solve"]

log = logging.getLogger(__name__)

SIMULATION_WORK = 60
"""A `work_limit` at which a warm solve of a dozen nodes is good, and takes a millisecond."""
_OPTIMAL = 1e-5
"""The gap that counts as none."""
_DOUBTFUL = 0.1
_TINY, _TINY_WORK = 500, 500
"""The default method ends with this much branch and cut, on so many (node, site, content)."""
_SMALL = 3000
"""On up to so many, branch and cut stands in for the default method while that is compiled."""
_TIME_TO_LOAD, _LOOK_EVERY = 1.5, 0.1


def solve(
    problem: Problem,
    options: Options,
    warm: object = None,
    report: Callable[[Plan], None] | None = None,
    *,
    runner: SubproblemRunner | None = None,
    stopping: Callable[[], bool] = bool,
    ready: Callable[[], bool] | None = None,
) -> Solution:
    """`report` is handed better plans as they are found. Once `stopping()`, the solve wraps up.

    A solve with a time limit calls no kernel until they are `ready()`. Otherwise it compiles them.
    """
    if options.method == "greedy":
        return Solution(greedy(problem), "greedy", "converged")
    budget = Budget(options.time_limit, options.work_limit, stopping)
    began = time.monotonic()
    best = Incumbent(problem, report)
    reuse = options.method == "default" and not options.cold
    start = warm if reuse and isinstance(warm, WarmStart) and warm.suits(best.model) else None
    # With no deadline to meet, a warm solve needs the greedy plan only if its own is in doubt.
    skips_greedy = start and not options.time_limit
    if not skips_greedy:
        best.offer_plan(greedy(problem))
    # A solve that is cut short ends with a plan to check and send.
    budget.reserve(0.5 * (time.monotonic() - began))

    outcome: Outcome
    runner = runner or SubproblemRunner()
    gap = _OPTIMAL if options.method == "exact" else max(options.gap, _OPTIMAL)
    if options.method == "paper":
        from controller.solvers.paper import iterate_mip

        outcome, warm = iterate_mip(best, budget), None
    elif options.time_limit and ready and (ending := _until_ready(best, gap, budget, ready)):
        outcome = ending
    elif options.method == "exact":
        _, warm = decompose(best, gap, budget.part(0.2, work=1000), runner, None)
        outcome = branch_and_cut(best, gap, budget)
    else:
        outcome, warm = decompose(best, gap, budget, runner, start)
        if not best.exists or (skips_greedy and (best.overflows or not best.within(_DOUBTFUL))):
            best.offer_plan(greedy(problem))
        # With few replicas, rounding is much of the gap, and only branching can close that.
        if outcome == "converged" and best.model.arcs <= _TINY:
            ending = branch_and_cut(best, gap, budget.part(1, work=_TINY_WORK))
            outcome = ending if ending == "optimal" or budget.spent else outcome
    return Solution(best.plan(), options.method, outcome, warm)


def _until_ready(
    best: Incumbent, gap: float, budget: Budget, ready: Callable[[], bool]
) -> Outcome | None:
    """Do what can be done without kernels. None once they are ready, if there is time left."""

    def in_time() -> bool:
        return budget.seconds > _TIME_TO_LOAD and ready()

    if ready():
        return None
    if best.model.arcs <= _SMALL:
        meanwhile = Budget(budget.seconds, stopping=lambda: not budget.seconds or in_time())
        if branch_and_cut(best, gap, meanwhile) == "optimal":
            return "optimal"
    while budget.seconds > _TIME_TO_LOAD:
        if ready():
            return None
        time.sleep(_LOOK_EVERY)
    log.warning("the solver is being compiled, which happens once; this plan may cost more")
    return budget.outcome()
