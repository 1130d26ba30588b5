"""What every method works against: a clock, the best solution so far, and a lower bound."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Generic, Literal, TypeVar

Solution = TypeVar("Solution")

Outcome = Literal["optimal", "finished", "time_limit", "interrupted", "fallback"]

PROVEN = 1e-7
"""A relative gap this small is rounding error."""
NEGLIGIBLE = 2e-3
"""A large input stops at this gap, since to close it could take hours."""


def relative_gap(cost: float, bound: float) -> float | None:
    """The share by which `cost` exceeds `bound`. None while the bound says nothing."""
    if cost <= bound:
        return 0.0
    return (cost - bound) / bound if bound > 0 and math.isfinite(cost) else None


@dataclass(frozen=True)
class State(Generic[Solution]):
    best: Solution | None = None
    cost: float = math.inf
    bound: float = 0.0
    """No cost is negative, so zero is always a bound."""
    is_fallback: bool = False


class Search(Generic[Solution]):
    """Minimises. `publish` hears of each improvement, so a search may be killed at any moment."""

    def __init__(
        self,
        deadline: float = math.inf,
        gap: float = 0.0,
        publish: Callable[[State[Solution]], None] = lambda _: None,
    ) -> None:
        self.deadline = deadline
        self.gap = max(gap, PROVEN)
        self.state: State[Solution] = State()
        self._publish = publish

    @property
    def cost(self) -> float:
        """Of the method's own best solution, so infinite while there is only a fallback."""
        return math.inf if self.state.is_fallback else self.state.cost

    @property
    def best(self) -> Solution:
        """There is one from the start: each planner begins with a plan of some kind."""
        assert self.state.best is not None
        return self.state.best

    @property
    def bound(self) -> float:
        return self.state.bound

    @property
    def remaining(self) -> float:
        return max(0.0, self.deadline - time.monotonic())

    @property
    def done(self) -> bool:
        return self.remaining == 0 or self.cost <= self.bound * (1 + self.gap)

    @property
    def near_enough(self) -> bool:
        return self.done or self.cost <= self.bound * (1 + NEGLIGIBLE)

    def offer(self, solution: Solution, cost: float) -> None:
        if cost < self.cost:
            self._update(State(solution, float(cost), self.bound))

    def fall_back_on(self, solution: Solution, cost: float) -> None:
        """A solution that stands only until the method offers one, even a dearer one."""
        self._update(State(solution, float(cost), self.bound, is_fallback=True))

    def prove(self, bound: float) -> None:
        if self.bound < bound < math.inf:
            self._update(replace(self.state, bound=float(bound)))

    def _update(self, state: State[Solution]) -> None:
        self.state = state
        self._publish(state)
