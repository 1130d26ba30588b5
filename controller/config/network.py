"""The configured network as arrays: the one place where names become indices."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.base.arrays import Floats, Ints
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
        for least, most, site in zip(at_least, at_most, config.sites.values(), strict=True):
            if site.drain:
                continue
            most[:] = site.max_replicas
            for name, count in (site.min_replicas | site.pinned).items():
                least[names.content_index[name]] = count
            for name, count in site.pinned.items():
                most[names.content_index[name]] = count

        upkeep = [site.maintain_cost for site in config.sites.values()]
        return cls(
            names=names,
            distance=distance,
            capacity=np.array([content.replica_capacity for content in config.contents.values()]),
            max_replicas=np.array([site.max_replicas for site in config.sites.values()]),
            maintain_cost=np.array([config.costs.maintain if c is None else c for c in upkeep]),
            at_least=at_least,
            at_most=at_most,
        )
