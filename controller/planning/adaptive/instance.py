"""An adaptive problem as arrays, and the best adaptation paths (Section 3.1)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, dijkstra

from controller.base.arrays import Bools, Floats, Ints
from controller.errors import InputError
from controller.planning.adaptive.schema import AdaptiveProblem
from controller.planning.inputs import graph_of

_MAX_SAVINGS = 400_000_000


@dataclass(frozen=True)
class AdaptiveInstance:
    """A copy is a vertex of the layered graph: node × renditions + rendition. Node 0 is the origin.

    A class is one device at one client. A solution is a mask [object, copy] of the replicas.

    Every operation costs in proportion to a title's length, so one graph serves all titles. The
    paper's losses of quality along a path add up to that of its last rendition, so they are
    charged there, and one graph serves all classes too.
    """

    nodes: tuple[str, ...]
    renditions: tuple[str, ...]
    objects: tuple[str, ...]
    classes: tuple[tuple[str, str], ...]
    storage: Floats
    """[node]"""
    volume: Floats
    """[copy]: GB a minute."""
    minutes: Floats
    """[object]"""
    price: Floats
    """[object]"""
    masters: Bools
    """[object, copy]"""
    rate: Floats
    """[object, class]"""
    quality: Floats
    """[class, rendition]"""
    way: Floats
    """[copy, copy]: the cost for a minute of the shortest path."""
    before: Ints
    """[copy, copy]: the last copy but one on that path."""
    last_hop: Floats
    """[class, copy]: the cost for a minute; infinite if it is out of reach or cannot be played."""

    @classmethod
    def of(cls, problem: AdaptiveProblem) -> Self:
        nodes, ladder = list(dict.fromkeys((problem.origin, *problem.sites))), problem.renditions
        volume = np.tile([step.gigabytes_a_minute for step in ladder.values()], len(nodes))
        graph = csgraph_from_dense(_layers(problem, nodes), null_value=np.inf)
        way, before = dijkstra(graph, return_predecessors=True)
        classes = [(c, d, share) for c in problem.clients for d, share in problem.shares(c).items()]
        if (cells := len(problem.objects) * len(classes) * len(volume)) > _MAX_SAVINGS:
            raise InputError(
                f"objects × client classes × sites × renditions is {cells:,}, over the limit of "
                f"{_MAX_SAVINGS:,}; merge the least requested titles, or similar clients"
            )
        clients = [(problem.clients[name], share) for name, _, share in classes]
        quality = np.array([[problem.quality(d, r) for r in ladder] for _, d, _ in classes])
        distance = np.array([[c.distances.get(n, -1.0) for n in nodes] for c, _ in clients])
        distance = distance.repeat(len(ladder), axis=1)
        playable = (distance >= 0) & np.tile(quality > 0, len(nodes))
        masters = np.zeros((len(problem.objects), len(volume)), bool)
        masters[:, : len(ladder)] = [
            [name in problem.masters_of(title) for name in ladder] for title in problem.objects
        ]
        return cls(
            nodes=tuple(nodes),
            renditions=tuple(ladder),
            objects=tuple(problem.objects),
            classes=tuple((client, device) for client, device, _ in classes),
            storage=np.array(
                [problem.site(n).storage if n in problem.sites else 0.0 for n in nodes]
            ),
            volume=volume,
            minutes=np.array([title.minutes for title in problem.objects.values()]),
            price=np.array([title.price for title in problem.objects.values()]),
            masters=masters,
            rate=np.array(
                [[c.demand.get(o, 0.0) * share for c, share in clients] for o in problem.objects]
            ),
            quality=quality,
            way=way,
            before=before,
            last_hop=np.where(playable, distance * volume * problem.transfer_cost, np.inf),
        )

    @cached_property
    def node(self) -> Ints:
        """[copy]"""
        return np.arange(len(self.volume)) // len(self.renditions)

    @cached_property
    def size(self) -> Floats:
        """[object, copy]: GB."""
        return np.outer(self.minutes, self.volume)

    @cached_property
    def storable(self) -> Bools:
        """[object, copy]: it fits, and can be made from the masters somewhere."""
        reached = (self.masters * 1.0 @ np.isfinite(self.way)) > 0
        made = reached.reshape(len(reached), len(self.nodes), -1).any(axis=1)
        fits = self.size <= self.storage[self.node] * (1 + 1e-9)
        return np.asarray(np.tile(made, len(self.nodes)) & fits & ~self.masters)

    @cached_property
    def delivery(self) -> Floats:
        """[rendition, copy, class]: the cost for a minute of getting that rendition from a copy."""
        delivery = np.full((len(self.renditions), len(self.volume), len(self.classes)), np.inf)
        for last in range(len(self.volume)):
            layer = delivery[last % len(self.renditions)]
            np.minimum(layer, self.way[:, last, None] + self.last_hop[:, last], out=layer)
        return delivery

    def losses(self, title: int, copies: Bools | slice = slice(None)) -> Floats:
        """[rendition, copy, class]: what one request earns less than its price."""
        shortfall = self.price[title] * (1 - self.quality.T[:, None])
        return np.asarray(self.minutes[title] * self.delivery[:, copies] + shortfall)

    def path(self, first: int, last: int) -> list[int]:
        path = [last]
        while path[-1] != first:
            path.append(int(self.before[first, path[-1]]))
        return path[::-1]

    def check(self) -> None:
        served = self.masters * 1.0 @ np.isfinite(self.delivery).any(axis=0) > 0
        for title, kind in np.argwhere((self.rate > 0) & ~served)[:1]:
            client, device = self.classes[kind]
            if not self.quality[kind].any():
                cause = "the device can play no rendition"
            elif np.isinf(self.delivery[:, : len(self.renditions), kind]).all():
                cause = f"no link leads there from the origin {self.nodes[0]!r}"
            else:
                cause = "it plays none of the masters, and no site on the way can transcode one"
            raise InputError(
                f"no plan exists: object {self.objects[title]!r} cannot reach device {device!r} "
                f"of client {client!r}: {cause}"
            )


def _layers(problem: AdaptiveProblem, nodes: list[str]) -> Floats:
    """[copy, copy]: the cost for a minute of one operation. Infinite where there is none."""
    ladder = list(problem.renditions)
    cost = np.full((len(nodes), len(ladder)) * 2, np.inf)
    links = graph_of(problem.links, nodes).tocoo()
    for layer, step in enumerate(problem.renditions.values()):
        price = problem.transfer_cost * step.gigabytes_a_minute
        cost[links.row, layer, links.col, layer] = price * links.data
    for node, name in enumerate(nodes):
        factor = problem.site(name).transcode_factor if name in problem.sites else None
        if factor is not None:
            for source, target, price in problem.transcodes:
                edge = node, ladder.index(source), node, ladder.index(target)
                cost[edge] = min(cost[edge], factor * price)
    return cost.reshape(len(nodes) * len(ladder), -1)
