"""Stand-ins for the solver. Its child process imports them by name."""

import threading
from dataclasses import replace

from controller.control.placement.greedy import greedy
from controller.solvers.solve import Solution


def fails(problem, *_):
    raise ArithmeticError("singular basis")


def hangs(problem, *_):
    threading.Event().wait()


def returns_zeros(problem, *_):
    plan = greedy(problem)
    zeros = replace(plan, replicas=0 * plan.replicas, share=0 * plan.share, cost=0.0)
    return Solution(zeros, "default", "optimal")
