"""The contents of one problem: posing a task for one, and making their placements fit together."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.control.placement.flow import graph_of
from controller.control.placement.shares import Shares
from controller.control.placement.survival import topped_up
from controller.solvers.budget import Budget
from controller.solvers.decomposition.cover import Cover, empty_cover
from controller.solvers.decomposition.relaxation import Relaxation
from controller.solvers.decomposition.rerouting import rerouted
from controller.solvers.decomposition.subproblem import Content, ContentPlan, Task, costed, improve
from controller.solvers.scaled import DUST, SLACK, Counts, Load, Model

_NO_GRAPH = graph_of(np.zeros((0, 1), bool), 1)
_NO_ROWS = Cover._make(each[0] for each in empty_cover(1, 0, 1))
_REROUTED_PAIRS = 20_000
"""Over all its contents: about the most that the linear program solves in a second."""
_SECURINGS = 5
_TAKERS = 2
"""So many of the largest contents take up what is left of a limit that has a price."""


class Contents:
    def __init__(self, model: Model, relaxation: Relaxation) -> None:
        self._model, self._relaxation = model, relaxation
        self._each = [self._content(content) for content in range(model.contents)]

    def task(self, content: int, start: ContentPlan, work: float) -> Task:
        """With slots and bandwidth charged at the relaxation's prices."""
        relaxation, cover = self._relaxation, _NO_ROWS
        if self._model.survives[content]:
            cover = Cover._make(each[content].copy() for each in relaxation.cover)
        toll = relaxation.toll * self._model.bits[content]
        return Task(self._each[content], start, self._price(content), toll, cover, work)

    def pinned(self, content: int, start: ContentPlan, counts: Ints) -> Task:
        """Only the shares are to be found."""
        return replace(self.task(content, start, 0), limits=(counts, counts))

    def priced(self, content: int, placement: ContentPlan) -> float:
        toll = self._relaxation.toll * self._model.bits[content]
        return placement.priced(self._price(content), toll)

    def slots_over(self, placements: Sequence[ContentPlan]) -> Ints:
        """[site]"""
        over: Ints = sum(placement.replicas for placement in placements) - self._model.slots
        return over

    def bandwidth_over(self, placements: Sequence[ContentPlan]) -> Floats:
        """[step, site]"""
        model = self._model
        if not model.limits_bandwidth:
            return -model.bandwidth[None]
        carried = np.array([placement.carried for placement in placements])
        over: Floats = np.tensordot(model.bits, carried, 1) - model.bandwidth
        return over

    def fit(self, placements: Sequence[ContentPlan]) -> bool:
        model = self._model
        if self.slots_over(placements).max() > 0:
            return False
        too_busy = (
            model.limits_bandwidth and self.bandwidth_over(placements) > SLACK * model.bandwidth
        )
        return not np.any(too_busy)

    def shares(self, placements: Sequence[ContentPlan]) -> Shares:
        pairs, shape = self._model.pairs, self._model.problem.names.shape
        pair = np.concatenate([placement.pair for placement in placements])
        node, site = pairs.node[pair].astype(np.int64), pairs.site[pair].astype(np.int64)
        content = np.arange(len(placements)).repeat([each.pair.size for each in placements])
        return Shares(
            shape, node, site, content, np.concatenate([each.share for each in placements])
        )

    def fitted(
        self, placed: Sequence[ContentPlan], work: float, budget: Budget
    ) -> list[ContentPlan]:
        """Largest first, contents give up what is over a limit, and take what a price has left.

        A large content has nodes to spare at the edge of every site, so a little more or less of a
        site costs it little more than the price. Survival, and then serving, give way only when
        nothing else will.
        """
        model, prices, placed = self._model, self._relaxation.prices, list(placed)
        if self.fit(placed) and not (prices.slot.any() or prices.toll.any()):
            return placed
        load = model.load.size.sum(axis=1)
        by_slots = np.argsort(-load, kind="stable").tolist()
        by_bits = np.argsort(-load * model.bits**1.5, kind="stable").tolist()
        order = list(dict.fromkeys(np.ravel([by_bits, by_slots], "F").tolist()))
        takers = _TAKERS * (1 + model.limits_bandwidth)
        for portion, sacrifice in ((0.25, 0), (1.0, 0), (1.0, 0), (1.0, 1), (1.0, 2)):
            for content in order:
                slots, bandwidth = self.slots_over(placed), self.bandwidth_over(placed)
                takers -= 1
                takes = takers >= 0 and bool(prices.slot.any() or prices.toll.any())
                if not budget.seconds or (not takes and self.fit(placed)):
                    return placed
                old = placed[content]
                task, gives = self._limited(content, old, slots, bandwidth, portion)
                if not (takes or gives):
                    continue
                new = self._improved(task, work, budget)
                lost = 2 if new.overflow > old.overflow + DUST else new.shortfall > old.shortfall
                if lost <= sacrifice and (gives or new.cost < old.cost):
                    placed[content] = new
        return placed

    def rerouted(self, placed: Sequence[ContentPlan], budget: Budget) -> list[ContentPlan]:
        """If bandwidth may be why some overflow, route those and the busiest contents together."""
        model, placed = self._model, list(placed)
        if not (
            model.limits_bandwidth and any(each.overflow for each in placed) and budget.seconds
        ):
            return placed
        over = self.bandwidth_over(placed)
        if (over < -0.01 * model.bandwidth.clip(max=1e15)).all():
            return placed
        busy = model.bits * model.load.size.sum(axis=1)
        order = np.argsort(
            -busy * [1 + 1e3 * bool(each.overflow) for each in placed], kind="stable"
        )
        count = max(_REROUTED_PAIRS // model.pairs.node.size, 2)
        chosen = {content: placed[content] for content in order[:count].tolist()}
        theirs = sum(model.bits[content] * each.carried for content, each in chosen.items())
        budget.spend(len(chosen) / len(placed))
        with suppress(ArithmeticError):
            shares = rerouted(model, chosen, (theirs - over).clip(min=0), budget.seconds / 2)
            for content, share in shares.items():
                old = placed[content]
                own = self._each[content]
                placed[content] = costed(own, old.replicas, share, old.worth, old.shortfall)
        return placed

    def secured(
        self, placed: Sequence[ContentPlan], work: float, budget: Budget
    ) -> tuple[list[ContentPlan], bool]:
        """Add what survival within bandwidth needs, and let the contents that grew rearrange.

        They keep the rows that are known, and may break others, so this takes a few turns. Also
        returns whether every loss is then survived.
        """
        joint, placed = self._relaxation.joint, list(placed)
        for turn in range(_SECURINGS):
            before = np.array([placement.replicas for placement in placed])
            if not joint.apply or not joint.add_broken(before):
                return placed, True
            more, left = topped_up(self._model.problem, before.T)
            grown = np.flatnonzero((before != more.T).any(axis=1)).tolist()
            for content in grown:
                placed[content] = replace(placed[content], replicas=more[:, content].copy())
            last = left or turn == _SECURINGS - 1 or budget.spent
            for content in grown:
                over = self.slots_over(placed), self.bandwidth_over(placed)
                task, _ = self._limited(content, placed[content], *over, 0.0)
                counts = np.array([placement.replicas for placement in placed])
                task = replace(task, cover=joint.added_to(task.cover, content, counts))
                if last:
                    task = replace(task, limits=(counts[content], counts[content]))
                placed[content] = self._improved(task, work, budget)
            if last:
                break
        return placed, not left

    def _improved(self, task: Task, work: float, budget: Budget) -> ContentPlan:
        result = improve(replace(task, work=min(work, budget.work), seconds=budget.seconds))
        budget.spend(result.work / len(self._each))
        return result.placement

    def _price(self, content: int) -> Floats:
        """[site]. A subsidy stops short of making a replica free, or a search would never end."""
        relaxation, upkeep = self._relaxation, self._model.counts.maintain
        subsidy: Floats = np.minimum(relaxation.joint.subsidy[content], 0.9 * upkeep)
        return relaxation.prices.slot - subsidy

    def _limited(
        self, content: int, old: ContentPlan, slots: Ints, bandwidth: Floats, portion: float
    ) -> tuple[Task, bool]:
        """A task within what the others leave, but which gives up at most a `portion` of its own.

        Also returns whether it has anything to give up.
        """
        model, own = self._model, self._each[content]
        spare = np.ceil(portion * (old.replicas - own.counts.at_least)).astype(np.int64)
        at_most = np.minimum(old.replicas - np.minimum(slots, spare), own.counts.at_most)
        gives = (at_most < old.replicas).any()
        if (bits := model.bits[content]) and old.carried is not None:
            given = np.minimum(bandwidth / bits, portion * old.carried)
            own = replace(own, room=old.carried - given.clip(min=-1e15))
            gives |= (given * bits > SLACK * model.bandwidth / len(self._each)).any()
        task = self.task(content, replace(old, tried=None), 0)
        task = replace(task, content=own, limits=(own.counts.at_least, at_most))
        return replace(task, price=0 * task.price, toll=0 * task.toll), bool(gives)

    def _content(self, content: int) -> Content:
        model = self._model
        load = Load._make(each[content] for each in model.load)
        held, at_least, at_most, maintain, add, remove = model.counts
        counts = Counts(held[content], at_least[content], at_most[content], maintain, add, remove)
        room = np.empty((0, model.slots.size))
        if bits := model.bits[content]:
            most = np.minimum(model.bandwidth / bits, 1e15)
            if (most < np.bincount(model.pairs.site, load.size[model.pairs.node], most.size)).any():
                room = np.tile(most, (len(load.mean), 1))
        if model.survives[content]:
            reserve = model.groups.graph(1), model.reserve[content]
        else:
            reserve = _NO_GRAPH, np.empty(0)
        return Content(model.pairs, load, counts, room, *reserve)
