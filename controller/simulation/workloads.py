"""The demand that a simulation faces: a trace, or one made up to fit a config."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from controller.base.arrays import Bools, Floats, Ints
from controller.config import Config, Network
from controller.errors import InputError
from controller.formats.trace import MAX_VALUES, Trace, read_trace
from controller.formats.trace_rows import Meaning

_START = datetime(2026, 1, 5, tzinfo=UTC).timestamp()
_DAY = 86_400.0
_FULLNESS = 0.4
"""The share of all slots that a daily peak needs, before any margin."""
_EVENT_RATE, _NODE_LIMIT = 0.005, 10
"""Lo Presti et al., section VI: births and deaths in a sample, and the most units at a node."""


class Outage(NamedTuple):
    site: int
    samples: range


@dataclass(frozen=True)
class Workload:
    trace: Trace
    outage: Outage | None = None

    def online(self, sample: int, sites: int) -> Bools:
        online = np.ones(sites, dtype=bool)
        if self.outage and sample in self.outage.samples:
            online[self.outage.site] = False
        return online


def recorded(
    path: Path, config: Config, duration: float | None, values: Meaning | None = None
) -> Workload:
    trace = read_trace(path, Network.from_config(config).names, config.sample_period, values)
    samples = _samples(duration, trace.period) if duration else None
    return Workload(trace.first(samples))


def made_up(name: str, config: Config, duration: float | None, seed: int) -> Workload:
    network, period = Network.from_config(config), config.sample_period
    nodes, _, contents = network.names.shape
    usual = 2000 if name == "birth-death" else np.clip(round(_DAY / period), 600, 8640)
    samples = _samples(duration, period) if duration else int(usual)
    if samples * nodes * contents > MAX_VALUES // 10:
        raise InputError(
            f"{samples:,} samples of {nodes * contents:,} series are too many to make up; "
            "give a shorter --duration"
        )
    random = np.random.default_rng(seed)
    if name == "birth-death":
        units = _birth_death(random, samples, nodes, contents)
        return Workload(Trace(_START, period, units * network.capacity))

    mean = _daily(random, network, samples, period)
    if name == "flash-crowd":
        mean *= _crowds(random, samples, nodes, contents)
    counts = random.poisson((mean * period).clip(max=1e15))
    trace = Trace(_START, period, counts / period)
    if name != "outage":
        return Workload(trace)
    nearest = network.distance.argmin(axis=1)
    busiest = int(np.bincount(nearest, weights=mean.sum(axis=(0, 2))).argmax())
    return Workload(trace, Outage(busiest, range(samples * 7 // 10, samples * 8 // 10)))


def _samples(duration: float, period: float) -> int:
    return max(1, math.ceil(duration / period - 1e-9))


def _birth_death(random: Generator, samples: int, nodes: int, contents: int) -> Ints:
    """Units of one replica's capacity, starting from the chain's stationary distribution."""
    units = np.empty((samples, nodes, contents), dtype=np.int64)
    # Every state within a node's limit is equally likely.
    now = random.multinomial(_NODE_LIMIT, random.dirichlet(np.ones(contents + 1), nodes))[:, 1:]
    for sample in range(samples):
        draw = random.random(now.shape)
        now = now - ((draw < _EVENT_RATE) & (now > 0))
        born = draw > 1 - _EVENT_RATE
        now += born & (now.sum(axis=1, keepdims=True) + born.cumsum(axis=1) <= _NODE_LIMIT)
        units[sample] = now
    return units


def _daily(random: Generator, network: Network, samples: int, period: float) -> Floats:
    """An evening peak, a few hours apart from node to node, on a level that wanders."""
    nodes, _, contents = network.names.shape
    weight = random.lognormal(0, 0.5, (nodes, 1)) / np.arange(1, contents + 1)
    peak = _FULLNESS * network.max_replicas.sum() * network.capacity * weight / weight.sum()
    day = np.arange(samples)[:, None, None] * period / _DAY + random.uniform(-0.1, 0.1, (nodes, 1))
    cycle = 0.6 + 0.4 * np.cos(2 * np.pi * (day - 20 / 24))
    own, shared = (random.normal(0, 0.015, (samples, size, contents)) for size in (nodes, 1))
    wander = own + shared / 2
    for sample in range(1, samples):
        wander[sample] += 0.95 * wander[sample - 1]
    mean: Floats = peak * cycle * np.exp(wander)
    return mean


def _crowds(random: Generator, samples: int, nodes: int, contents: int) -> Floats:
    """Two crowds, each for one content at a third of the nodes. They come fast and go slowly."""
    factor = np.ones((samples, nodes, contents))
    for start in (0.4, 0.75):
        since = (np.arange(samples) / samples - start).clip(min=0)
        shape = (1 - np.exp(-((since / 0.006) ** 2))) * np.exp(-since / 0.04)
        crowded = random.choice(nodes, math.ceil(nodes / 3), replace=False)
        factor[:, crowded, random.integers(contents)] += 4 * shape[:, None]
    return factor


def paper_network(interval: int = 20) -> Config:
    """Section VI of Lo Presti et al., with a second as its unit of time.

    The paper only pictures its map. This is a transit-stub graph of the same size: seven sites on
    a ring of fast links (weight 1) with one chord, and eight stubs of three access nodes, each
    behind a slow link (weight 2).
    """
    import networkx as nx

    graph = nx.Graph()
    nx.add_cycle(graph, [f"site{j}" for j in range(7)], weight=1)
    graph.add_edge("site0", "site3", weight=1)
    sites = list(graph)
    for stub in range(8):
        graph.add_edge(f"site{stub % 7}", f"node{3 * stub}", weight=2)
        nx.add_star(graph, [f"node{3 * stub + k}" for k in range(3)], weight=1)
    length = dict(nx.shortest_path_length(graph, weight="weight"))
    return Config.model_validate(
        {
            "sample_period": "1s",
            "interval": f"{interval}s",
            "epsilon": 0.05,
            "costs": {"distance": 1, "maintain": 10, "add": 0, "remove": 0},
            "rollout": {"warmup": 0, "scale_down_delay": 0},
            "contents": {name: {"replica_capacity": 1} for name in ("a", "b")},
            "sites": {site: {"max_replicas": 30} for site in sites},
            "access_nodes": {
                f"node{i}": {"distances": {site: length[f"node{i}"][site] for site in sites}}
                for i in range(24)
            },
        }
    )
