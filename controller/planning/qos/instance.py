"""A QoS problem as arrays, with the nodes numbered down the tree."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from controller.base.arrays import Bools, Floats, Ints
from controller.errors import InputError
from controller.planning.inputs import graph_of, named
from controller.planning.qos.schema import QosProblem

_CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class QosInstance:
    """Nodes are in preorder: the origin is 0, and the subtree of v is `range(v, end[v])`.

    A solution is a mask of the nodes that hold a replica.
    """

    names: tuple[str, ...]
    blind: bool
    parent: Ints
    end: Ints
    length: Floats
    """[node]: of the link to its parent."""
    depth: Floats
    """[node]: its distance from the origin, along the tree."""
    limit: Floats
    """[node]: a hair above the input's, so that a sum of lengths that meets it exactly passes."""
    server: Bools
    """[node]: not access-only."""
    storage: Floats
    """[node]: the weighted cost of a replica."""
    update: Floats
    """[node]: the weighted cost of sending updates over the link to its parent."""
    backbone: Any
    """Sparse [node, node]: the links between servers."""
    access: Any
    """Sparse [node, node]: the links from access-only nodes to servers."""

    @classmethod
    def of(cls, problem: QosProblem) -> Self:
        parents, lengths = _tree(problem)
        names = _preorder(problem, parents)
        index = {name: at for at, name in enumerate(names)}
        nodes = [problem.node(name) for name in names]
        parent = [index[parents.get(name, name)] for name in names]
        length = np.array([lengths.get(name, 0.0) for name in names])
        end, depth = list(range(1, len(names) + 1)), length.tolist()
        for node in range(1, len(names)):
            depth[node] += depth[parent[node]]
        for node in range(len(names) - 1, 0, -1):
            end[parent[node]] = max(end[parent[node]], end[node])
        limit = [np.inf if node.max_distance is None else node.max_distance for node in nodes]
        backbone, access = _graphs(problem, names)
        return cls(
            names=tuple(names),
            blind=problem.service == "blind",
            parent=np.array(parent),
            end=np.array(end),
            length=length,
            depth=np.array(depth),
            limit=np.array(limit) * (1 + 1e-9),
            server=np.array([not node.access_only for node in nodes]),
            storage=problem.alpha * np.array([node.storage_cost for node in nodes]),
            update=(1 - problem.alpha) * problem.update_rate * length,
            backbone=backbone,
            access=access,
        )

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def candidates(self) -> Bools:
        """[node]: whether it may take a replica."""
        return self.server & (np.arange(len(self)) > 0)

    @property
    def is_tree(self) -> bool:
        """Whether the network has no links but those of the tree."""
        return bool(self.server.all() and self.backbone.nnz == 2 * (len(self) - 1))

    @cached_property
    def slack(self) -> Floats:
        """[node]: how far beyond it a copy may lie and still serve its whole subtree."""
        slack, parent, length = self.limit.tolist(), self.parent.tolist(), self.length.tolist()
        for node in range(len(self) - 1, 0, -1):
            slack[parent[node]] = min(slack[parent[node]], slack[node] - length[node])
        return np.array(slack)

    @cached_property
    def cover(self) -> Any:
        """Sparse [need, node]: for each node too far from the origin, the copies near enough."""
        near = self._ancestors_in_reach() if self.blind else self._nodes_in_reach()
        near = sparse.csr_array(near, dtype=float)
        return near[near[:, [0]].toarray().ravel() == 0]

    def below(self, held: Bools) -> Ints:
        """[node]: the replicas in its subtree."""
        before = np.concatenate(([0], np.cumsum(held)))
        return np.asarray(before[self.end] - before[:-1])

    def along_paths(self, values: Floats) -> Floats:
        """[node]: the sum of `values` over the node and its ancestors."""
        return np.cumsum(values - np.bincount(self.end, values, len(self) + 1)[:-1])

    def costs(self, held: Bools) -> dict[str, float]:
        update = self.update @ (self.below(held) > 0)
        return {"storage": float(self.storage @ held), "update": float(update)}

    def cost(self, held: Bools) -> float:
        return sum(self.costs(held).values())

    def _ancestors_in_reach(self) -> Any:
        node = above = np.flatnonzero(self.depth > self.limit)
        pairs = [(np.arange(len(self)), np.where(self.depth > self.limit, -1, 0))]
        while node.size:
            pairs.append((node, np.where(self.server[above], above, -1)))
            above = self.parent[above]
            near = self.depth[node] - self.depth[above] <= self.limit[node]
            node, above = node[near], above[near]
        row, column = map(np.concatenate, zip(*pairs, strict=True))
        row, column = row[column >= 0], column[column >= 0]
        return sparse.coo_array((np.ones(len(row)), (row, column)), self.backbone.shape)

    def _nodes_in_reach(self) -> Any:
        links = self.access.tocoo()
        near = sparse.csr_array((links.data <= self.limit[links.row], links.coords), links.shape)
        near.eliminate_zeros()
        parts = [near[~self.server]]
        far = np.flatnonzero(self.server & (dijkstra(self.backbone, indices=0) > self.limit))
        far = far[np.argsort(self.limit[far])]
        step = max(1, _CELLS_AT_ONCE // len(self))
        for at in range(0, len(far), step):
            nodes = far[at : at + step]
            distance = dijkstra(self.backbone, indices=nodes, limit=self.limit[nodes[-1]])
            parts.append(sparse.csr_array(distance <= self.limit[nodes, None]))
        return sparse.vstack(parts)


def _graphs(problem: QosProblem, names: list[str]) -> tuple[Any, Any]:
    links = graph_of(problem.links, names).tocoo()
    server = np.array([not problem.node(name).access_only for name in names])

    def links_from(nodes: Bools) -> Any:
        keep = nodes[links.row] & server[links.col]
        return sparse.csr_array((links.data[keep], (links.row[keep], links.col[keep])), links.shape)

    return links_from(server), links_from(~server)


def _tree(problem: QosProblem) -> tuple[dict[str, str], dict[str, float]]:
    """The parent of each node that has one, and the length of the link to it."""
    names = list(problem.nodes)
    parents = problem.tree
    if parents is None:
        backbone, access = _graphs(problem, names)
        above = dijkstra(backbone, indices=names.index(problem.origin), return_predecessors=True)[1]
        links = access.tocoo()
        for at in np.argsort(-links.data, kind="stable"):  # The nearest server comes last.
            above[links.row[at]] = links.col[at]
        parents = {name: names[up] for name, up in zip(names, above, strict=True) if up >= 0}
    lengths: dict[str, float] = {}
    for a, b, length in problem.links:
        for child, parent in ((a, b), (b, a)):
            if parents.get(child) == parent:
                lengths[child] = min(length, lengths.get(child, length))
    return parents, lengths


def _preorder(problem: QosProblem, parents: dict[str, str]) -> list[str]:
    """The largest subtree comes last, so a pass in reverse holds few partial results at once."""
    children: dict[str, list[str]] = {name: [] for name in problem.nodes}
    for child, parent in parents.items():
        children[parent].append(child)
    reached = [problem.origin]
    for name in reached:
        reached.extend(children[name])
    size = dict.fromkeys(reached, 1)
    if lost := [name for name in problem.nodes if name not in size]:
        way = "links" if problem.tree is None else "tree"
        raise InputError(
            f"no plan exists: no way leads along the {way} from {named('node', lost)} "
            f"to the origin {problem.origin!r}"
        )
    for name in reversed(reached[1:]):
        size[parents[name]] += size[name]
    order, waiting = [], [problem.origin]
    while waiting:
        order.append(waiting.pop())
        waiting += sorted(children[order[-1]], key=size.__getitem__, reverse=True)
    return order
