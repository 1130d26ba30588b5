"""A split without its zeros. A node reaches few of the sites, and uses fewer still."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from controller.base.arrays import Floats, Ints


@dataclass(frozen=True)
class Shares:
    """The entries of a [node, site, content] array that are not zero, each once."""

    shape: tuple[int, ...]
    node: Ints
    site: Ints
    content: Ints
    value: Floats

    @classmethod
    def of(cls, share: "Floats | Shares") -> "Shares":
        if isinstance(share, Shares):
            return share
        node, site, content = np.nonzero(share)
        return cls(share.shape, node, site, content, share[node, site, content])

    @classmethod
    def of_pairs(cls, shape: tuple[int, ...], node: Ints, site: Ints, share: Floats) -> Self:
        """`share` is [pair, content], for the pairs of `node` and `site`."""
        pair, content = np.nonzero(share != 0)
        return cls(shape, node[pair], site[pair], content, share[pair, content])

    def on_pairs(self, node: Ints, site: Ints) -> Floats:
        """[pair, content], for the pairs of `node` and `site`. Other shares are left out."""
        index = np.full(self.shape[:2], node.size)
        index[node, site] = np.arange(node.size)
        share = np.zeros((node.size + 1, self.shape[2]))
        share[index[self.node, self.site], self.content] = self.value
        return share[:-1]

    def dense(self) -> Floats:
        share = np.zeros(self.shape)
        share[self.node, self.site, self.content] = self.value
        return share

    @cached_property
    def placed(self) -> Floats:
        """[node, content]: the share that goes to any site."""
        nodes, _, contents = self.shape
        total = np.bincount(self.node * contents + self.content, self.value, nodes * contents)
        return total.astype(np.float64, copy=False).reshape(nodes, contents)

    def load(self, rates: Floats) -> Floats:
        """[site, content], from `rates` [node, content]."""
        return self._by_cell(self.value * rates[self.node, self.content])

    def variance(self, std: Floats) -> Floats:
        """[site, content], from `std` [node, content], if the nodes are independent."""
        return self._by_cell((self.value * std[self.node, self.content]) ** 2)

    def _by_cell(self, values: Floats) -> Floats:
        _, sites, contents = self.shape
        total = np.bincount(self.site * contents + self.content, values, sites * contents)
        return total.astype(np.float64, copy=False).reshape(sites, contents)
