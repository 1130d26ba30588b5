"""The best plan and the best bound so far. Every method ends by handing its plans to this."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from controller.control.placement.greedy import repaired
from controller.control.placement.problem import Plan, Problem
from controller.solvers.decomposition.content_lp import ContentPlan
from controller.solvers.scaled import DUST, Model


class Incumbent:
    """A plan that serves everyone beats any that does not. After that the lower `value` wins: the
    cost in the model's units, with the origin's price."""

    def __init__(self, problem: Problem, report: Callable[[Plan], None] | None) -> None:
        self.problem, self.model = problem, Model.of(problem)
        self.value = np.inf
        self._report = report
        self._plan: Plan | None = None
        self._overflows = False
        self._bound: float | None = None

    def offer(self, placements: Sequence[ContentPlan]) -> None:
        """They need not fit."""
        replicas = np.array([placement.replicas for placement in placements]).T
        share = np.array([placement.share for placement in placements]).transpose(1, 2, 0)
        self.offer_plan(repaired(self.problem, replicas, share))

    def offer_plan(self, plan: Plan) -> None:
        unserved = (1 - plan.share.sum(axis=1)).T * self.model.servable
        unserved[unserved <= DUST] = 0
        value = plan.cost / self.model.unit + float((unserved * self.model.origin_cost).sum())
        overflows = bool(unserved.any())
        if self._plan is None or (overflows, value) < (self._overflows, self.value):
            self.value, self._plan, self._overflows = value, plan, overflows
            if self._report:
                self._report(self.plan())

    def prove(self, bound: float) -> None:
        """No plan's value is under `bound`."""
        if np.isfinite(bound):
            self._bound = max(bound, self._bound or 0.0)

    def within(self, gap: float) -> bool:
        return self._bound is not None and self._bound >= self.value * (1 - gap) - 1e-9

    @property
    def overflows(self) -> bool:
        """Whether the plan leaves any node to the origin that has a site it could use."""
        return self._overflows

    def plan(self) -> Plan:
        assert self._plan, "a plan is offered before one is asked for"
        # The bound includes the origin's price, so it says nothing of a cost that leaves that out.
        if self._bound is None or self._overflows:
            return self._plan
        return replace(self._plan, lower_bound=min(self._bound * self.model.unit, self._plan.cost))
