"""The default method: price the slots, place each content on its own, then make them fit.

A round rounds the relaxation to whole replicas, improves each content from there as if slots
could be bought at their prices, and lets the largest contents absorb whatever is then over or
under a site's limit. Each later round rounds differently, and keeps each content's best.
"""

import itertools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.control.placement.problem import Outcome
from controller.solvers.budget import Budget
from controller.solvers.decomposition.content_lp import ContentPlan
from controller.solvers.decomposition.executor import Job, SubproblemRunner
from controller.solvers.decomposition.master import MasterProblem
from controller.solvers.decomposition.relaxation import Map, Relaxation
from controller.solvers.decomposition.subproblem import SubproblemResult, Task, improve, survey
from controller.solvers.decomposition.warm_start import WarmStart
from controller.solvers.incumbent import Incumbent
from controller.solvers.scaled import DUST

_STEPS_PER_LOOK, _LOOKS, _DIVE_STEPS = 48, 20, 120
_SETTLED = 2e-4
"""A rise in the bound, between looks, that is not worth waiting for more of."""
_PATIENCE = 3
"""Rounds in a row that may bring nothing; more, if it took more to get this far."""
_PROGRESS = 1e-5
"""The share of the cost that counts as something."""
_VISITS = 30
_DRIFT = 0.1
"""The share of a content's last replicas that may be misplaced, and still be the better start."""
_SURVEY_WORK, _SURVEY_VISITS = 12, 4
_WINDOW = 0.7
"""In replicas: the most extra cost that a content quotes for."""
_MANY = 8
"""Replicas at one site, beyond which moving them one at a time is too slow."""


def decompose(
    best: Incumbent, gap: float, budget: Budget, runner: SubproblemRunner, warm: WarmStart | None
) -> tuple[Outcome, WarmStart | None]:
    if not budget.seconds:
        return budget.outcome(), warm
    with ThreadPoolExecutor(runner.threads) as threads:
        spread: Map = threads.map if runner.threads > 1 else map
        relaxation = Relaxation(best.model, warm.duals if warm else None, spread)
        rounds = _Decomposition(best, gap, budget, runner, relaxation, warm)
        outcome = rounds.run()
    return outcome, WarmStart.of(best.problem, best.plan(), relaxation.duals(), rounds.cuts)


