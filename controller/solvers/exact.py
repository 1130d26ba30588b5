"""`--method exact`: branch and cut over the whole problem, for small networks.

One linear program holds every content. It relaxes each cone from outside with tangent cuts, so its
value is a bound, and the cuts hold throughout the tree. The cone ‖σ∘α‖ ≤ s is written as
Σᵢ tᵢ ≤ s with (σᵢαᵢ)² ≤ tᵢ·s: cuts on those small cones combine, so far fewer are needed.
"""

import heapq
import itertools
import logging

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.highs import LinearProgram
from controller.control.placement.problem import Outcome
from controller.solvers.budget import Budget
from controller.solvers.decomposition.content_lp import ContentPlan
from controller.solvers.incumbent import Incumbent
from controller.solvers.scaled import Model

log = logging.getLogger(__name__)

_WHOLE = 1e-6
_TIGHT, _LOOSE = 2e-6, 1e-3
"""Overload, in replicas, that needs no cut: at whole counts, and at counts yet to be branched."""
_CUT_ROUNDS = 200
_PURGE_EVERY = 20
_SCALE = 10.0
"""Of a cut, so that the errors that HiGHS tolerates in many of them add up to under `_TIGHT`."""


def branch_and_cut(best: Incumbent, gap: float, budget: Budget) -> Outcome:
    try:
        return "optimal" if best.within(gap) else _explore(best, gap, budget)
    except ArithmeticError as error:
        log.warning("branch and cut stopped early: %s", error)
        return "interrupted"


def _explore(best: Incumbent, gap: float, budget: Budget) -> Outcome:
    """Takes the node with the least bound next, so that bound holds for the whole tree."""
    model = best.model
    program = _OuterProgram(model)
    gains = _PseudoCosts(model.held.shape)
    order = itertools.count()
    nodes = [(0.0, next(order), model.at_least, model.at_most, (0, 0, 0.0))]
    closed = np.inf
    """The least bound of the nodes that are done with."""
    for visited in itertools.count(1):
        best.prove(min(nodes[0][0] if nodes else np.inf, closed, best.value))
        if best.within(gap):
            return "optimal"
        if not nodes:
            break
        if budget.spent:
            return budget.outcome()
        parent, _, lower, upper, branch = heapq.heappop(nodes)
        if visited % _PURGE_EVERY == 0:
            program.purge()
        cutoff = best.value * (1 - gap / 2)
        value = max(parent, program.solve(lower, upper, cutoff, budget))
        gains.note(*branch, min(value, cutoff) - parent)
        if value >= cutoff:
            closed = min(closed, cutoff)
            continue
        counts = program.counts
        if _is_whole(counts):
            best.offer(program.placements())
            closed = min(closed, value)
            continue
        cell = gains.choose(counts)
        count = counts.flat[cell]
        fewer, more = upper.copy(), lower.copy()
        fewer.flat[cell], more.flat[cell] = np.floor(count), np.ceil(count)
        heapq.heappush(nodes, (value, next(order), lower, fewer, (0, cell, count % 1)))
        heapq.heappush(nodes, (value, next(order), more, upper, (1, cell, 1 - count % 1)))
    return "converged"


def _is_whole(counts: Floats) -> bool:
    return bool(np.abs(counts - np.rint(counts)).max() <= _WHOLE)


