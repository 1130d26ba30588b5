"""What the loss of one site would leave without capacity, and the replicas that prevent it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import ParamSpec, TypeVar

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import promptly
from controller.control.placement import flow
from controller.control.placement.problem import Problem

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

NEGLIGIBLE = 1e-5
"""Of one replica's capacity: demand left over that calls for no replica."""
_EDGES_TO_RANK = 1_000_000
"""Shared out between the size classes, since each class takes a pass over the edges."""


@dataclass(frozen=True)
class Shortfall:
    """The worst loss that a placement does not survive. Each but `rate` is an index."""

    site: int
    rate: float
    """Requests a second that its loss would leave without capacity."""
    node: int
    content: int
    """The node and content that would suffer most."""


@dataclass(frozen=True)
class Row:
    """The sum of `weight` [site, content] times the replicas must be at least `need`."""

    weight: Floats
    need: float
    lost: int
    """The site whose loss it is about."""
    part: int
    """The first of the contents that it is about."""


def stranded(
    reach: Bools, demand: Floats, capacity: Floats, bits: Floats, bandwidth: Floats
) -> Floats:
    """[site]: the requests a second that its loss would leave without capacity, however routed.

    `reach` is [node, site], `demand` [node, content], `capacity` [site, content] in requests a
    second, `bits` [content] for each response, and `bandwidth` [site] in bits a second or infinite.
    Demand that does not fit even now counts at every site.

    It is exact, but for this: on a large network that is short of bandwidth, contents give way to
    each other by classes of response size, and the figure can then be a little too high.
    """
    choices = reach.sum(axis=1)
    total = demand.sum(axis=1)
    lost: Floats = total[choices == 0].sum() + (total * (choices == 1)) @ reach
    usable = np.ones(capacity.shape, bool)
    for part in _parts(reach, demand, capacity, capacity.max(axis=0), bits, bandwidth):
        lost += part.left_over(usable)[0]
    return lost


def shortfall(problem: Problem, replicas: Ints) -> Shortfall | None:
    """None if every content that must survive does, apart from nodes with one site in reach."""
    if not problem.survives.any():
        return None
    usable = np.ones(replicas.shape, bool)
    found = [(part, *part.left_over(usable)) for part in _surviving(problem, replicas)]
    total = sum((lost for _, lost, _ in found), np.zeros(len(replicas)))
    site = int(total.argmax())
    if total[site] <= NEGLIGIBLE * problem.capacity @ problem.survives:
        return None
    part, _, worst = max(found, key=lambda each: each[1][site])
    index, group = divmod(int(worst[site]), part.groups.count)
    content = int(part.contents[index])
    node = np.where(part.groups.of_node == group, problem.surviving[:, content], -1).argmax()
    return Shortfall(site, float(total[site]), int(node), content)


def topped_up(
    problem: Problem, replicas: Ints, negligible: float = NEGLIGIBLE
) -> tuple[Ints, float]:
    """More replicas, wherever one would carry demand that the loss of a site leaves over.

    Also returns what is still left over, in replicas' worth and summed over the losses. It leaves
    out a node that has no other site which may hold the content.
    """
    replicas, left = replicas.copy(), 0.0
    if not problem.survives.any():
        return replicas, left
    free = problem.max_replicas - replicas.sum(axis=1)
    change = np.where(replicas < problem.replicas, -problem.remove_cost, problem.add_cost)
    price = problem.maintain_cost[:, None] + change
    # Among sites of one price, those with fewer replicas come first: more at the largest site does
    # nothing for its own loss.
    price = (price.clip(min=0) + 1e-3 * np.abs(price).max() + 1e-9) * (1.01 - 0.01 / (1 + replicas))
    for part in _surviving(problem, replicas):
        unit = problem.capacity[part.contents] * part.scale
        counts, at_most, prices = (part.cells(each) for each in (replicas, problem.at_most, price))
        supply = flow.Supply(counts, at_most, unit.repeat(free.size), prices, free)
        least = negligible * unit.min()
        left += part.run(flow.top_up)(part.graph, part.base, part.spare, at_most > 0, supply, least)
        replicas[:, part.contents] = counts.reshape(-1, free.size).T
    return replicas, left


def broken_rows(problem: Problem, replicas: Ints | Floats) -> Iterator[Row]:
    """Rows that these replicas, whole or not, break, and that all which survive any loss keep.

    Each is a minimum cut. It leaves out a node that has no other site which may hold the content.
    """
    for part in _surviving(problem, replicas) if problem.survives.any() else ():
        graph, level, usable = part.graph, part.spare.level, part.cells(problem.at_most > 0)
        unit = problem.capacity[part.contents] * part.scale
        for lost in range(graph.sites):
            left = part.run(flow.lose)(graph, part.base, part.spare, lost, usable)
            if left > NEGLIGIBLE * unit.min():
                cells = level[graph.sources : -graph.sites].reshape(-1, graph.sites) >= 0
                weight = np.zeros(replicas.shape)
                weight[:, part.contents] = (cells & (level[-graph.sites :] < 0)).T * unit
                need = np.vdot(weight, replicas) + left - NEGLIGIBLE * unit.min()
                whole = np.ceil(need / unit[0]) * unit[0] if unit.size == 1 else need
                yield Row(weight, float(whole), lost, int(part.contents[0]))


