"""Names that have left the config but are still in use.

Forgetting one at once would take replicas from under its traffic. So it stays in the loop, in a
form that the rollout empties: a site is drained, and a node or a content loses its managed sites.
A (node, site) pair that is out of reach but has traffic keeps a link, so that it can be counted.
"""

import math
from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.base.snapshot import Snapshot
from controller.config import Config
from controller.config.schema import AccessNode, Content, Site
from controller.control.stored_links import stored_links


class InForce(NamedTuple):
    """What an earlier config, run or leader has left behind."""

    names: Names
    replicas: Ints
    """[site, content]"""
    used: Bools
    """[node, site]: a split that may be in force sends traffic there."""
    is_fixed: Bools
    """[site]"""
    capacity: Floats
    """[content]"""
    cut_pending: Bools
    """[site]: its agent has yet to confirm a removal, so its order must not be cleared."""

    @classmethod
    def from_snapshot(cls, commanded: Snapshot, names: Names) -> Self:
        node, site = stored_links(commanded)
        values = {key: entry.values for key, entry in commanded.items()}
        used = np.zeros(names.shape[:2], dtype=bool)
        for key in ("rollout.shifts.share", "rollout.shifts.earlier"):
            used[node, site] |= values[key].any(axis=1)
        nowhere = np.zeros(len(names.sites), dtype=bool)
        fixed = values.get("network.is_fixed", nowhere)
        return cls(
            names,
            values["rollout.ordered"],
            used,
            fixed,
            values.get("network.capacity", np.ones(len(names.contents))),
            values.get("rollout.readiness.cut_pending", nowhere) & ~fixed,
        )


def with_retiring(config: Config, left: InForce, gone: Collection[str] = ()) -> Config:
    """`config`, with the names of `left` that cannot be forgotten yet. Itself if there are none.

    The nodes that are `gone` have been silent for too long to be waited for.
    """
    names = left.names
    # Nothing is ever removed from a fixed site, so traffic there can be left as it is.
    managed = (left.replicas > 0) & ~left.is_fixed[:, None]
    contents = {
        name: Content(replica_capacity=left.capacity[c])
        for c, name in enumerate(names.contents)
        if name not in config.contents and managed[:, c].any()
    }
    sites = {
        name: _drained(left, j, config.contents.keys() | contents.keys())
        for j, name in enumerate(names.sites)
        if name not in config.sites and (left.replicas[j].any() or left.cut_pending[j])
    }
    nodes = {
        name: AccessNode()
        for i, name in enumerate(names.nodes)
        if name not in config.access_nodes and name not in gone and managed[left.used[i]].any()
    }

    sites = {
        name: _without(site, left, name, contents) for name, site in config.sites.items()
    } | sites
    nodes = {
        name: _still_reaching(node, left, name, config, sites)
        for name, node in (config.access_nodes | nodes).items()
    }
    if not contents and sites.keys() == config.sites.keys() and nodes == config.access_nodes:
        return config
    update = {"contents": config.contents | contents, "sites": sites, "access_nodes": nodes}
    return config.model_copy(update=update)


def with_linked(config: Config, names: Names, pairs: Collection[tuple[int, int]]) -> Config:
    """`config`, with a link for each (node, site) of `pairs`. They stay out of reach."""
    nodes = dict(config.access_nodes)
    for i, j in sorted(pairs):
        node = nodes[names.nodes[i]]
        distances = node.distances | {names.sites[j]: math.inf}
        nodes[names.nodes[i]] = node.model_copy(update={"distances": distances})
    return config.model_copy(update={"access_nodes": nodes})


def _drained(left: InForce, site: int, contents: Collection[str]) -> Site:
    counts = zip(left.names.contents, left.replicas[site].tolist(), strict=True)
    fixed = {name: n for name, n in counts if name in contents} if left.is_fixed[site] else None
    return Site(max_replicas=int(left.replicas[site].sum()), drain=True, fixed=fixed)


def _without(site: Site, left: InForce, name: str, contents: Collection[str]) -> Site:
    """A managed site gives up the retiring `contents`. A fixed one keeps what it had of them."""
    if site.fixed is None:
        return site.model_copy(update={"pinned": site.pinned | dict.fromkeys(contents, 0)})
    j, index = left.names.site_index.get(name), left.names.content_index
    had = {} if j is None else {c: int(left.replicas[j, index[c]]) for c in contents}
    slots = site.max_replicas + sum(had.values())
    return site.model_copy(update={"fixed": site.fixed | had, "max_replicas": slots})


def _still_reaching(
    node: AccessNode, left: InForce, name: str, config: Config, sites: dict[str, Site]
) -> AccessNode:
    """A retiring site serves until its replacements are ready. A retiring node keeps fixed ones."""
    if name not in left.names.node_index:
        return node
    limit = node.max_distance or config.max_distance or math.inf
    farthest = min(max((d for d in node.distances.values() if d < math.inf), default=0.0), limit)
    added = {}
    for j in np.flatnonzero(left.used[left.names.node_index[name]]):
        site = left.names.sites[j]
        distance = node.distances.get(site)
        if site in sites and (distance is None or limit < distance < math.inf):
            serves = sites[site].drain if name in config.access_nodes else sites[site].fixed
            added[site] = farthest if serves else math.inf
    return node.model_copy(update={"distances": node.distances | added}) if added else node
