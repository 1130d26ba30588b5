"""Traffic that the router cannot or may not move, and must make room for."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.control.load import site_load, site_std


@dataclass(frozen=True)
class Held:
    """It comes from nodes that do not confirm, from sticky clients, and from pinned splits."""

    nodes: Ints
    """The indices of the nodes that have any."""
    share: Floats
    """[each of `nodes`, site, content]: the part of its demand that stays at each site."""
    free: Floats
    """[node, content]: the part that follows the split."""

    @classmethod
    def nothing(cls, shape: tuple[int, int, int]) -> Self:
        nodes, sites, contents = shape
        return cls(np.zeros(0, np.intp), np.zeros((0, sites, contents)), np.ones((nodes, contents)))

    def __bool__(self) -> bool:
        return bool(self.nodes.size)

    def load(self, rates: Floats) -> Floats:
        """[site, content]"""
        return site_load(self.share, rates[self.nodes])

    def std(self, std: Floats) -> Floats:
        """[site, content]"""
        return site_std(self.share, std[self.nodes])

    def served(self, share: Floats, placed: Floats | float = 1.0) -> Floats:
        """What the split `share` comes to, with the part `placed` of the held traffic."""
        if not self:
            return share
        served = share * self.free[:, None]
        served[self.nodes] += self.share * placed
        return served

    def with_splits(self, nodes: Ints, share: Floats, whole: Bools) -> "Held":
        """Also hold all of the `whole` [each of `nodes`, content] splits, at `share`."""
        if not whole.any():
            return self
        every = np.union1d(self.nodes, nodes)
        held, free = np.zeros((len(every), *self.share.shape[1:])), self.free.copy()
        held[every.searchsorted(self.nodes)] = self.share
        rows = every.searchsorted(nodes)
        held[rows] = np.where(whole[:, None], share, held[rows])
        free[nodes] *= ~whole
        return Held(every, held, free)
