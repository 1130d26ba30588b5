"""The daemon's solver, with each solve ended by work and not by time, so that a run repeats."""

from controller.config.schema import Solver
from controller.control.loop import Round
from controller.control.placement.problem import Plan
from controller.solvers.solve import SIMULATION_WORK, Options, solve


class FastSolver:
    def __init__(self, settings: Solver) -> None:
        work = settings.work_limit or SIMULATION_WORK
        self._options = Options(method=settings.method, work_limit=work, gap=settings.gap)
        self._warm: object = None

    def plan(self, round: Round) -> Plan:
        solution = solve(round.problem, self._options, self._warm)
        self._warm = solution.warm
        return solution.plan
