"""The (node, site) pairs that traffic can take. A node reaches few sites, so shares are held on
these, as [link, content], and never on every pair."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from controller.base.arrays import Bools, Floats, Ints

Values = TypeVar("Values", bound=NDArray[Any])

_FEW = 20_000
"""A matrix of so few entries is quicker dense than sparse."""


@dataclass(frozen=True, eq=False)
class Links:
    """Ordered by node, and then nearest first."""

    nodes: int
    sites: int
    node: Ints
    site: Ints
    length: Floats
    """Infinite for a link that is out of reach, and is here only because it still has traffic."""

    @classmethod
    def of(cls, distance: Floats, linked: Bools | None = None) -> Self:
        """Both are [node, site]. By default, the pairs whose distance is finite."""
        node, site = np.nonzero(np.isfinite(distance) if linked is None else linked)
        order = np.lexsort((distance[node, site], node))
        node, site = node[order], site[order]
        return cls(distance.shape[0], distance.shape[1], node, site, distance[node, site])

    def __len__(self) -> int:
        return len(self.node)

    @cached_property
    def start(self) -> Ints:
        """[node + 1]: each node's first link, and the end."""
        return self.node.searchsorted(np.arange(self.nodes + 1))

    @cached_property
    def reach(self) -> Bools:
        """[link]"""
        return np.isfinite(self.length)

    @cached_property
    def index(self) -> Ints:
        """[node, site]: the link, or -1."""
        index = np.full((self.nodes, self.sites), -1)
        index[self.node, self.site] = np.arange(len(self))
        return index

    def rows(self, node: int) -> slice:
        return slice(self.start[node], self.start[node + 1])

    def by_node(self, values: Values) -> Values:
        """[node, …], from [link, …]: the sum, or for truth values whether any is true."""
        return cast(Values, self._to_nodes[values.dtype == bool] @ values)

    def by_site(self, values: Values) -> Values:
        """[site, …], likewise."""
        return cast(Values, self._to_sites[values.dtype == bool] @ values)

    def taken_from(self, dense: NDArray[Any]) -> NDArray[Any]:
        """[link, …], from [node, site, …]."""
        return dense[self.node, self.site]

    def dense(self, values: NDArray[Any]) -> NDArray[Any]:
        """[node, site, …], from [link, …]. For small networks, or few columns."""
        dense = np.zeros((self.nodes, self.sites, *values.shape[1:]), values.dtype)
        dense[self.node, self.site] = values
        return dense

    def at_sites(self, node: int, values: NDArray[Any]) -> NDArray[Any]:
        """[site, …]: one node's part of `values` [link, …]."""
        rows, found = self.rows(node), np.zeros((self.sites, *values.shape[1:]), values.dtype)
        found[self.site[rows]] = values[rows]
        return found

    @cached_property
    def _to_nodes(self) -> tuple[Any, Any]:
        return _incidence(self.node, self.nodes)

    @cached_property
    def _to_sites(self) -> tuple[Any, Any]:
        return _incidence(self.site, self.sites)


def _incidence(owner: Ints, owners: int) -> tuple[Any, Any]:
    """[owner, link], as numbers and as truth values."""
    count = len(owner)
    matrix = csr_array((np.ones(count), (owner, np.arange(count))), shape=(owners, count))
    if owners * count <= _FEW:
        matrix = matrix.toarray()
    return matrix, matrix.astype(bool)
