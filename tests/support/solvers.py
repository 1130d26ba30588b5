"""Stand-ins for the solver, which its child process imports by name."""

import logging
import os
import time
from dataclasses import replace

from controller.control.placement.greedy import greedy
from controller.solvers.solve import Solution

REPORTED = "a plan was reported"
"""Reaches the parent's log after the plan itself has reached the parent."""


def misbehave(problem, options, warm, report):
    """Does what `options.scheduler` lists. Its bound counts the solves that it has survived."""
    plan = replace(greedy(problem), lower_bound=warm or 0)
    for deed in (options.scheduler or "").split():
        if deed == "report":
            report(plan)
            logging.getLogger("controller").warning(REPORTED)
        elif deed == "hang":
            time.sleep(600)
        elif deed == "crash":
            os._exit(1)
        elif deed == "raise":
            raise ValueError("broken")
        elif deed == "lie":
            plan = replace(plan, replicas=0 * plan.replicas)
    return Solution(plan, "default", "converged", (warm or 0) + 1)
