"""The best plan and the best bound so far. Every method ends by handing its plans to this."""

from collections.abc import Callable

import numpy as np

from controller.base.arrays import Ints
from controller.control.placement.greedy import repaired
from controller.control.placement.problem import Plan, Problem
from controller.control.placement.shares import Shares
from controller.control.placement.survival import topped_up
from controller.solvers.scaled import DUST, SHORTFALL_PRICE, Model


class Incumbent:
    """A plan that serves everyone beats any that does not, and then one that survives any loss.

    After that the lower `value` wins: the cost in the model's units, with the prices of overflow
    and shortfall.
    """

    def __init__(self, problem: Problem, report: Callable[[Plan], None] | None) -> None:
        self.problem, self.model = problem, Model.of(problem)
        self.value = np.inf
        self.overflows = False
        """Whether the plan leaves any node to the origin that has a site it could use."""
        self.falls_short = False
        """Whether some loss is not survived, by a node that has another site it could use."""
        self._report = report
        self._plan: Plan | None = None
        self._bound: float | None = None

    def offer(self, replicas: Ints, shares: Shares, *, sound: bool = False) -> None:
        """`replicas` is [content, site].

        Unless they are known to be `sound` (within every limit, with nothing left to the origin,
        and with every loss survived), they are repaired.
        """
        problem, counts = self.problem, replicas.T.copy()
        if not sound:
            self.offer_plan(repaired(problem, counts, shares))
            return
        cost = sum(problem.cost_terms(counts, shares).values())
        self._consider(Plan(counts, shares, cost), 0.0, 0.0)

    def offer_plan(self, plan: Plan) -> None:
        """A plan that the verifier accepts."""
        unserved = 1 - plan.shares.placed.T
        overflow = float(np.vdot(unserved * (unserved > DUST), self.model.load.origin_cost))
        self._consider(plan, overflow, topped_up(self.problem, plan.replicas)[1])

    def prove(self, bound: float) -> None:
        """No plan that serves everyone and survives has a value under `bound`."""
        if np.isfinite(bound):
            self._bound = max(bound, self._bound or 0.0)

    def within(self, gap: float) -> bool:
        if self._bound is None or self.falls_short:
            return False
        return self._bound >= self.value * (1 - gap) - 1e-9

    @property
    def exists(self) -> bool:
        return self._plan is not None

    def plan(self) -> Plan:
        assert self._plan, "a plan is offered before one is asked for"
        # The bound includes the prices of overflow and shortfall, which a cost leaves out.
        if self._bound is None or self.overflows or self.falls_short:
            return self._plan
        return self._plan.bounded(min(self._bound * self.model.unit, self._plan.cost))

    def _consider(self, plan: Plan, overflow: float, shortfall: float) -> None:
        value = plan.cost / self.model.unit + overflow + SHORTFALL_PRICE * shortfall
        rank = 2 if overflow else shortfall > 0
        if not self._plan or (rank, value) < (
            2 if self.overflows else self.falls_short,
            self.value,
        ):
            self.value, self._plan = value, plan
            self.overflows, self.falls_short = overflow > 0, shortfall > 0
            if self._report:
                self._report(self.plan())
