"""The solver's child process: answers one problem after another until its parent goes."""

import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from multiprocessing.connection import Connection

from controller.control.placement.problem import Plan, Problem
from controller.control.placement.verify import faults
from controller.solvers.precompile import compiler
from controller.solvers.process.messages import Failed, Finished, Found, Logged, SolveFunction
from controller.solvers.process.pool import Workers
from controller.solvers.solve import Options, Solution, solve


class _UnsoundPlan(Exception):
    pass


def serve(descriptor: int) -> None:
    # These are the parent's to act on, even when they are sent to the whole service.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    parent = Connection(descriptor)
    try:
        _Server(parent).run()
    finally:
        os.killpg(0, signal.SIGKILL)


def _same_but_for_bound(plan: Plan, other: Plan) -> bool:
    same = plan.replicas is other.replicas and plan.shares is other.shares
    return same and plan.cost == other.cost and (plan.lower_bound or 0.0) <= plan.cost


class _Server(logging.Handler):
    """Also hands the solver's warnings to the parent, whose log has the format that was chosen."""

    def __init__(self, parent: Connection) -> None:
        super().__init__()
        self._parent = parent
        self._workers = Workers()
        self._compiler = compiler()
        self._warm: object = None
        self._number = 0
        self._stopping = -1

    def run(self) -> None:
        threading.Thread(target=self._watch_parent, daemon=True).start()
        logging.getLogger("controller").addHandler(self)
        function = self._parent.recv()
        if function is None:
            function = self._solve
            self._compiler.ready()
        self._parent.send("ready")
        while True:
            self._number, problem, options = self._parent.recv()
            self._parent.send(self._answer(function, problem, options))

    def emit(self, record: logging.LogRecord) -> None:
        if not self._parent.closed:
            self._parent.send(Logged(record.levelno, record.getMessage()))

    def _answer(
        self, function: SolveFunction, problem: Problem, options: Options
    ) -> Finished | Failed:
        sent: list[Plan] = []

        def report(plan: Plan) -> None:
            # A solve ends with the last plan that it reported, and perhaps a better bound.
            if not (sent and _same_but_for_bound(plan, sent[0])) and (
                found := faults(problem, plan)
            ):
                raise _UnsoundPlan("; ".join(found))
            sent[:] = [plan]
            self._parent.send(Found(plan.bounded(plan.lower_bound)))

        warm, self._warm = self._warm, None
        try:
            solution = function(problem, options, warm, report)
            report(solution.plan)
        except _UnsoundPlan as error:
            return Failed("unsound", f"the plan was refused: {error}")
        except Exception as error:
            return Failed("error", f"{type(error).__name__}: {error}")
        self._warm = solution.warm
        return Finished(solution.outcome)

    def _solve(
        self, problem: Problem, options: Options, warm: object, report: Callable[[Plan], None]
    ) -> Solution:
        began = time.monotonic()
        runner = self._workers.runner(options)
        if options.time_limit:
            left = options.time_limit - (time.monotonic() - began)
            options = replace(options, time_limit=max(left, 1e-6))
        ready, stopping = self._compiler.ready, self._is_stopping
        return solve(problem, options, warm, report, runner=runner, stopping=stopping, ready=ready)

    def _is_stopping(self) -> bool:
        return self._stopping == self._number

    def _watch_parent(self) -> None:
        """Stdin carries the numbers of solves to stop early. It closes when the parent ends."""
        while number := os.read(sys.stdin.fileno(), 8):
            self._stopping = int.from_bytes(number)
        os.killpg(0, signal.SIGKILL)
