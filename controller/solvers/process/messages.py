"""What passes between the solver's child process and its parent."""

from collections.abc import Callable
from dataclasses import dataclass

from controller.control.placement.problem import Outcome, Plan, Problem
from controller.solvers.options import Options, Solution

SolveFunction = Callable[[Problem, Options, object, Callable[[Plan], None]], Solution]
"""Takes the problem, options, warm state, and a function to hand early plans to."""


@dataclass(frozen=True)
class Found:
    """A verified plan, with only the shares that are not zero."""

    plan: Plan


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
