"""A generated network, and counters for it."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np


class Generated:
    """Nodes and sites on a plane. Popularity follows Zipf's law, and sites are 60% full."""

    def __init__(self, nodes: int, sites: int, contents: int) -> None:
        self._random = random = np.random.default_rng(1)
        self.nodes = [f"node{i}" for i in range(nodes)]
        self.sites = [f"site{j}" for j in range(sites)]
        self.contents = [f"content{c}" for c in range(contents)]
        offsets = random.uniform(0, 100, (nodes, 1, 2)) - random.uniform(0, 100, (sites, 2))
        self._distance = np.linalg.norm(offsets, axis=2).round(1)
        self._rates = 300 * random.lognormal(0, 0.5, (nodes, 1)) / np.arange(1, contents + 1) ** 0.8
        self._counts = np.zeros((nodes, contents), dtype=np.int64)

    def settings(self, **more: Any) -> dict[str, Any]:
        slots = round(self._rates.sum() / 100 / len(self.sites) / 0.6) + len(self.contents)
        nearest = np.argsort(self._distance, axis=1)[:, :10]
        return more | {
            "http": {"listen": "127.0.0.1:0"},
            "contents": {name: {"replica_capacity": 100} for name in self.contents},
            "sites": {name: {"max_replicas": slots} for name in self.sites},
            "access_nodes": {
                name: {"distances": {self.sites[j]: float(row[j]) for j in near}}
                for name, row, near in zip(self.nodes, self._distance, nearest, strict=True)
            },
        }

    def reports(self, time: float, elapsed: float) -> Iterator[tuple[str, bytes]]:
        """A topic and a payload for each node. Demand swings by a third over ten minutes."""
        phase = np.linspace(0, 2 * np.pi, len(self.nodes))[:, None]
        swing = 1 + np.sin(2 * np.pi * time / 600 + phase) / 3
        self._counts += self._random.poisson(self._rates * swing * elapsed)
        for node, counts in zip(self.nodes, self._counts.tolist(), strict=True):
            report = {"time": time, "requests": dict(zip(self.contents, counts, strict=True))}
            yield f"cdn/counters/{node}", json.dumps(report).encode()
