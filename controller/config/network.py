"""The configured network as arrays: the one place where names become indices."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.links import Links
from controller.base.names import Names
from controller.config.schema import Config


@dataclass(frozen=True)
class Network:
    names: Names
    distance: Floats
    """[node, site]; infinite where the site is out of the node's reach."""
    links: Links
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
    """[link, content]"""
    survive: Bools
    """[content]"""
    response_size: Floats
    """[content], in bytes; 0 where the config gives none."""
    bandwidth: Floats
    """[site], in bits a second; infinite for no limit."""

    @cached_property
    def has_pins(self) -> bool:
        return bool(self.pinned.any())

    @cached_property
    def total_capacity(self) -> Floats:
        """[content]: what the sites would serve if they held nothing else."""
        return self.capacity * max(int(self.max_replicas.sum()), 1)

    @classmethod
    def from_config(cls, config: Config) -> Self:
        names = Names(tuple(config.access_nodes), tuple(config.sites), tuple(config.contents))
        nodes, sites, contents = names.shape

        distance = np.full((nodes, sites), np.inf)
        linked = np.zeros((nodes, sites), dtype=bool)
        for i, node in enumerate(config.access_nodes.values()):
            reach = node.max_distance or config.max_distance or np.inf
            for name, length in node.distances.items():
                # No file can give an infinite distance. It marks a pair that still has traffic.
                if length <= reach or length == np.inf:
                    distance[i, names.site_index[name]] = length
                    linked[i, names.site_index[name]] = True
        links = Links.of(distance, linked)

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
        served = config.contents.values()
        upkeep = [site.maintain_cost for site in config.sites.values()]
        return cls(
            names=names,
            distance=distance,
            links=links,
            capacity=np.array([content.replica_capacity for content in served]),
            max_replicas=np.array([site.max_replicas for site in config.sites.values()]),
            maintain_cost=np.array([config.costs.maintain if c is None else c for c in upkeep]),
            at_least=at_least,
            at_most=at_most,
            draining=np.array([site.drain for site in config.sites.values()]),
            is_fixed=np.array([site.fixed is not None for site in config.sites.values()]),
            fixed=fixed,
            pinned=np.array([[name in pin for name in names.contents] for pin in pins]),
            pinned_share=_shares(pins, links, names),
            survive=np.array(
                [bool(config.survive if c.survive is None else c.survive) for c in served]
            ),
            response_size=np.array([content.response_size or 0.0 for content in served]),
            bandwidth=np.array([site.max_bandwidth or np.inf for site in config.sites.values()]),
        )


def _shares(splits: list[dict[str, dict[str, float]]], links: Links, names: Names) -> Floats:
    share = np.zeros((len(links), len(names.contents)))
    for node, split in enumerate(splits):
        for content, parts in split.items():
            for site in parts.keys() & names.site_index.keys():
                if (link := links.index[node, names.site_index[site]]) >= 0:
                    share[link, names.content_index[content]] = parts[site] / sum(parts.values())
    return share