class _Decomposition:
    def __init__(
        self,
        best: Incumbent,
        gap: float,
        budget: Budget,
        runner: SubproblemRunner,
        relaxation: Relaxation,
        warm: WarmStart | None,
    ) -> None:
        self._best, self._gap, self._budget, self._runner = best, gap, budget, runner
        self._relaxation, self._warm = relaxation, warm
        self._model = model = best.model
        self._parts = [model.part(slice(c, c + 1)) for c in range(len(model.held))]
        self._placed: list[ContentPlan] = []
        """Each content's best at the prices. Together they may break a site's limit."""
        self._fitting: list[ContentPlan] = []
        """The best that fit together."""
        self._bound = -np.inf
        self.cuts: list[Sequence[Floats]] = list(warm.cuts) if warm else [()] * len(self._parts)
        self._master = MasterProblem(len(self._parts), model.slots)
        self._tried: list[set[object]] = [set() for _ in self._parts]

    def run(self) -> Outcome:
        best, budget = self._best, self._budget
        idle = 0
        for number in itertools.count():
            before = best.value
            bounds = self._relax()
            if not best.within(self._gap):
                self._place(self._sketches(number), bounds)
                self._settle(self._fitted(self._placed))
            if not best.within(self._gap):
                self._trade(number)
            if best.within(self._gap):
                return "optimal"
            if budget.spent or budget.work < 1:
                return budget.outcome()
            idle = 0 if best.value < before * (1 - _PROGRESS) else idle + 1
            if idle >= max(_PATIENCE, number + 1 - idle):
                break
        return "converged"

    def _relax(self) -> Floats:
        """Raise the bound until it settles. Returns each content's part of it."""
        relaxation, budget = self._relaxation, self._budget.part(0.15)
        for _ in range(_LOOKS):
            relaxation.iterate(_STEPS_PER_LOOK, budget)
            bounds = relaxation.bounds()
            bound = float(bounds.sum() - relaxation.price @ self._model.slots)
            self._best.prove(bound)
            before, self._bound = self._bound, bound
            if budget.spent or abs(bound - before) <= _SETTLED * abs(bound):
                break
        return bounds

    def _sketches(self, number: int) -> list[ContentPlan]:
        """Where each content's search starts: the last plan, if the relaxation is still near it."""
        source, kept = self._relaxation, {}
        if self._warm and not number:
            last, shares, worth = self._warm.replicas.T, self._warm.share(), source.worth()
            astray = (np.abs(last - source.replicas()) - 1).clip(min=0).sum(axis=1)
            for c in np.flatnonzero(astray < 0.5 + _DRIFT * last.sum(axis=1)).tolist():
                kept[c] = ContentPlan(last[c], shares[:, :, c].copy(), worth[c])
        if len(kept) == len(self._parts):
            return list(kept.values())
        dive = source.rounded(_DIVE_STEPS, self._budget.part(0.15), number)
        counts = np.rint(dive.replicas()).astype(np.int64)
        fresh = map(ContentPlan, counts, dive.shares(), dive.worth())
        return [kept.get(content, sketch) for content, sketch in enumerate(fresh)]

    def _place(self, sketches: list[ContentPlan], bounds: Floats) -> None:
        price, budget = self._relaxation.price, self._budget.part(0.93)
        self._placed = self._placed or sketches
        # The gap is of the true cost, so the rent on the slots is left out of its sharing.
        rent = self._relaxation.replicas() @ price
        enough = bounds + 0.8 * self._gap * (bounds - rent).clip(min=0)
        tasks = {}
        # If time runs out, the contents left are those that have least to gain.
        counts = np.array([placed.replicas for placed in self._placed])
        surplus = (counts - self._relaxation.replicas()).sum(axis=1)
        for content in np.argsort(-np.abs(surplus), kind="stable").tolist():
            sketch, placed = sketches[content], self._placed[content]
            task = Task(self._parts[content], sketch, price, enough[content], placed.priced(price))
            if task.to_beat <= task.good_enough:
                continue
            if self._is_new(content, sketch.replicas, "start"):
                task = replace(task, rebalance=sketch.replicas.max() > _MANY)
            elif self._is_new(content, placed.replicas, "walk"):
                task = replace(task, start=placed, visits=_VISITS)
            else:
                continue
            tasks[content] = task
        for content, result in self._run(improve, tasks, budget).items():
            if result.placement.priced(price) <= tasks[content].to_beat:
                self._placed[content] = result.placement

    def _run(self, job: Job, tasks: dict[int, Task], budget: Budget) -> dict[int, SubproblemResult]:
        limited = [
            replace(task, cuts=self.cuts[content], work=min(task.work, budget.work))
            for content, task in tasks.items()
        ]
        answers = zip(tasks, self._runner.run(job, limited, budget), strict=True)
        results = {content: result for content, result in answers if result}
        for content, result in results.items():
            self.cuts[content] = result.cuts
            budget.spend(result.work / len(self._parts))
        return results

    def _settle(self, placements: list[ContentPlan]) -> None:
        for content, placement in (*enumerate(placements), *enumerate(self._placed)):
            self._master.note(content, placement)
        to_beat = _total(self._fitting) if self._fitting else np.inf
        fits = (_usage(placements) <= self._model.slots).all()
        # Until there has been time to place every content, each attempt is worth repairing.
        if to_beat == np.inf or (fits and _total(placements) < to_beat):
            self._fitting = placements
            self._best.offer(placements)

    def _trade(self, number: int) -> None:
        """Ask each content what other uses of the full sites would cost it, and take the best."""
        master, price, budget = self._master, self._relaxation.price, self._budget
        slots = self._model.slots
        rent = float(price @ (_usage(self._placed) - slots))
        loss = _total(self._fitting) - _total(self._placed) - rent
        if budget.spent or not _PROGRESS * self._best.value < loss < np.inf:
            return
        contested = np.maximum(_usage(self._placed), _usage(self._fitting)) >= slots
        starts = self._fitting if number % 2 or self._best.overflows else self._placed
        tasks = {
            content: Task(
                self._parts[content], start, price, visits=_SURVEY_VISITS, work=_SURVEY_WORK
            )
            for content, start in enumerate(starts)
            if self._is_new(content, start.replicas, "survey")
        }
        window = loss if self._best.overflows else min(loss, _WINDOW)
        job = partial(survey, contested=contested, window=window)
        for content, result in self._run(job, tasks, budget.part(0.6)).items():
            for counts, cost in result.others:
                master.estimate(content, counts, cost)

        for _ in range(3):
            to_beat = _total(self._fitting) * (1 - _PROGRESS)
            chosen = None if budget.spent else master.solve(price, to_beat, budget.seconds / 4)
            if chosen is None:
                return
            tasks = {
                content: Task(
                    replace(self._parts[content], at_least=counts[None], at_most=counts[None]),
                    self._fitting[content],
                    price,
                )
                for content, counts in enumerate(chosen)
                if not master.made(content, counts)
            }
            for content, result in self._run(improve, tasks, budget).items():
                master.note(content, result.placement)
            made = [found for each in enumerate(chosen) if (found := master.made(*each))]
            if len(made) == len(chosen):
                self._settle(made)

    def _is_new(self, content: int, counts: Ints, use: str) -> bool:
        key, tried = (use, counts.tobytes()), self._tried[content]
        new = key not in tried
        tried.add(key)
        return new

    def _fitted(self, placed: list[ContentPlan]) -> list[ContentPlan]:
        """Largest first, contents give up slots that are over a limit and take priced ones left.

        A large content has nodes to spare at the edge of every site, so a slot more or less
        costs it little more than the price.
        """
        model, placed = self._model, list(placed)
        counts = np.array([placement.replicas for placement in placed])
        order = np.argsort(-counts.sum(axis=1), kind="stable").tolist()
        for portion, may_overflow in ((0.25, False), (1.0, False), (1.0, True)):
            for rank, content in enumerate(order):
                over = counts.sum(axis=0) - model.slots
                unused = rank < 2 and portion < 1 and (over * self._relaxation.price < 0).any()
                if not self._budget.seconds or not (unused or (over > 0).any()):
                    return placed
                part, old = self._parts[content], placed[content]
                spare = np.ceil(portion * (old.replicas - part.at_least[0])).astype(np.int64)
                limit = np.minimum(old.replicas - np.minimum(over, spare), part.at_most[0])
                if not unused and (limit >= old.replicas).all():
                    continue
                task = Task(
                    replace(part, at_most=limit[None]),
                    old,
                    np.zeros(limit.size),
                    rebalance=old.replicas.max() > _MANY,
                    cuts=self.cuts[content],
                    seconds=self._budget.seconds / 4,
                    work=self._budget.work,
                )
                result = improve(task)
                self._budget.spend(result.work / len(placed))
                new = result.placement
                if may_overflow or new.share.sum() > old.share.sum() - DUST * len(old.share):
                    placed[content], counts[content] = new, new.replicas
        return placed


def _total(placements: list[ContentPlan]) -> float:
    return sum(placement.cost for placement in placements)


def _usage(placements: list[ContentPlan]) -> Ints:
    usage: Ints = np.sum([placement.replicas for placement in placements], axis=0)
    return usage
