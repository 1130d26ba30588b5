"""The subproblem: a better placement for one content, at given slot prices. Runs on any worker."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.solvers.budget import Budget
from controller.solvers.decomposition.content_lp import Allocation, ContentPlan
from controller.solvers.decomposition.neighbourhood import Frontier
from controller.solvers.scaled import DUST, SLACK, Model

_SPACINGS = (0.2, 0.08, 0.03)
"""Wide chords serve any move, and narrow ones finish the split."""
_FINISH_GAIN = 0.003
"""The most of its cost that a placement gains from the narrow chords."""
_REDRAWS, _REPAIRS, _OVERDRAFT = 3, 3, 4
_CUTS_KEPT = 24
_WORTHWHILE = 1e-4
_OVERSHOOT = 0.05
"""A program run this far past the cost to beat gives a cut that also rules out similar counts."""


@dataclass(frozen=True)
class Task:
    model: Model
    """With one content."""
    start: ContentPlan
    price: Floats
    good_enough: float = -np.inf
    """A priced cost at which to stop."""
    to_beat: float = np.inf
    """A priced cost that is in hand already. A dearer result is not worth finishing."""
    visits: int = 1
    """How far to look beyond the neighbours of the best counts."""
    rebalance: bool = False
    """The counts may be many replicas from where they belong."""
    cuts: Sequence[Floats] = ()
    """Rewards from earlier searches. Their cuts rule out counts with no program solved."""
    seconds: float = np.inf
    work: float = np.inf


@dataclass(frozen=True)
class SubproblemResult:
    placement: ContentPlan
    work: float
    cuts: Sequence[Floats]
    others: Sequence[tuple[Ints, float]]
    """Other counts, each with an estimate of its cost."""


def improve(task: Task) -> SubproblemResult:
    """Even with no budget, a sketch is made safe, unless the linear program fails."""
    search = _Search(task)
    with suppress(ArithmeticError):
        search.improve()
    return search.result()


def survey(task: Task, contested: Bools, window: float) -> SubproblemResult:
    """Find other ways to use the `contested` sites, dearer than the start by under `window`."""
    search = _Search(task)
    with suppress(ArithmeticError):
        search.survey(contested, window)
    return search.result()


class _Search:
    def __init__(self, task: Task) -> None:
        self._task, self._model = task, task.model
        self._budget = Budget(task.seconds, task.work)
        self._lower, self._upper = task.model.at_least[0], task.model.at_most[0]
        allowed = task.start.replicas.clip(self._lower, self._upper)
        same = (allowed == task.start.replicas).all()
        self._best = task.start if same else replace(task.start, replicas=allowed, cost=np.inf)
        self._cuts = list(task.cuts)
        self._others: list[tuple[Ints, float]] = []
        self._programs = 0

    def result(self) -> SubproblemResult:
        return SubproblemResult(self._best, self._programs, self._cuts[-_CUTS_KEPT:], self._others)

    def improve(self) -> None:
        task, now = self._task, self._best
        if task.rebalance:
            now = self._rebalanced(now)
        spacings, repairs = list(_SPACINGS), _REPAIRS
        moving = True
        while spacings:
            began = self._budget.seconds
            allocation = Allocation(self._model, now, task.price, spacings.pop(0))
            value = self._solve(allocation, now.replicas, now.replicas)
            if value == np.inf:
                return
            now = _taken(allocation, now.replicas)
            self._offer(now)
            if self._best.priced(task.price) <= task.good_enough:
                return
            if moving or (repairs and self._overflows(now)):
                if moving and began < np.inf:
                    # Leave time to draw the program once more, around wherever the moves end.
                    self._budget.reserve(began - self._budget.seconds)
                repairs -= not moving
                moving = False
                moved, value = self._moved(allocation, now, value)
                if value > task.to_beat + _FINISH_GAIN * abs(value):
                    return
                if moved is not now:
                    now, spacings = moved, spacings or [_SPACINGS[-1]]
                    continue
            if self._budget.spent:
                return

    def survey(self, contested: Bools, window: float) -> None:
        start, price = self._best, self._task.price
        allocation = Allocation(self._model, start, price, _SPACINGS[0])
        base = self._solve(allocation, start.replicas, start.replicas)
        if base == np.inf:
            return
        frontier = self._frontier(allocation, start.replicas)
        cheapest = {start.replicas[contested].tobytes(): base}
        while not self._budget.spent:
            proposal = frontier.propose(base + window, self._task.visits)
            if proposal is None:
                return
            counts, bound = proposal
            use = counts[contested].tobytes()
            to_beat = cheapest.get(use, base + window)
            if bound >= to_beat - _WORTHWHILE:
                continue
            if (value := self._try(allocation, frontier, counts, to_beat)) < to_beat:
                cheapest[use] = value
                rent = float(price @ (counts - start.replicas))
                self._others.append((counts, start.cost + value - base - rent))

    def _moved(
        self, allocation: Allocation, now: ContentPlan, value: float
    ) -> tuple[ContentPlan, float]:
        """Move one or two replicas at a time. Overflow is worth going over the budget for."""
        frontier, overdraft = None, _OVERDRAFT
        while value > self._task.good_enough:
            if self._budget.spent:
                if not (overdraft and self._overflows(now)):
                    break
                overdraft -= 1
            frontier = frontier or self._frontier(allocation, now.replicas)
            proposal = frontier.propose(value - _WORTHWHILE, self._task.visits)
            if proposal is None:
                break
            counts, _ = proposal
            if (tried := self._try(allocation, frontier, counts, value)) < value - _WORTHWHILE:
                now, value = _taken(allocation, counts), tried
                frontier.restart(counts)
        return now, value

    def _rebalanced(self, now: ContentPlan) -> ContentPlan:
        """Let the open sites' counts take any value, then round them, the clearest first."""
        is_open = now.replicas > 0
        lower, upper = np.maximum(self._lower, is_open), self._upper * is_open
        for _ in range(_REDRAWS):
            allocation = Allocation(self._model, now, self._task.price, _SPACINGS[0])
            if self._solve(allocation, lower, upper) == np.inf:
                return now
            drawn, now = now.replicas, _taken(allocation, _rounded_up(allocation.counts()))
            # The program is only accurate near the counts that it was drawn around.
            if (np.abs(now.replicas - drawn) <= 1 + drawn / 4).all():
                break
        while not self._budget.spent:
            counts = allocation.counts()
            whole = np.rint(counts).astype(np.int64)
            off = np.abs(counts - whole)
            loose = np.flatnonzero(off > SLACK)
            if loose.size <= 1:
                break
            fixed = loose[off[loose].argsort(kind="stable")[: (loose.size + 1) // 2]]
            lower[fixed] = upper[fixed] = whole[fixed]
            if self._solve(allocation, lower, upper) == np.inf:
                break
            rounded = _taken(allocation, _rounded_up(allocation.counts()))
            if self._overflows(rounded) and not self._overflows(now):
                break
            now = rounded
        return now

    def _frontier(self, allocation: Allocation, counts: Ints) -> Frontier:
        frontier = Frontier(counts, self._lower, self._upper)
        self._cuts.append(allocation.rewards())
        frontier.add(allocation.cuts(np.array(self._cuts[-_CUTS_KEPT:]), frontier.levels))
        return frontier

    def _try(
        self, allocation: Allocation, frontier: Frontier, counts: Ints, to_beat: float
    ) -> float:
        value = self._solve(allocation, counts, counts, to_beat + _OVERSHOOT)
        self._cuts.append(allocation.rewards())
        frontier.add(allocation.cuts(self._cuts[-1][None], frontier.levels))
        return value

    def _solve(
        self, allocation: Allocation, lower: Ints, upper: Ints, cutoff: float = np.inf
    ) -> float:
        self._programs += 1
        self._budget.spend(1)
        return allocation.solve(lower, upper, cutoff)

    def _overflows(self, placement: ContentPlan) -> bool:
        return bool((placement.share.sum(axis=1) < self._model.servable[0] - DUST).any())

    def _offer(self, placement: ContentPlan) -> None:
        cost = self._model.cost(0, placement.replicas, placement.share)
        offered = replace(placement, cost=cost)
        if offered.priced(self._task.price) < self._best.priced(self._task.price):
            self._best = offered


def _rounded_up(counts: Floats) -> Ints:
    whole: Ints = np.ceil(counts - SLACK).astype(np.int64)
    return whole


def _taken(allocation: Allocation, counts: Ints) -> ContentPlan:
    return ContentPlan(counts, allocation.share(), allocation.worth())
