"""What a solve is asked for and gives back. Unlike the solvers, this is quick to import."""

from dataclasses import dataclass
from typing import Literal

from controller.control.placement.problem import Outcome, Plan

Method = Literal["default", "paper", "greedy", "exact"]


@dataclass(frozen=True)
class Options:
    method: Method = "default"
    time_limit: float | None = None
    """Seconds."""
    work_limit: int | None = None
    """About this many allocations for each content. A solve that ends by this, or by itself,
    repeats exactly."""
    gap: float = 0.002
    """Stop once the plan is proven within this share of the optimum."""
    cold: bool = False
    """Ignore the warm state, so that the plan depends on the problem alone."""
    workers: int | None = None
    """Threads for `controller.solvers.process` to use. None: one for each core."""
    scheduler: str | None = None
    """Address of a Dask scheduler for `controller.solvers.process` to use instead."""


@dataclass(frozen=True)
class Solution:
    plan: Plan
    method: Method
    outcome: Outcome
    warm: object = None
    """Speeds up the next solve. Picklable, and harmless to a different problem."""
