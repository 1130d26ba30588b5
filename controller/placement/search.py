"""The subproblem: a better placement for one content, at given slot prices. Runs on any worker."""

from dataclasses import dataclass, replace

import numpy as np

from controller.arrays import Bools, Floats, Ints
from controller.placement.allocation import Allocation, Placement
from controller.placement.budget import Budget
from controller.placement.frontier import Frontier
from controller.placement.model import DUST, SLACK, Model

_SPACINGS = (0.2, 0.08, 0.03)
"""Wide chords serve any move, and narrow ones finish the split."""
_FINISH_GAIN = 0.003
"""The most of its cost that a placement gains from the narrow chords."""
_REPAIRS = 3
_WORTHWHILE = 1e-4
_OVERSHOOT = 0.05
"""A program run this far past the cost to beat gives a cut that also rules out similar counts."""


@dataclass(frozen=True)
class Task:
    model: Model
    """With one content."""
    start: Placement
    price: Floats
    good_enough: float = -np.inf
    """A priced cost at which to stop."""
    to_beat: float = np.inf
    """A priced cost that is in hand already. A dearer result is not worth finishing."""
    visits: int = 1
    """How far to look beyond the neighbours of the best counts."""
    rebalance: bool = False
    """The counts may be many replicas from where they belong."""
    seconds: float = np.inf
    work: float = np.inf


@dataclass(frozen=True)
class Result:
    placement: Placement
    work: float
    others: tuple[tuple[Ints, float], ...] = ()
    """Other counts, each with an estimate of its cost."""


def improve(task: Task) -> Result:
    """Even with no budget, a sketch is made safe unless the linear program fails."""
    search = _Search(task)
    search.run()
    return Result(search.best, search.programs)


def survey(task: Task, contested: Bools, window: float) -> Result:
    """Find other ways to use the `contested` sites, dearer than the start by under `window`."""
    model, start, price = task.model, task.start, task.price
    budget = Budget(task.seconds, task.work)
    allocation = Allocation(model, start, price, _SPACINGS[0])
    base = allocation.solve(start.replicas, start.replicas)
    frontier = Frontier(start.replicas, model.at_least[0], model.at_most[0])
    frontier.add(allocation.cut(frontier.levels))
    cheapest = {start.replicas[contested].tobytes(): base}
    others, programs = [], 1
    while base < np.inf and not budget.spent:
        proposal = frontier.propose(base + window, task.visits)
        if proposal is None:
            break
        counts, bound = proposal
        use = counts[contested].tobytes()
        to_beat = cheapest.get(use, base + window)
        if bound < to_beat - _WORTHWHILE:
            budget.spend(1)
            programs += 1
            value = allocation.solve(counts, counts, to_beat + _OVERSHOOT)
            frontier.add(allocation.cut(frontier.levels))
            if value < to_beat:
                cheapest[use] = value
                others.append((counts, start.priced(price) + value - base - float(price @ counts)))
    return Result(start, programs, tuple(others))


class _Search:
    def __init__(self, task: Task) -> None:
        self._task, self._model = task, task.model
        self._budget = Budget(task.seconds, task.work)
        self._lower, self._upper = task.model.at_least[0], task.model.at_most[0]
        allowed = task.start.replicas.clip(self._lower, self._upper)
        same = (allowed == task.start.replicas).all()
        self.best = task.start if same else replace(task.start, replicas=allowed, cost=np.inf)
        self.programs = 0

    def run(self) -> None:
        task, now = self._task, self.best
        if task.rebalance:
            now = self._rebalanced(now)
        spacings, repairs = list(_SPACINGS), _REPAIRS
        moving = True
        while spacings:
            began = self._budget.seconds
            allocation = Allocation(self._model, now, task.price, spacings.pop(0))
            value = self._solve(allocation, now.replicas)
            if value == np.inf:
                return
            now = self._taken(allocation, now.replicas)
            self._offer(now)
            if self.best.priced(task.price) <= task.good_enough:
                return
            overflows = self._overflows(now)
            if moving or (overflows and repairs):
                if moving and began < np.inf:
                    # Leave time to draw the program once more, around wherever the moves end.
                    self._budget.reserve(began - self._budget.seconds)
                repairs -= not moving
                moving = False
                moved, value = self._moved(allocation, now, value, overflows)
                if value > task.to_beat + _FINISH_GAIN * abs(value):
                    return
                if moved is not now:
                    now, spacings = moved, spacings or [_SPACINGS[-1]]
                    continue
            if self._budget.spent:
                return

    def _moved(
        self, allocation: Allocation, now: Placement, value: float, urgent: bool
    ) -> tuple[Placement, float]:
        """Move one or two replicas at a time. Overflow is worth going over the budget for."""
        frontier = Frontier(now.replicas, self._lower, self._upper)
        frontier.add(allocation.cut(frontier.levels))
        overdraft = 4
        while value > self._task.good_enough:
            if self._budget.spent and not (urgent and (overdraft := overdraft - 1) >= 0):
                break
            proposal = frontier.propose(value - _WORTHWHILE, self._task.visits)
            if proposal is None:
                break
            counts, _ = proposal
            tried = self._solve(allocation, counts, value + _OVERSHOOT)
            frontier.add(allocation.cut(frontier.levels))
            if tried < value - _WORTHWHILE:
                now, value = self._taken(allocation, counts), tried
                urgent = self._overflows(now)
                frontier.restart(counts)
        return now, value

    def _rebalanced(self, now: Placement) -> Placement:
        """Let the open sites' counts take any value, then round them, the clearest first."""
        allocation = Allocation(self._model, now, self._task.price, _SPACINGS[0])
        is_open = now.replicas > 0
        lower, upper = np.maximum(self._lower, is_open), self._upper * is_open
        while self._solve(allocation, lower, upper=upper) < np.inf:
            counts = allocation.counts()
            whole = np.rint(counts).astype(np.int64)
            off = np.abs(counts - whole)
            loose = np.flatnonzero(off > SLACK)
            if loose.size <= 1 or self._budget.spent:
                return self._taken(allocation, np.ceil(counts - SLACK).astype(np.int64))
            fixed = loose[off[loose].argsort(kind="stable")[: (loose.size + 1) // 2]]
            lower[fixed] = upper[fixed] = whole[fixed]
        return now

    def _solve(
        self,
        allocation: Allocation,
        counts: Ints,
        cutoff: float = np.inf,
        upper: Ints | None = None,
    ) -> float:
        self.programs += 1
        self._budget.spend(1)
        return allocation.solve(counts, counts if upper is None else upper, cutoff)

    def _taken(self, allocation: Allocation, counts: Ints) -> Placement:
        return Placement(counts, allocation.share(), allocation.worth())

    def _overflows(self, placement: Placement) -> bool:
        return bool((placement.share.sum(axis=1) < self._model.servable[0] - DUST).any())

    def _offer(self, placement: Placement) -> None:
        cost = self._model.cost(0, placement.replicas, placement.share)
        offered = replace(placement, cost=cost)
        if offered.priced(self._task.price) < self.best.priced(self._task.price):
            self.best = offered
