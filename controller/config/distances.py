"""Distances that a config leaves to a table, a topology or coordinates."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path

from controller.arrays import Floats
from controller.config.distance_table import Distances, read_distance_table
from controller.config.globe import great_circle_km, unit_vectors
from controller.config.schema import Config, Place
from controller.files.documents import Document
from controller.files.problems import Problem, unknown

log = logging.getLogger(__name__)


def with_distances(config: Config, document: Document) -> Config:
    """`config` with each distance written at its access node. Those already there win."""
    source = config.distances
    if source.table:
        found = read_distance_table(source.table, list(config.access_nodes), list(config.sites))
    elif source.topology:
        found = _along_topology(source.topology, config, document)
    else:
        found = _from_coordinates(config)
    nodes = {
        name: node.model_copy(update={"distances": found.get(name, {}) | node.distances})
        for name, node in config.access_nodes.items()
    }
    return config.model_copy(update={"access_nodes": nodes})


def _from_coordinates(config: Config) -> Distances:
    def located(places: Mapping[str, Place]) -> tuple[list[str], Floats]:
        points = {name: place.coordinates for name, place in places.items() if place.coordinates}
        return list(points), unit_vectors([(p.latitude, p.longitude) for p in points.values()])

    (nodes, here), (sites, there) = located(config.access_nodes), located(config.sites)
    return _by_name(nodes, sites, great_circle_km(here[:, None], there) * config.distances.scale)


def _along_topology(path: Path, config: Config, document: Document) -> Distances:
    # SciPy takes longer to import than most configs take to load.
    from controller.config.topology import read_topology

    topology = read_topology(path)
    for assumption in topology.assumptions:
        log.warning("%s: assumed: %s", path, assumption)

    problems = []
    given = {site for node in config.access_nodes.values() for site in node.distances}

    def attach(section: str, places: Mapping[str, Place], optional: set[str]) -> dict[str, str]:
        attached = {}
        for name, place in places.items():
            label = place.topology_node or name
            if node := topology.find(label):
                attached[name] = node
            elif place.topology_node or name not in optional:
                message = unknown("topology_node", label, topology.nodes)
                problems.append(Problem((section, name, "topology_node"), message))
        return attached

    sites = attach("sites", config.sites, given)
    written = {name for name, node in config.access_nodes.items() if node.distances}
    nodes = attach("access_nodes", config.access_nodes, written)
    if problems:
        raise document.error(problems)
    index = {name: at for at, name in enumerate(topology.nodes)}
    lengths = topology.distances(list(sites.values()))[:, [index[n] for n in nodes.values()]]
    return _by_name(list(nodes), list(sites), lengths.T * config.distances.scale)


def _by_name(nodes: list[str], sites: list[str], lengths: Floats) -> Distances:
    # Six digits keep `check` readable, and equal from one machine to the next.
    return {
        node: {site: float(f"{d:.6g}") for site, d in zip(sites, row, strict=True) if d < math.inf}
        for node, row in zip(nodes, lengths.tolist(), strict=True)
    }
