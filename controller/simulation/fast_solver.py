"""Thousands of placements in a few minutes, each nearly as good as one that the daemon makes."""

from dataclasses import replace

from controller.config.schema import Solver
from controller.control.load import WHOLE
from controller.control.loop import Round
from controller.control.placement.problem import Plan, Problem
from controller.solvers.solve import SIMULATION_WORK, Options, solve

_LOOK_AROUND = 6
"""Rounds between two that consider every site."""


class FastSolver:
    """Ends each solve by work rather than by time, so that a run repeats exactly.

    So little work goes furthest on resizing the pools that exist. Other sites are considered every
    few rounds, and whenever something has happened or the pools are not enough.
    """

    def __init__(self, settings: Solver) -> None:
        work = settings.work_limit or SIMULATION_WORK
        self._options = Options(method=settings.method, work_limit=work, gap=settings.gap)
        self._narrows = settings.method == "default" and settings.work_limit is None
        self._warm: dict[str, object] = {}
        self._rounds = 0

    def plan(self, round: Round) -> Plan:
        problem = round.problem
        in_use = (problem.replicas > 0) | (problem.at_least > 0)
        if not self._narrows or in_use.all() or not in_use.any():
            return self._solve(problem, "all")
        self._rounds += 1
        resized = self._solve(replace(problem, at_most=problem.at_most * in_use), "in use")
        routine = round.trigger == "interval" and self._rounds % _LOOK_AROUND
        if routine and not _overflows(resized):
            return resized
        free = self._solve(problem, "all")
        return resized if resized.cost <= free.cost and not _overflows(resized) else free

    def _solve(self, problem: Problem, scope: str) -> Plan:
        solution = solve(problem, self._options, self._warm.get(scope))
        self._warm[scope] = solution.warm
        # A bound for some of the sites says nothing of the whole problem.
        return replace(solution.plan, lower_bound=None)


def _overflows(plan: Plan) -> bool:
    return bool((plan.share.sum(axis=1) < WHOLE).any())
