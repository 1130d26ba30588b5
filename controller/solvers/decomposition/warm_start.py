"""What one solve hands to the next: its plan, prices and cuts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.control.placement.problem import Plan, Problem
from controller.solvers.decomposition.relaxation import Duals


@dataclass(frozen=True)
class WarmStart:
    names: Names
    in_reach: Bools
    replicas: Ints
    places: Ints
    shares: Floats
    """The plan's shares that are not zero, at their flat `places`."""
    duals: Duals
    cuts: Sequence[Sequence[Floats]]
    """For each content."""

    @classmethod
    def of(
        cls, problem: Problem, plan: Plan, duals: Duals, cuts: Sequence[Sequence[Floats]]
    ) -> Self:
        in_reach, places = np.isfinite(problem.distance), np.flatnonzero(plan.share != 0)
        return cls(
            problem.names, in_reach, plan.replicas, places, plan.share.take(places), duals, cuts
        )

    def suits(self, problem: Problem) -> bool:
        """Demand, costs and limits may all have changed, but not the shape of the network."""
        same_reach = np.array_equal(self.in_reach, np.isfinite(problem.distance))
        return self.names == problem.names and same_reach

    def share(self) -> Floats:
        share = np.zeros(self.names.shape)
        share.put(self.places, self.shares)
        return share
