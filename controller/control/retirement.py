"""Names that have left the config but are still in use.

Forgetting one at once would take replicas from under its traffic. So it stays in the loop, in a
form that the rollout empties: a site is drained, and a node or a content loses its managed sites.
"""

from collections.abc import Collection
from typing import NamedTuple, Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.base.snapshot import Snapshot
from controller.config import Config
from controller.config.schema import AccessNode, Content, Site


class InForce(NamedTuple):
    """What an earlier config, run or leader has left behind."""

    names: Names
    replicas: Ints
    """[site, content]"""
    used: Bools
    """[node, site, content]: a split that may be in force sends traffic there."""
    is_fixed: Bools
    """[site]"""
    capacity: Floats
    """[content]"""

    @classmethod
    def from_snapshot(cls, commanded: Snapshot, names: Names) -> Self:
        values = {key: entry.values for key, entry in commanded.items()}
        return cls(
            names,
            values["rollout.ordered"],
            (values["rollout.shifts.share"] > 0) | (values["rollout.shifts.earlier"] > 0),
            values.get("network.is_fixed", np.zeros(len(names.sites), dtype=bool)),
            values.get("network.capacity", np.ones(len(names.contents))),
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
        if name not in config.sites and left.replicas[j].any()
    }
    nodes = {
        name: AccessNode()
        for i, name in enumerate(names.nodes)
        if name not in config.access_nodes and name not in gone and (left.used[i] & managed).any()
    }
    if not (contents or sites or nodes):
        return config

    sites = {
        name: _without(site, left, name, contents) for name, site in config.sites.items()
    } | sites
    nodes = {
        name: _still_reaching(node, left, name, config, sites)
        for name, node in (config.access_nodes | nodes).items()
    }
    update = {"contents": config.contents | contents, "sites": sites, "access_nodes": nodes}
    return config.model_copy(update=update)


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
    used = left.used[left.names.node_index[name]].any(axis=1)
    kept = [
        site
        for site in map(left.names.sites.__getitem__, np.flatnonzero(used))
        if site in sites
        and (site not in config.sites if name in config.access_nodes else sites[site].fixed)
    ]
    limit = node.max_distance or config.max_distance or np.inf
    farthest = min(max(node.distances.values(), default=0.0), limit)
    return node.model_copy(update={"distances": node.distances | dict.fromkeys(kept, farthest)})
