"""The solver's child process: answers one problem after another until its parent goes."""

import os
import signal
import sys
import threading
from multiprocessing.connection import Connection

from controller.placement.problem import Plan, Problem
from controller.placement.solve import Options, solve
from controller.placement.verify import faults
from controller.solving.wire import Failed, Finished, Found, SolveFunction


class _UnsoundPlan(Exception):
    pass


def serve(descriptor: int) -> None:
    # These are the parent's to act on, even when they are sent to the whole service.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    parent = Connection(descriptor)
    # A pool worker that kept the socket open would hide this process's death from the parent.
    os.register_at_fork(after_in_child=parent.close)
    try:
        function = parent.recv() or solve
        parent.send("ready")
        warm = None
        while True:
            problem, options = parent.recv()
            warm = _answer(parent, function, problem, options, warm)
    except (EOFError, OSError):
        os.killpg(0, signal.SIGKILL)


def _answer(
    parent: Connection, function: SolveFunction, problem: Problem, options: Options, warm: object
) -> object:
    """Sends plans and then an ending. Returns the warm state for the next problem."""

    def report(plan: Plan) -> None:
        if found := faults(problem, plan):
            raise _UnsoundPlan("; ".join(found))
        parent.send(Found.of(plan))

    try:
        solution = function(problem, options, warm, report)
        report(solution.plan)
    except _UnsoundPlan as error:
        parent.send(Failed("unsound", f"the plan was refused: {error}"))
    except Exception as error:
        parent.send(Failed("error", f"{type(error).__name__}: {error}"))
    else:
        parent.send(Finished(solution.outcome))
        return solution.warm
    return None


def _die_with_parent() -> None:
    """Nothing is written to stdin. It closes when the parent ends, by whatever means."""
    os.read(sys.stdin.fileno(), 1)
    os.killpg(0, signal.SIGKILL)
