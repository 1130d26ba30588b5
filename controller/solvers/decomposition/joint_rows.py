"""Survival within bandwidth, as linear rows on the counts of several contents at once.

When a site is lost, its neighbours may have replicas to spare and no bandwidth. Which content then
keeps a reserve further away is a choice between contents, so no content can make it alone.
"""

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.control.placement.survival import broken_rows
from controller.solvers.decomposition.cover import Cover
from controller.solvers.scaled import DUST, SHORTFALL_PRICE, Model

_MOST_ENTRIES = 4_000_000


class JointRows:
    """Each row asks that the sum of its `weight` [content, site] times the counts meet its need."""

    def __init__(self, model: Model) -> None:
        self._model = model
        self.apply = bool(model.bits[model.survives].any())
        self._weight = np.zeros((0, *model.counts.held.shape))
        self._need = self._multiplier = np.zeros(0)
        self.subsidy = np.zeros(model.counts.held.shape)
        """[content, site]: what the rows pay for a replica."""

    @property
    def paid(self) -> float:
        """For all that the rows need."""
        return float(self._multiplier @ self._need)

    def add_broken(self, counts: Floats | Ints) -> bool:
        """`counts` is [content, site]. Returns whether they break any row."""
        broken = list(broken_rows(self._model.problem, counts.T))
        for row in broken:
            weight = row.weight.T
            same = (self._weight == weight).all(axis=(1, 2))
            self._need = np.where(same, np.maximum(self._need, row.need), self._need)
            if weight.any() and not same.any() and self._weight.size < _MOST_ENTRIES:
                self._weight = np.concatenate([self._weight, weight[None]])
                self._need = np.append(self._need, row.need)
                self._multiplier = np.append(self._multiplier, 0.0)
        return bool(broken)

    def reprice(self, counts: Floats) -> None:
        """Raise the multiplier of each row that is short, and lower the others."""
        if not self._need.size:
            return
        short = self._need - np.tensordot(self._weight, counts)
        # A row's step shrinks with how far its counts answer, to it and to the other rows.
        moving = (short > 0) | (self._multiplier > 0)
        answer = np.tensordot(self._weight, np.tensordot(moving, self._weight, 1) * (counts + 1))
        multiplier = self._multiplier + short / np.maximum(answer, 1e-30)
        self._multiplier = multiplier.clip(0, SHORTFALL_PRICE)
        self.subsidy = np.tensordot(self._multiplier, self._weight, 1)

    def added_to(self, cover: Cover, content: int, counts: Ints) -> Cover:
        """The content's rows, and what these rows ask of it if the others keep their `counts`."""
        unit = self._weight[:, content].max(axis=1)
        member = self._weight[unit > 0, content] > 0
        spare = (np.tensordot(self._weight, counts) - self._need)[unit > 0] / unit[unit > 0]
        need = (member @ counts[content] - np.floor(spare.clip(min=0) + DUST)).clip(min=0)
        # A multiplier keeps a row from being replaced by one that the search finds.
        rows = member, np.zeros(need.size, np.int64), need, np.full(need.size, DUST), 0 * need
        return Cover._make(map(np.concatenate, zip(cover, rows, strict=True)))
