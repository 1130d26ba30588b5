"""`--method exact`: branch and cut over the whole problem, for small networks.

One linear program holds every content. It relaxes each cone from outside with tangent cuts, so its
value is a bound, and the cuts hold throughout the tree. The cone ‖σ∘α‖ ≤ s is written as
Σᵢ tᵢ ≤ s with (σᵢαᵢ)² ≤ tᵢ·s: cuts on those small cones combine, so far fewer are needed. The rows
of survival are added as they are found to be broken.
"""

import heapq
import itertools
import logging

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.highs import LinearProgram
from controller.control.placement.problem import Outcome
from controller.control.placement.shares import Shares
from controller.control.placement.survival import broken_rows
from controller.solvers.budget import Budget
from controller.solvers.incumbent import Incumbent
from controller.solvers.scaled import SHORTFALL_PRICE, Model

log = logging.getLogger(__name__)

_WHOLE = 1e-6
_TIGHT, _LOOSE = 2e-6, 1e-3
"""Overload, in replicas, that needs no cut: at whole counts, and at counts yet to be branched."""
_CUT_ROUNDS = 200
_PURGE_EVERY, _ROUND_EVERY = 20, 50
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
    program = _OuterProgram(model, must_survive=not (best.overflows or best.falls_short))
    gains = _PseudoCosts(model.counts.held.shape)
    order = itertools.count()
    nodes = [(0.0, next(order), model.counts.at_least, model.counts.at_most, (0, 0, 0.0))]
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
            best.offer(np.rint(counts).astype(np.int64), program.shares)
            closed = min(closed, value)
            continue
        if visited % _ROUND_EVERY == 1:
            best.offer(np.ceil(counts - _LOOSE).astype(np.int64), program.shares)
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
    def __init__(self, model: Model, must_survive: bool) -> None:
        """Without `must_survive`, a shortfall is allowed at its price."""
        self._model, self._must_survive = model, must_survive
        load, limits = model.load, model.counts
        contents, steps, nodes = load.mean.shape
        sites = model.slots.size
        self._node = node = model.pairs.node.astype(np.int64)
        self._site = site = model.pairs.site.astype(np.int64)
        self._program = program = LinearProgram()
        self._share = share = program.add_columns(load.rate[:, node] * model.pairs.length, 0, 1)
        origin = program.add_columns(load.origin_cost, 0, 1)
        self._count = count = program.add_columns(
            np.tile(limits.maintain, (contents, 1)), 0, np.inf
        )
        added, removed = (
            program.add_columns(np.full(count.shape, cost), 0, np.inf)
            for cost in (limits.add, limits.remove)
        )
        content = np.arange(contents)[:, None]
        cell, arc = np.arange(count.size), np.arange(share.size)
        ones, held = np.ones(origin.size), limits.held.ravel().astype(np.float64)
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
        for step in range(steps if model.limits_bandwidth else 0):
            bits = model.bits[:, None] * load.mean[:, step, node]
            entries = np.tile(site, contents), share.ravel(), bits.ravel()
            program.add_rows(-np.inf, model.bandwidth, entries)
        self._shortfalls: dict[tuple[int, int], Ints] = {}
        """By first content of the row and lost site: the column of what is left over."""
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
            tolerance = _TIGHT if _is_whole(self.counts) else _LOOSE
            if budget.spent or not self._cut(tolerance) | self._cover(tolerance):
                break
        return value

    @property
    def shares(self) -> Shares:
        shape = self._model.problem.names.shape
        return Shares.of_pairs(shape, self._node, self._site, self._values[self._share].T)

    def purge(self) -> None:
        """Drop the cuts that are slack. Any that is needed again is found again."""
        self._mark_rows(cut=False)
        slack = self._is_cut & (self._program.row_values() < -1e-6)
        self._program.delete_rows(np.flatnonzero(slack))
        self._is_cut = self._is_cut[~slack]

    def _mark_rows(self, cut: bool) -> None:
        """Note whether the rows added since the last call may be purged."""
        added = self._program.rows - self._is_cut.size
        self._is_cut = np.append(self._is_cut, np.full(added, cut))

    def _cover(self, tolerance: float) -> bool:
        """Add the rows of survival that the counts break. False if there are none."""
        added = False
        for row in broken_rows(self._model.problem, self.counts.T.clip(min=0)):
            content, site = np.nonzero(row.weight.T)
            key = row.part, row.lost
            if key not in self._shortfalls:
                most = 0 if self._must_survive else np.inf
                self._shortfalls[key] = self._program.add_columns(
                    np.array([SHORTFALL_PRICE]), 0, most
                )
            left, weight = self._shortfalls[key], row.weight[site, content]
            allowed = self._values[left].sum() if left < self._values.size else 0.0
            if weight @ self.counts[content, site] + allowed < row.need - tolerance:
                columns = np.append(self._count[content, site], left)
                entries = np.zeros_like(columns), columns, -np.append(weight, 1)
                self._program.add_rows(-np.inf, np.array([-row.need]), entries)
                added = True
        return added

    def _cut(self, tolerance: float) -> bool:
        """Add tangents at each cell's worst step, if it is overloaded. False if none is."""
        model, load = self._model, self._model.load
        share = np.zeros((model.contents, *model.problem.distance.shape))
        share[:, self._node, self._site] = self._values[self._share]
        margin = np.sqrt(load.margin**2 @ share**2)
        excess = load.mean @ share + margin - self.counts[:, None]
        worst = excess.argmax(axis=1)
        tangents = []
        for content, site in np.argwhere(excess.max(axis=1) > tolerance).tolist():
            step, here = int(worst[content, site]), self._site == site
            nodes, shares = self._node[here], self._share[content, here]
            total, terms = self._cone(content, step, site, shares, load.mean[content, step, nodes])
            deviation = load.margin[content, step, nodes]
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
        self._mark_rows(cut=False)
        if row.size:
            self._program.add_rows(
                -np.inf,
                np.zeros(row.size),
                (row, shares, _SCALE * 2 * slope * deviation),
                (row, total, -_SCALE * slope**2),
                (row, terms, -_SCALE),
            )
        self._mark_rows(cut=True)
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
