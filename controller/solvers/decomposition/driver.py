"""The default method: price the limits, place each content on its own, then make them fit.

A round rounds the relaxation to whole replicas, improves each content from there as if slots and
bandwidth could be bought at their prices, and lets the largest contents absorb whatever is then
over or under a site's limit. The first round is brief, so that there is a good plan early. Each
later one takes longer, rounds differently, and keeps each content's best.
"""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from controller.base.arrays import Floats
from controller.control.placement.problem import Outcome
from controller.solvers.budget import Budget
from controller.solvers.decomposition.contents import Contents
from controller.solvers.decomposition.executor import SubproblemRunner
from controller.solvers.decomposition.master import MasterProblem
from controller.solvers.decomposition.relaxation import Map, Relaxation
from controller.solvers.decomposition.subproblem import ContentPlan, SubproblemResult, Task
from controller.solvers.decomposition.warm_start import WarmStart
from controller.solvers.incumbent import Incumbent

_STEPS = (32, 96, 192, 256)
_DIVE_STEPS = (32, 48, 96, 128)
_MOVES = (0, 8, 30, 80, 160, 320)
"""For each round; the last stands for all that follow."""
_FITTING_MOVES = 60
_FIRST_SHAKE, _FIRST_TRADE = 2, 4
"""The rounds from which those stages are worth their time."""
_CHEAP = 1_000_000
"""Moves times (node, site, content) in reach that take too little time to be worth rationing."""
_ONE_ROUND = 80
"""So little work goes furthest in a single round."""
_SETTLED = 5e-5
"""A rise in the bound, over a round, that is not worth waiting for more of."""
_PATIENCE = 5
"""Rounds in a row that may bring nothing; more, if it took more to get this far."""
_PROGRESS = 1e-5
"""The share of the cost that counts as something."""
_DRIFT = 0.03
"""The share of a content's last replicas that may be misplaced, and still be the better start."""
_WINDOW = 0.4
"""In replicas: the most extra cost that a content quotes for."""
_WORTH_THREADS = 100
"""Pairs in reach. With fewer, a search spends more of its time in Python than in kernels."""


def decompose(
    best: Incumbent, gap: float, budget: Budget, runner: SubproblemRunner, warm: WarmStart | None
) -> tuple[Outcome, WarmStart | None]:
    if not budget.seconds:
        return budget.outcome(), warm
    if runner.threads == 1 or best.model.pairs.node.size < _WORTH_THREADS:
        return _Decomposition(best, gap, budget, runner, map, warm).run()
    with ThreadPoolExecutor(runner.threads) as threads:
        return _Decomposition(best, gap, budget, runner, threads.map, warm).run()


def _for_round(amounts: tuple[int, ...], number: int) -> int:
    return amounts[min(number, len(amounts) - 1)]


