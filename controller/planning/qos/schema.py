"""The QoS planner's input and answer."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from controller.formats.validation import ValidationIssue, unknown
from controller.planning.inputs import Amount, Input, Link, Share, Whole, link_flaws, over
from controller.planning.plans import OfflinePlan


class Node(Input):
    storage_cost: Amount = 1.0
    """For holding a replica."""
    max_distance: Amount | None = None
    """The node must find a copy this near. Unset: any will do."""
    access_only: bool = False
    """It holds no replica and relays nothing. It can use only the nodes that it has links to."""


class QosProblem(Whole):
    origin: str
    """The node that holds the original, for free."""
    service: Literal["aware", "blind"] = "aware"
    """Whether a request finds the nearest copy, or only one on its way up the tree."""
    alpha: Share = 0.5
    """The weight of storage cost. Update cost has the rest."""
    update_rate: Amount = 1.0
    """Each update costs the length of the part of the tree that leads to replicas."""
    nodes: dict[str, Node] = Field(default_factory=dict)
    links: list[Link] = Field(default_factory=list)
    """Two nodes and a length. A link runs both ways."""
    tree: dict[str, str] | None = None
    """The parent of each node but the origin. Unset: the shortest paths from the origin."""
    node_defaults: Node = Node()
    """Whatever a node leaves unset."""

    def node(self, name: str) -> Node:
        return over(self.nodes[name], self.node_defaults)

    def flaws(self) -> Iterator[ValidationIssue]:
        if self.origin not in self.nodes:
            yield ValidationIssue(("origin",), unknown("node", self.origin, self.nodes))
        elif self.node(self.origin).access_only:
            yield ValidationIssue(("origin",), "holds the original, so it cannot be access_only")
        yield from link_flaws(self.links, "node", self.nodes)
        if self.tree is not None:
            yield from self._tree_flaws(self.tree)

    def _tree_flaws(self, tree: dict[str, str]) -> Iterator[ValidationIssue]:
        linked = {frozenset(link[:2]) for link in self.links}
        for child, parent in tree.items():
            key = ("tree", child)
            if strange := [name for name in (child, parent) if name not in self.nodes]:
                yield ValidationIssue(key, unknown("node", strange[0], self.nodes))
            elif child == self.origin:
                yield ValidationIssue(key, "the origin has no parent")
            elif frozenset((child, parent)) not in linked:
                yield ValidationIssue(key, f"no link joins {child!r} to {parent!r}")
            elif self.node(parent).access_only:
                yield ValidationIssue(key, f"{parent!r} is access_only, so it relays nothing")
        for name in self.nodes:
            if name not in tree and name != self.origin:
                yield ValidationIssue(("tree",), f"node {name!r} has no parent")


@dataclass(frozen=True, kw_only=True)
class QosPlan(OfflinePlan):
    replicas: list[str]
    """The origin is never among them."""
    served_by: dict[str, str]
    """For each node, the replica or origin that answers it."""
    distances: dict[str, float]
    """For each node, how far away that is."""
    tree: dict[str, str]
    """The parent of each node but the origin."""
