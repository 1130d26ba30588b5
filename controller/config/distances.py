"""Distances that a config leaves to a table, a topology or coordinates."""

import logging
import math
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

from controller.base.arrays import Floats
from controller.config.distance_table import Distances, read_distance_table
from controller.config.geo import great_circle_km, unit_vectors
from controller.config.schema import Config, Place
from controller.errors import did_you_mean
from controller.formats.documents import Document
from controller.formats.validation import ValidationIssue, unknown

log = logging.getLogger(__name__)


def with_distances(config: Config, document: Document) -> Config:
    """`config` with each distance written at its access node. Those already there win."""
    source = config.distances
    document.refuse(
        ValidationIssue(("distances", key), f"{path} {fault}")
        for key, path in source
        if isinstance(path, Path) and (fault := _unreadable(path))
    )
    if source.table:
        found = _from_table(source.table, config, document)
    elif source.topology:
        found = _along_topology(source.topology, config, document)
    else:
        found = _from_coordinates(config)
    nodes = {
        name: node.model_copy(update={"distances": found.get(name, {}) | node.distances})
        for name, node in config.access_nodes.items()
    }
    return config.model_copy(update={"access_nodes": nodes})


def _unreadable(path: Path) -> str | None:
    if not os.access(path, os.R_OK):
        return "does not exist or cannot be read"
    return "is a folder" if path.is_dir() else None


def _from_coordinates(config: Config) -> Distances:
    def located(places: Mapping[str, Place]) -> tuple[list[str], Floats]:
        points = {name: place.coordinates for name, place in places.items() if place.coordinates}
        return list(points), unit_vectors([(p.latitude, p.longitude) for p in points.values()])

    (nodes, here), (sites, there) = located(config.access_nodes), located(config.sites)
    return _by_name(nodes, sites, great_circle_km(here[:, None], there) * config.distances.scale)


def _from_table(path: Path, config: Config, document: Document) -> Distances:
    table = read_distance_table(path, list(config.access_nodes), list(config.sites))
    present = {"access_nodes": table.nodes, "sites": table.sites}
    problems = (
        ValidationIssue((section, name), f"is not in {path}{did_you_mean(name, table.labels)}")
        for section, name, _, written in _places(config)
        if name not in present[section] and not written
    )
    document.refuse(problems)
    return table.distances


def _along_topology(path: Path, config: Config, document: Document) -> Distances:
    # SciPy takes longer to import than most configs take to load.
    from controller.config.topology import read_topology

    topology = read_topology(path)
    for assumption in topology.assumptions:
        log.warning("%s: assumed: %s", path, assumption)

    problems = []
    attached: dict[str, dict[str, str]] = {"access_nodes": {}, "sites": {}}
    for section, name, place, written in _places(config):
        label = place.topology_node or name
        if node := topology.find(label):
            attached[section][name] = node
        elif place.topology_node or not written:
            message = unknown("topology_node", label, topology.nodes)
            problems.append(ValidationIssue((section, name, "topology_node"), message))
    document.refuse(problems)
    nodes, sites = attached["access_nodes"], attached["sites"]
    index = {name: at for at, name in enumerate(topology.nodes)}
    lengths = topology.distances(list(sites.values()))[:, [index[n] for n in nodes.values()]]
    return _by_name(list(nodes), list(sites), lengths.T * config.distances.scale)


def _places(config: Config) -> Iterator[tuple[str, str, Place, bool]]:
    """Section, name and place, and whether it has written distances and so needs no source."""
    written = {site for node in config.access_nodes.values() for site in node.distances}
    for name, site in config.sites.items():
        yield "sites", name, site, name in written
    for name, node in config.access_nodes.items():
        yield "access_nodes", name, node, bool(node.distances)


def _by_name(nodes: list[str], sites: list[str], lengths: Floats) -> Distances:
    # Six digits keep `check` readable, and equal from one machine to the next.
    return {
        node: {site: float(f"{d:.6g}") for site, d in zip(sites, row, strict=True) if d < math.inf}
        for node, row in zip(nodes, lengths.tolist(), strict=True)
    }
