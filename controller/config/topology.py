"""A network map as named nodes and links with lengths, and the distances along it."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from controller.base.arrays import Floats, Ints
from controller.config.geo import great_circle_km, unit_vectors
from controller.errors import InputError
from controller.formats.graphs import Element, GraphFile, read_graph
from controller.formats.tables import Spellings
from controller.formats.validation import listed, shown

_LATITUDE = ("latitude", "lat")
_LONGITUDE = ("longitude", "lon", "long", "lng")
_KILOMETRES = ("length", "distance", "dist", "km")
_OTHER_LENGTHS = ("latency", "delay", "rtt", "weight", "cost")


class Edge(NamedTuple):
    a: str
    b: str
    length: float


@dataclass(frozen=True)
class Topology:
    nodes: tuple[str, ...]
    """Labels. A repeated one is followed by `#` and the node's id."""
    links: tuple[Edge, ...]
    """Each runs both ways, and no two join the same nodes."""
    assumptions: tuple[str, ...]
    """What the file left open and how it was settled, for the user to see."""

    def find(self, name: str) -> str | None:
        """The node meant by `name`, so that `new-york` finds `New York`."""
        return self._spellings.find(name)

    def distances(self, sources: Sequence[str] | None = None) -> Floats:
        """[source, node] by shortest paths; infinite where there is none. Default: all nodes."""
        index = {name: at for at, name in enumerate(self.nodes)}
        ends = np.array([(index[a], index[b]) for a, b, _ in self.links], dtype=np.int64)
        lengths = np.array([link.length for link in self.links])
        graph = _matrix(ends.reshape(-1, 2), lengths, len(index))
        starts = [index[name] for name in (self.nodes if sources is None else sources)]
        return np.asarray(dijkstra(graph, directed=False, indices=starts))

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.nodes)


def read_topology(path: str | Path) -> Topology:
    """Read GraphML or GML. Lengths are in km, unless the file gives its own."""
    return _Reader(Path(path), read_graph(Path(path))).topology()