class _PseudoCosts:
    """How far the bound has risen, for each replica moved, in branching down or up on a cell."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._total = np.full((2, int(np.prod(shape))), 0.1)
        self._times = np.full_like(self._total, 0.1)

    def note(self, direction: int, cell: int, moved: float, gain: float) -> None:
        if moved > 0.01 and np.isfinite(gain):
            self._total[direction, cell] += gain / moved
            self._times[direction, cell] += 1

    def choose(self, counts: Floats) -> int:
        part = counts.ravel() % 1
        down, up = self._total / self._times * (part, 1 - part)
        fractional = np.minimum(part, 1 - part) > _WHOLE
        return int(np.where(fractional, (down + 1e-6) * (up + 1e-6), -1).argmax())


class _OuterProgram:
    def __init__(self, model: Model) -> None:
        self._model = model
        contents, _, nodes = model.mean.shape
        sites = model.slots.size
        site, node = model.arcs
        self._program = program = LinearProgram()
        self._share = share = program.add_columns(model.travel, 0, 1)
        origin = program.add_columns(model.origin_cost, 0, 1)
        self._count = count = program.add_columns(np.tile(model.maintain, (contents, 1)), 0, np.inf)
        added, removed = (
            program.add_columns(np.full(count.shape, cost), 0, np.inf)
            for cost in (model.add, model.remove)
        )
        content = np.arange(contents)[:, None]
        cell, arc = np.arange(count.size), np.arange(share.size)
        ones, held = np.ones(origin.size), model.held.ravel().astype(np.float64)
        program.add_rows(
            ones,
            ones,
            ((content * nodes + node).ravel(), share.ravel(), 1),
            (np.arange(origin.size), origin.ravel(), 1),
        )
        program.add_rows(
            held,
            held,
            (cell, count.ravel(), 1),
            (cell, added.ravel(), -1),
            (cell, removed.ravel(), 1),
        )
        program.add_rows(-np.inf, model.slots.astype(np.float64), (cell % sites, count.ravel(), 1))
        program.add_rows(
            -np.inf, np.zeros(arc.size), (arc, share.ravel(), 1), (arc, count[:, site].ravel(), -1)
        )
        self._ends = site.searchsorted(np.arange(sites + 1))
        self._cones: dict[tuple[int, int, int], tuple[Ints, Ints]] = {}
        """By content, step and site: the columns of s and of each t. Made when first overloaded."""
        self._is_cut = np.zeros(program.rows, bool)
        self._values = np.zeros(0)
        self.counts = np.zeros(count.shape)

    def solve(self, lower: Ints, upper: Ints, cutoff: float, budget: Budget) -> float:
        self._program.set_bounds(self._count, lower, upper)
        value = 0.0
        for _ in range(_CUT_ROUNDS):
            budget.spend(1)
            status = self._program.solve(cutoff)
            if status == "infeasible":
                return np.inf
            if status == "unfinished":
                raise ArithmeticError("HiGHS could not solve a relaxation")
            value, self._values = self._program.objective(), self._program.values()
            self.counts = self._values[self._count]
            if budget.spent or not self._cut(_TIGHT if _is_whole(self.counts) else _LOOSE):
                break
        return value

    def placements(self) -> list[ContentPlan]:
        counts = np.rint(self.counts).astype(np.int64)
        return list(map(ContentPlan, counts, self._shares(), np.zeros(counts.shape)))

    def purge(self) -> None:
        """Drop the cuts that are slack. Any that is needed again is found again."""
        slack = self._is_cut & (self._program.row_values() < -1e-6)
        self._program.delete_rows(np.flatnonzero(slack))
        self._is_cut = self._is_cut[~slack]

    def _shares(self) -> Floats:
        site, node = self._model.arcs
        share = np.zeros((len(self._share), *self._model.distance.shape))
        share[:, node, site] = self._values[self._share]
        return share

    def _cut(self, tolerance: float) -> bool:
        """Add tangents at each cell's worst step, if it is overloaded. False if none is."""
        model, share = self._model, self._shares()
        margin = np.sqrt(model.variance @ share**2)
        excess = model.mean @ share + margin - self.counts[:, None]
        worst = excess.argmax(axis=1)
        tangents = []
        for content, site in np.argwhere(excess.max(axis=1) > tolerance).tolist():
            step = int(worst[content, site])
            arcs = slice(self._ends[site], self._ends[site + 1])
            nodes, shares = model.arcs[1][arcs], self._share[content, arcs]
            total, terms = self._cone(content, step, site, shares, model.mean[content, step, nodes])
            deviation = np.sqrt(model.variance[content, step, nodes])
            slope = deviation * self._values[shares] / max(margin[content, step, site], 1e-12)
            used = slope > 1e-4
            tangents.append(
                (shares[used], terms[used], total.repeat(used.sum()), deviation[used], slope[used])
            )
        if not tangents:
            return False
        # t ≥ (σα)²/s has the tangent t ≥ 2·slope·σα − slope²·s.
        shares, terms, total, deviation, slope = map(np.concatenate, zip(*tangents, strict=True))
        row = np.arange(slope.size)
        self._is_cut = np.append(
            self._is_cut, np.zeros(self._program.rows - self._is_cut.size, bool)
        )
        if row.size:
            self._program.add_rows(
                -np.inf,
                np.zeros(row.size),
                (row, shares, _SCALE * 2 * slope * deviation),
                (row, total, -_SCALE * slope**2),
                (row, terms, -_SCALE),
            )
        self._is_cut = np.append(self._is_cut, np.ones(row.size, bool))
        return True

    def _cone(
        self, content: int, step: int, site: int, shares: Ints, mean: Floats
    ) -> tuple[Ints, Ints]:
        if (content, step, site) not in self._cones:
            total = self._program.add_columns(np.zeros(1), 0, np.inf)
            terms = self._program.add_columns(np.zeros(shares.size), 0, np.inf)
            first, second = np.zeros_like(shares), np.ones_like(shares)
            self._program.add_rows(
                -np.inf,
                np.zeros(2),
                (first, shares, mean),
                (np.arange(2), total.repeat(2), (1, -1)),
                (first[:1], self._count[content, site : site + 1], -1),
                (second, terms, 1),
            )
            self._cones[content, step, site] = total, terms
        return self._cones[content, step, site]