class Groups:
    """Nodes that have the same sites in reach. They are alike when a site is lost."""

    def __init__(self, reach: Bools) -> None:
        self.reach, of_node = np.unique(reach, axis=0, return_inverse=True)
        self.of_node: Ints = of_node.ravel()
        self.count = len(self.reach)
        self._order = self.of_node.argsort(kind="stable")
        self._starts = self.of_node[self._order].searchsorted(np.arange(self.count))
        self._graphs: dict[int, flow.Graph] = {}

    @staticmethod
    def of(reach: Bools) -> "Groups":
        return _groups(reach.shape, reach.tobytes())

    def totals(self, demand: Floats) -> Floats:
        """[content, group], from `demand` [node, content]."""
        return np.ascontiguousarray(np.add.reduceat(demand[self._order], self._starts).T)

    def graph(self, contents: int) -> flow.Graph:
        if contents not in self._graphs:
            self._graphs[contents] = flow.graph_of(self.reach, contents)
        return self._graphs[contents]


@lru_cache(maxsize=4)
def _groups(shape: tuple[int, ...], reach: bytes) -> Groups:
    return Groups(np.frombuffer(reach, bool).reshape(shape))


class _Part:
    """Contents that share a flow, routed with no site lost. `scale` turns requests into flow."""

    def __init__(
        self,
        groups: Groups,
        contents: Ints,
        scale: Floats,
        demand: Floats,
        capacity: Floats,
        bandwidth: Floats,
    ) -> None:
        self.groups, self.contents, self.scale = groups, contents, scale
        self.graph = groups.graph(contents.size)
        self.base, self.spare = flow.empty_flow(self.graph), flow.empty_flow(self.graph)
        self._size = groups.graph(1).head.size * len(demand) // 2
        demand = (demand[contents] * scale[:, None]).ravel()
        capacity = (capacity[:, contents] * scale).T.ravel()
        self.run(flow.route)(self.graph, self.base, demand, capacity, bandwidth)

    def run(self, kernel: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        return promptly(kernel, self._size)

    def cells(self, values: np.ndarray) -> np.ndarray:
        """[cell], from [site, content]."""
        return values[:, self.contents].T.flatten()

    def left_over(self, usable: Bools) -> tuple[Floats, Ints]:
        """[site]: requests a second, and the source that has most of them."""
        size = np.log(self.scale / self.scale[0])
        classes = max(3, _EDGES_TO_RANK // self.graph.head.size)
        if classes < size.size:
            size = np.floor(size * classes / (size[-1] + 1e-9))
        rank = size.searchsorted(size).repeat(self.groups.count)
        weight = (1 / self.scale).repeat(self.groups.count)
        worst = np.zeros(self.graph.sites, np.int64)
        flows = self.graph, self.base, self.spare
        return self.run(flow.left_over)(*flows, self.cells(usable), weight, rank, worst), worst


def _surviving(problem: Problem, replicas: Ints | Floats) -> Iterator[_Part]:
    reach, capacity = np.isfinite(problem.distance), replicas * problem.capacity
    demand = problem.surviving
    return _parts(reach, demand, capacity, problem.capacity, problem.bits, problem.bandwidth)


def _parts(
    reach: Bools, demand: Floats, capacity: Floats, unit: Floats, bits: Floats, bandwidth: Floats
) -> Iterator[_Part]:
    """Each content has a flow of its own, but those that compete for bandwidth share one.

    `unit` [content] is a rate of about the size of the capacities, which sets the flow's scale.
    """
    groups = Groups.of(reach)
    demand, unit = groups.totals(demand), np.where(unit > 0, unit, 1.0)
    wanted = demand.any(axis=1)
    coupled = wanted & (bits > 0) & (bandwidth < (bits @ demand) @ groups.reach).any()
    unlimited = np.full(bandwidth.size, np.inf)
    for content in np.argwhere(wanted & ~coupled):
        yield _Part(groups, content, 1 / unit[content], demand, capacity, unlimited)
    if coupled.any():
        contents = np.flatnonzero(coupled)[bits[coupled].argsort(kind="stable")]
        largest = (bits * unit)[contents].max()
        yield _Part(
            groups, contents, bits[contents] / largest, demand, capacity, bandwidth / largest
        )
