"""The daemon's config, a map and a trace, as sources for what a planner's file leaves out."""

import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Self, TypeVar

import numpy as np

from controller.base.names import Names
from controller.config import Config
from controller.config.load import load_config
from controller.config.topology import Topology, read_topology
from controller.errors import InputError
from controller.formats.documents import Document
from controller.formats.trace import survey_trace
from controller.formats.trace_rows import Meaning
from controller.formats.validation import unknown
from controller.planning.inputs import Link, Whole

Table = dict[str, dict[str, float]]

Model = TypeVar("Model", bound=Whole)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Sources:
    config: Config | None = None
    topology: Topology | None = None
    demand: Table = field(default_factory=dict)
    """Requests a second, by access node and content."""

    @classmethod
    def read(
        cls,
        *,
        config: str | Path | None = None,
        topology: str | Path | None = None,
        trace: str | Path | None = None,
        peak: bool = False,
        trace_values: Meaning | None = None,
    ) -> Self:
        """Demand is the trace's mean, or with `peak` that of its busiest sample."""
        if config and topology:
            raise InputError("take the network from a config or from a topology, not from both")
        if peak and not trace:
            raise InputError("peak demand needs a trace")
        network = read_topology(topology) if topology else None
        for assumption in network.assumptions if network else ():
            log.warning("%s: assumed: %s", topology, assumption)
        settings = _settings(config) if config else None
        return cls(settings, network, _demand(trace, settings, peak, trace_values) if trace else {})

    @property
    def sites(self) -> list[str]:
        """Those of the config that take replicas."""
        sites = self.config.sites if self.config else {}
        return [name for name, site in sites.items() if site.max_replicas and not site.drain]

    @property
    def access_nodes(self) -> list[str]:
        return list(self.config.access_nodes if self.config else self.demand)

    def distances(self, clients: Iterable[str], sites: Iterable[str]) -> Table:
        """From each client that the config or the map knows to the sites in its reach."""
        sites = list(sites)
        if self.topology:
            return _along(self.topology, clients, sites)
        found = {}
        for name, node in self.config.access_nodes.items() if self.config else ():
            reach = self.reach(name) or np.inf
            found[name] = {s: d for s, d in node.distances.items() if s in sites and d <= reach}
        return found

    def reach(self, node: str) -> float | None:
        assert self.config
        return self.config.access_nodes[node].max_distance or self.config.max_distance

    def links(self, sites: Iterable[str], written: list[Link]) -> list[Link]:
        """`written`, and a link between each other two of `sites`.

        A config has no distances between sites. The shortest way by one access node stands in.
        """
        sites = list(sites)
        lengths = _along(self.topology, sites, sites) if self.topology else {}
        for node in self.config.access_nodes.values() if self.config else ():
            for a, b in combinations([site for site in sites if site in node.distances], 2):
                way = node.distances[a] + node.distances[b]
                lengths.setdefault(a, {})[b] = min(way, lengths.get(a, {}).get(b, way))
        taken = {frozenset(link[:2]) for link in written}
        pairs = (pair for pair in combinations(sites, 2) if frozenset(pair) not in taken)
        return written + [(a, b, lengths[a][b]) for a, b in pairs if b in lengths.get(a, ())]

    def insist_on_map(self, names: Iterable[str]) -> None:
        for name in names:
            if self.topology and not self.topology.find(name):
                raise InputError(unknown("node of the topology", name, self.topology.nodes))


def load(path: str | Path, model: type[Model], fill: Callable[[Model], Model]) -> Model:
    """Reads a planner's file. `fill` returns it with what the sources add."""
    document = Document.read(path)
    problem = fill(document.validate(model))
    document.refuse(problem.flaws())
    return problem


def _settings(path: str | Path) -> Config:
    """A state folder that was left to its default must stay so in the config that is written."""
    config = load_config(path)
    if "state_dir" in Document.read(path).data:
        return config
    return config.model_copy(update={"state_dir": Config.model_fields["state_dir"].default})


def _along(topology: Topology, starts: Iterable[str], ends: list[str]) -> Table:
    index = {name: at for at, name in enumerate(topology.nodes)}
    rows, columns = ({n: at for n in names if (at := topology.find(n))} for names in (starts, ends))
    lengths = topology.distances(list(rows.values()))[:, [index[at] for at in columns.values()]]
    return {
        start: {end: d for end, d in zip(columns, row, strict=True) if d < np.inf}
        for start, row in zip(rows, lengths.tolist(), strict=True)
    }


def _demand(path: str | Path, config: Config | None, peak: bool, values: Meaning | None) -> Table:
    named = Names(tuple(config.access_nodes), (), tuple(config.contents)) if config else None
    names, trace = survey_trace(path, named, values)
    rates = trace.rates
    known = ~np.isnan(rates)
    demand = np.nansum(rates, axis=0) / known.sum(axis=0).clip(1)
    if peak:
        rates = np.where(known, rates, demand)
        demand = rates[rates.sum(axis=(1, 2)).argmax()]
    return {
        node: dict(zip(names.contents, row, strict=True))
        for node, row in zip(names.nodes, demand.tolist(), strict=True)
    }