class _Reader:
    def __init__(self, path: Path, graph: GraphFile) -> None:
        self._path = path
        self._graph = graph
        self._assumed: list[str] = []
        self._index = self._index_by_id()
        self._names = self._unique_names()
        self._ends = self._link_ends()

    def topology(self) -> Topology:
        links = self._shortest_links(self._lengths())
        if self._graph.directed:
            self._assumed.append("the graph is directed, but its links are used both ways")
        parts, _ = connected_components(self._neighbours(), directed=False)
        if parts > 1:
            self._assumed.append(f"the graph has {parts} parts, each out of the others' reach")
        return Topology(tuple(self._names), links, tuple(self._assumed))

    def _index_by_id(self) -> dict[str, int]:
        index: dict[str, int] = {}
        for at, node in enumerate(self._graph.nodes):
            identity = node.attributes.get("id")
            if not identity:
                raise self._error(node, "this node has no id")
            if index.setdefault(identity, at) != at:
                raise self._error(node, f"the node id {shown(identity)} is repeated")
        return index

    def _unique_names(self) -> list[str]:
        labels = [_one_line(_first(node, ("label", "name", "id"))) for node in self._graph.nodes]
        uses = Counter(labels)
        names = [
            label if uses[label] == 1 else f"{label}#{_one_line(identity)}"
            for label, identity in zip(labels, self._index, strict=True)
        ]
        if renamed := [name for name, label in zip(names, labels, strict=True) if name != label]:
            self._assumed.append(f"nodes that share a label also get their id: {listed(renamed)}")
        name, count = Counter(names).most_common(1)[0]
        if count > 1:
            node = self._graph.nodes[names.index(name)]
            raise self._error(node, f"two nodes would be named {shown(name)}; relabel one")
        return names

    def _link_ends(self) -> Ints:
        ends = []
        for link in self._graph.links:
            for side in ("source", "target"):
                identity = link.attributes.get(side, "")
                if identity not in self._index:
                    raise self._error(link, f"the {side} {shown(identity)} is not a node's id")
                ends.append(self._index[identity])
        return np.array(ends, dtype=np.int64).reshape(-1, 2)

    def _lengths(self) -> Floats:
        links = self._graph.links
        present = {name for link in links for name, value in link.attributes.items() if value}
        attribute = next((name for name in _KILOMETRES + _OTHER_LENGTHS if name in present), None)
        lengths = np.full(len(links), np.nan)
        if attribute:
            lengths[:] = [self._number(link, [attribute], 0, 1e12) for link in links]
            self._assumed.append(f"the length of a link is its {attribute!r}")
        # Kilometres cannot stand in for a missing latency or weight.
        if attribute not in _OTHER_LENGTHS and np.isnan(lengths).any():
            lengths = np.where(np.isnan(lengths), self._great_circles(), lengths)
        unknown = np.isnan(lengths)
        if unknown.any() and unknown.all():
            self._assumed.append("there are no lengths or coordinates, so distance counts links")
            return np.ones(len(links))
        if unknown.any():
            lengths[unknown] = median = np.median(lengths[~unknown])
            which = listed(f"{self._names[a]}–{self._names[b]}" for a, b in self._ends[unknown])
            self._assumed.append(f"links of unknown length get the median, {median:.4g}: {which}")
        return lengths

    def _great_circles(self) -> Floats:
        degrees = [
            (self._number(node, _LATITUDE, -90, 90), self._number(node, _LONGITUDE, -180, 360))
            for node in self._graph.nodes
        ]
        position = unit_vectors(degrees)
        if not np.isnan(position).any(axis=1).all():
            self._assumed.append(
                "a link with no length is the great circle between its ends, in km"
            )
            self._place_junctions(position)
        return great_circle_km(position[self._ends[:, 0]], position[self._ends[:, 1]])

    def _place_junctions(self, position: Floats) -> None:
        """Put each node that has no coordinates at the mean of its neighbours.

        A dead end stays unplaced: it would land on its one neighbour and seem to be no way off.
        """
        neighbours = self._neighbours()
        known = ~np.isnan(position.sum(axis=1))
        usable = np.ones_like(known)
        while (dead_ends := usable & ~known & (neighbours @ usable < 2)).any():
            usable &= ~dead_ends
        _, part = connected_components(neighbours, directed=False)
        free = usable & ~known & np.isin(part, part[known])
        if not free.any():
            return
        rows = neighbours[free]
        laplacian = sparse.diags_array(rows @ usable) - rows[:, free]
        position[free] = splu(laplacian.tocsc()).solve(rows[:, known] @ position[known])
        placed = listed(self._names[at] for at in np.flatnonzero(free))
        self._assumed.append(f"nodes with no coordinates lie amid their neighbours: {placed}")

    def _neighbours(self) -> Any:
        ends = self._ends[self._ends[:, 0] != self._ends[:, 1]]
        both_ways = np.unique(np.concatenate([ends, ends[:, ::-1]]), axis=0)
        return _matrix(both_ways, np.ones(len(both_ways)), len(self._names))

    def _shortest_links(self, lengths: Floats) -> tuple[Edge, ...]:
        shortest: dict[tuple[int, int], float] = {}
        for (a, b), length in zip(np.sort(self._ends).tolist(), lengths.tolist(), strict=True):
            if a != b:
                shortest[a, b] = min(length, shortest.get((a, b), math.inf))
        if dropped := len(lengths) - len(shortest):
            self._assumed.append(
                f"only the shortest of parallel links counts, and no loop: {dropped} left out"
            )
        return tuple(Edge(self._names[a], self._names[b], d) for (a, b), d in shortest.items())

    def _number(self, element: Element, names: Sequence[str], low: float, high: float) -> float:
        """NaN when the element has none of the attributes."""
        text = _first(element, names)
        try:
            number = float(text or "nan")
        except ValueError:
            number = math.inf
        if number < low or number > high:
            message = f"{names[0]} must be a number from {low:g} to {high:g}, not {shown(text)}"
            raise self._error(element, message)
        return number

    def _error(self, element: Element, message: str) -> InputError:
        return InputError(f"{self._path}:{element.line}: {message}")


def _first(element: Element, names: Iterable[str]) -> str:
    return next(filter(None, map(element.attributes.get, names)), "")


def _one_line(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _matrix(ends: Ints, values: Floats, size: int) -> Any:
    # SciPy's graph routines want 32-bit indices, and take a stored zero as a link of length 0.
    return sparse.csr_array((values, tuple(ends.astype(np.int32).T)), shape=(size, size))