class _Decomposition:
    def __init__(
        self,
        best: Incumbent,
        gap: float,
        budget: Budget,
        runner: SubproblemRunner,
        spread: Map,
        warm: WarmStart | None,
    ) -> None:
        self._best, self._gap, self._budget = best, gap, budget
        self._runner, self._spread = runner, spread
        self._model = model = best.model
        self._last = warm.placements if warm else ()
        self._relaxation = Relaxation(model, warm.duals if warm else None, spread, runner.threads)
        self._contents = Contents(model, self._relaxation)
        self._placed: dict[int, ContentPlan] = {}
        """Each content's best at the prices. Together they may break a site's limit."""
        self._fitting: list[ContentPlan] = []
        """The best that fit together."""
        self._bounds: Floats = np.zeros(0)
        self._bound, self._settled = -np.inf, False
        self._master = MasterProblem(model.contents, model.slots)
        self._started: set[tuple[int, bytes]] = set()
        self._ending = 0.0
        """The longest that it has taken to fit and hand over a plan."""
        self._late = False
        """No more than that much time is left."""

    def run(self) -> tuple[Outcome, WarmStart]:
        outcome, model = self._rounds(), self._model
        duals = self._relaxation.duals()
        return outcome, WarmStart(model.problem.names, model.pairs, self._fitting, duals)

    def _rounds(self) -> Outcome:
        best, budget = self._best, self._budget
        idle, single = 0, budget.work < _ONE_ROUND
        for number in itertools.count(single and not self._last):
            cheap = _ONE_ROUND if single else min(_CHEAP // (self._model.arcs + 1), _ONE_ROUND)
            before, moves = best.value, max(_for_round(_MOVES, number), cheap)
            for stage in (self._relax, self._start_afresh, self._search_on, self._trade):
                stage(number, moves)
                if best.within(self._gap):
                    return "optimal"
                if self._late or not budget.seconds or (budget.work < 1 and self._placed):
                    return budget.outcome()
            if single:
                return "work_limit"
            idle = 0 if best.value < before * (1 - _PROGRESS) else idle + 1
            if idle >= max(_PATIENCE, number + 1 - idle):
                break
        return "converged"

    def _relax(self, number: int, _: int) -> None:
        if self._settled:
            return
        relaxation = self._relaxation
        relaxation.iterate(_for_round(_STEPS, number), self._budget.part(0.3))
        self._bounds = relaxation.bounds()
        before, self._bound = self._bound, float(self._bounds.sum()) - relaxation.rent
        self._best.prove(self._bound)
        rose = abs(self._bound - before) > _SETTLED * abs(self._bound)
        self._settled = not rose and not relaxation.joint.paid

    def _start_afresh(self, number: int, moves: int) -> None:
        """From the last solve's plan if the relaxation is still near it, else from a rounding."""
        source, starts = self._relaxation, {}
        if self._last and not number:
            last = np.array([placement.replicas for placement in self._last])
            astray = np.maximum(np.abs(last - source.replicas) - 1, 0).sum(axis=1)
            for content in np.flatnonzero(astray < 0.5 + _DRIFT * last.sum(axis=1)).tolist():
                old = self._last[content]
                starts[content] = ContentPlan(old.replicas, old.pair, old.share, old.worth)
        if wanting := [content for content in self._unfinished() if content not in starts]:
            steps, budget = _for_round(_DIVE_STEPS, number), self._budget.part(0.3)
            dive = source.rounded(steps, budget, max(number - 3, 0))
            for content in wanting:
                sketch = dive.sketch(content)
                if (key := (content, sketch.replicas.tobytes())) not in self._started:
                    self._started.add(key)
                    starts[content] = sketch
        self._place({c: self._contents.task(c, start, moves) for c, start in starts.items()}, moves)

    def _search_on(self, number: int, moves: int) -> None:
        if number < _FIRST_SHAKE:
            return
        tasks = {c: self._contents.task(c, self._placed[c], moves) for c in self._unfinished()}
        self._place({c: replace(task, seed=number) for c, task in tasks.items()}, moves)

    def _unfinished(self) -> list[int]:
        """The contents that have more to gain than the gap allows, those with most first."""
        if not self._placed:
            return list(range(self._model.contents))
        priced = np.array([self._contents.priced(*each) for each in sorted(self._placed.items())])
        excess = priced - self._enough()
        order: list[int] = np.argsort(-excess, kind="stable")[: (excess > 0).sum()].tolist()
        return order

    def _enough(self) -> Floats:
        """[content]: a priced cost that is within the gap, which leaves out the rent."""
        rent = self._relaxation.replicas @ self._relaxation.prices.slot
        return self._bounds + 0.7 * self._gap * np.maximum(self._bounds - rent, 0)

    def _place(self, tasks: dict[int, Task], moves: int) -> None:
        enough, placed, priced = self._enough(), self._placed, self._contents.priced
        tasks = {c: replace(task, good_enough=enough[c]) for c, task in tasks.items()}
        changed = False
        for content, result in self._run(tasks).items():
            new = result.placement
            if content not in placed or priced(content, new) < priced(content, placed[content]):
                placed[content], changed = new, True
        if changed and len(placed) == self._model.contents:
            self._settle([placed[content] for content in range(len(placed))], moves)

    def _run(self, tasks: dict[int, Task]) -> dict[int, SubproblemResult]:
        budget = self._budget.part(1)
        budget.reserve(1.2 * self._ending)
        limited = [replace(task, work=min(task.work, budget.work)) for task in tasks.values()]
        answers = self._runner.run(limited, budget, self._spread, urgent=not self._placed)
        results = {c: result for c, result in zip(tasks, answers, strict=True) if result}
        budget.spend(sum(result.work for result in results.values()) / self._model.contents)
        self._late |= not budget.seconds
        return results

    def _settle(self, placements: list[ContentPlan], moves: int) -> None:
        began, contents, moves = time.monotonic(), self._contents, min(moves, _FITTING_MOVES)
        placements = contents.fitted(placements, moves, self._budget)
        placements = contents.rerouted(placements, self._budget)
        fits = contents.fit(placements)
        to_beat, secure = _total(self._fitting) if self._fitting else np.inf, False
        if fits and _total(placements) < to_beat:
            placements, secure = contents.secured(placements, moves, self._budget)
        if not self._fitting or (fits and _total(placements) < to_beat):
            self._fitting = placements if fits else self._fitting
            sound = secure and not any(each.overflow or each.shortfall for each in placements)
            replicas = np.array([placement.replicas for placement in placements])
            if sound or self._budget.seconds or not self._best.exists:
                self._best.offer(replicas, contents.shares(placements), sound=sound)
        self._ending = max(self._ending, time.monotonic() - began)

    def _trade(self, number: int, moves: int) -> None:
        """Ask each content what other uses of the full sites would cost it, and take the best."""
        master, contents, budget = self._master, self._contents, self._budget
        price = self._relaxation.prices.slot
        placed = [placement for _, placement in sorted(self._placed.items())]
        if number < _FIRST_TRADE or not self._fitting:
            return
        contested = np.maximum(contents.slots_over(placed), contents.slots_over(self._fitting)) >= 0
        ideal = sum(map(contents.priced, itertools.count(), placed)) - self._relaxation.rent
        loss = _total(self._fitting) - ideal
        if not contested.any() or loss <= _PROGRESS * self._best.value:
            return
        starts = self._fitting if number % 2 or self._best.overflows else placed
        window = loss if self._best.overflows else min(loss, _WINDOW)
        tasks = {
            c: replace(contents.task(c, replace(start, tried=None), moves), window=window)
            for c, start in enumerate(starts)
        }
        for content, result in self._run(tasks).items():
            master.note(content, result.placement)
            for counts, cost in result.others:
                master.estimate(content, counts, cost)
        for each in (*enumerate(placed), *enumerate(self._fitting)):
            master.note(*each)

        for _ in range(3):
            to_beat = _total(self._fitting) * (1 - _PROGRESS)
            chosen = None if budget.spent else master.solve(price, to_beat, budget.seconds / 4)
            if chosen is None:
                return
            tasks = {
                content: contents.pinned(content, self._fitting[content], counts)
                for content, counts in enumerate(chosen)
                if not master.made(content, counts)
            }
            for content, result in self._run(tasks).items():
                master.note(content, result.placement)
            made = [found for each in enumerate(chosen) if (found := master.made(*each))]
            if len(made) == len(chosen):
                self._settle(made, moves)


def _total(placements: list[ContentPlan]) -> float:
    return sum(placement.cost for placement in placements)
