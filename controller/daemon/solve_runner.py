"""Runs one round at a time in the solver process, without ever making the daemon wait for it."""

import asyncio
import json
import logging
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from controller.base.atomic import replacing
from controller.config import Config
from controller.control.loop import Round
from controller.control.placement.problem import Plan, Problem
from controller.solvers.problem_json import problem_to_json
from controller.solvers.process.parent import SolverFailed, SolverProcess
from controller.solvers.solve import Options, Solution

log = logging.getLogger(__name__)

_LONGEST, _SHORTEST = 60.0, 0.05


@dataclass(frozen=True)
class Solved:
    round: Round
    solution: Solution | None
    seconds: float

    @property
    def plan(self) -> Plan | None:
        return self.solution.plan if self.solution else None


class SolveRunner:
    def __init__(self, solver: SolverProcess, folder: Path, on_solved: Callable[[], None]) -> None:
        self._solver, self._folder, self._on_solved = solver, folder, on_solved
        self._task: asyncio.Task[Solved] | None = None
        self.current: Round | None = None
        """Being solved, or solved and not yet taken."""

    async def __aenter__(self) -> None:
        # The child loads its libraries while we wait for the first counters.
        with suppress(SolverFailed):
            self._solver.__enter__()

    async def __aexit__(self, *_: object) -> None:
        await asyncio.to_thread(self._solver.close)

    def start(self, round: Round, config: Config) -> None:
        settings = config.solver
        limit = settings.time_limit or min(config.interval / 2, _LONGEST)
        if round.trigger != "interval":
            # Traffic is waiting on this plan, and the next interval can polish it.
            limit = min(limit, max(config.sample_period / 2, 1.0))
        options = Options(
            method=settings.method,
            time_limit=max(limit, _SHORTEST),
            work_limit=settings.work_limit,
            gap=settings.gap,
            workers=settings.workers,
            scheduler=settings.scheduler,
            # A saved problem holds no warm state, and must be enough to repeat the decision.
            cold=settings.save_problems > 0,
        )
        self.current = round
        work = asyncio.to_thread(self._solve, round, options, settings.save_problems)
        self._task = asyncio.create_task(work)
        self._task.add_done_callback(lambda _: self._on_solved())

    def take(self) -> Solved | None:
        if self._task is None or not self._task.done():
            return None
        task, self._task, self.current = self._task, None, None
        return task.result()

    def stop_early(self) -> None:
        """End the solve under way, with the best plan that it has."""
        self._solver.stop_early()

    def _solve(self, round: Round, options: Options, keep: int) -> Solved:
        if keep:
            self._save(round.problem, keep)
        began, solution = time.monotonic(), None
        try:
            solution = self._solver.solve(round.problem, options)
        except SolverFailed as failure:
            if failure.cause != "closed":
                log.warning("%s; using the greedy plan", failure)
        return Solved(round, solution, time.monotonic() - began)

    def _save(self, problem: Problem, keep: int) -> None:
        try:
            self._folder.mkdir(exist_ok=True)
            path = self._folder / f"{datetime.now(UTC):%Y%m%dT%H%M%S.%fZ}.json"
            with replacing(path, self._folder / "draft.tmp") as draft:
                draft.write_text(json.dumps(problem_to_json(problem)))
            for old in sorted(self._folder.glob("*Z.json"))[:-keep]:
                old.unlink()
        except OSError as error:
            log.warning("cannot save the problem in %s: %s", self._folder, error.strerror)
