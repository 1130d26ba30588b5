"""What one solve hands to the next: its plan, and where its relaxation stood."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from controller.base.names import Names
from controller.solvers.decomposition.relaxation import Duals
from controller.solvers.decomposition.subproblem import ContentPlan
from controller.solvers.scaled import Model, Pairs


@dataclass(frozen=True)
class WarmStart:
    names: Names
    pairs: Pairs
    placements: Sequence[ContentPlan]
    """For each content; none if the solve had no time for them."""
    duals: Duals

    def suits(self, model: Model) -> bool:
        """Demand, costs and limits may all have changed, but not the shape of the network."""
        ours, theirs = self.pairs, model.pairs
        same_reach = ours is theirs or (
            np.array_equal(ours.node, theirs.node) and np.array_equal(ours.site, theirs.site)
        )
        return same_reach and self.names == model.problem.names
