"""The configured network as arrays: the one place where names become indices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.config.schema import Config


@dataclass(frozen=True)
class Network:
    names: Names
    distance: Floats
    """[node, site]; infinite where the site is out of the node's reach."""
    capacity: Floats
    """[content]: requests a second that one replica serves."""
    max_replicas: Ints
    """[site]"""
    maintain_cost: Floats
    """[site]"""
    at_least: Ints
    """[site, content], from `min_replicas` and pins."""
    at_most: Ints
    """[site, content], from `max_replicas`, pins and drains."""
    draining: Bools
    """[site]"""
    is_fixed: Bools
    """[site]"""
    fixed: Ints
    """[site, content]: the caches that exist at the fixed sites, drained or not."""
    pinned: Bools
    """[node, content]: the config fixes this split."""
    pinned_share: Floats
    """[each of `pinned_nodes`, site, content]"""

    @cached_property
    def pinned_nodes(self) -> Ints:
        return np.flatnonzero(self.pinned.any(axis=1))

    @cached_property
    def total_capacity(self) -> Floats:
        """[content]: what the sites would serve if they held nothing else."""
        return self.capacity * max(int(self.max_replicas.sum()), 1)

    @classmethod
    def from_config(cls, config: Config) -> Self:
        names = Names(tuple(config.access_nodes), tuple(config.sites), tuple(config.contents))
        nodes, sites, contents = names.shape

        distance = np.full((nodes, sites), np.inf)
        for row, node in zip(distance, config.access_nodes.values(), strict=True):
            reach = node.max_distance or config.max_distance or np.inf
            for name, length in node.distances.items():
                if length <= reach:
                    row[names.site_index[name]] = length

        at_least = np.zeros((sites, contents), dtype=np.int64)
        at_most = np.zeros_like(at_least)
        fixed = np.zeros_like(at_least)
        for j, site in enumerate(config.sites.values()):
            for name, count in (site.fixed or {}).items():
                fixed[j, names.content_index[name]] = count
            if site.drain:
                continue
            at_least[j], at_most[j] = (
                fixed[j],
                site.max_replicas if site.fixed is None else fixed[j],
            )
            for name, count in (site.min_replicas | site.pinned).items():
                at_least[j, names.content_index[name]] = count
            for name, count in site.pinned.items():
                at_most[j, names.content_index[name]] = count

        pins = [node.pinned_split for node in config.access_nodes.values()]
        upkeep = [site.maintain_cost for site in config.sites.values()]
        return cls(
            names=names,
            distance=distance,
            capacity=np.array([content.replica_capacity for content in config.contents.values()]),
            max_replicas=np.array([site.max_replicas for site in config.sites.values()]),
            maintain_cost=np.array([config.costs.maintain if c is None else c for c in upkeep]),
            at_least=at_least,
            at_most=at_most,
            draining=np.array([site.drain for site in config.sites.values()]),
            is_fixed=np.array([site.fixed is not None for site in config.sites.values()]),
            fixed=fixed,
            pinned=np.array([[name in pin for name in names.contents] for pin in pins]),
            pinned_share=_shares([pin for pin in pins if pin], names),
        )


def _shares(splits: list[dict[str, dict[str, float]]], names: Names) -> Floats:
    share = np.zeros((len(splits), *names.shape[1:]))
    for row, split in zip(share, splits, strict=True):
        for content, parts in split.items():
            for site in parts.keys() & names.site_index.keys():
                cell = names.site_index[site], names.content_index[content]
                row[cell] = parts[site] / sum(parts.values())
    return share
