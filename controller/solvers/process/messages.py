"""What passes between the solver's child process and its parent."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.control.placement.problem import Plan, Problem
from controller.solvers.solve import Options, Outcome, Solution

SolveFunction = Callable[[Problem, Options, object, Callable[[Plan], None]], Solution]
"""Takes the problem, options, warm state, and a function to hand early plans to."""


@dataclass(frozen=True)
class Found:
    """A verified plan. Most shares are zero, so only the others are sent."""

    replicas: Ints
    places: Ints
    shares: Floats
    cost: float
    lower_bound: float | None

    @classmethod
    def of(cls, plan: Plan) -> "Found":
        places = np.flatnonzero(plan.share != 0)
        return cls(plan.replicas, places, plan.share.take(places), plan.cost, plan.lower_bound)

    def plan(self, problem: Problem) -> Plan:
        share = np.zeros(problem.names.shape)
        share.put(self.places, self.shares)
        return Plan(self.replicas, share, self.cost, self.lower_bound)


@dataclass(frozen=True)
class Logged:
    level: int
    text: str


@dataclass(frozen=True)
class Finished:
    outcome: Outcome


@dataclass(frozen=True)
class Failed:
    cause: str
    detail: str
