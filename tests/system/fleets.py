"""The small networks that are simulated, and the config that the operator has written for each."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from controller.config import Config
from tests.system.story import CONTROLLER, PERIOD, Kind

CAPACITY = 100
WARMUP = 10
FORGET_AFTER = 150
"""Longer than any passing fault of the search. A silence beyond it is taken for a departure."""


class Layout(NamedTuple):
    slots: dict
    """By managed site."""
    fixed: dict
    distances: dict
    demand: dict
    proxies: tuple
    """Each is NODE or NODE/REPORTER. Those of one node share its demand equally."""


LAYOUTS = {
    "one node": Layout(
        slots={"ams": 20, "fra": 20, "lon": 20},
        fixed={},
        distances={"paris": {"ams": 10, "fra": 20, "lon": 30}},
        demand={"paris": {"video": 850}},
        proxies=("paris",),
    ),
    "two sites": Layout(
        slots={"ams": 40, "fra": 40},
        fixed={},
        distances={"paris": {"ams": 5, "fra": 40}, "lyon": {"ams": 10, "fra": 30}},
        demand={"paris": {"video": 1250}, "lyon": {"video": 250}},
        proxies=("paris/a", "paris/b", "lyon"),
    ),
    "two contents": Layout(
        slots={"ams": 12, "fra": 24, "lon": 24},
        fixed={},
        distances={"paris": {"ams": 5, "fra": 30, "lon": 40}, "lyon": {"fra": 5, "lon": 30}},
        demand={"paris": {"video": 650, "web": 350}, "lyon": {"video": 350, "web": 250}},
        proxies=("paris", "lyon"),
    ),
    "fixed site": Layout(
        slots={"ams": 24, "fra": 24},
        fixed={"old": {"video": 6}},
        distances={"paris": {"old": 5, "ams": 20, "fra": 40}, "lyon": {"old": 30, "fra": 5}},
        demand={"paris": {"video": 450}, "lyon": {"video": 750}},
        proxies=("paris", "lyon"),
    ),
}
AGENTS = "new", "old", "mixed", "unchecked"
"""Of this release; of the first; in turn; and of this one, on proxies that check no health."""


@dataclass(frozen=True)
class Fleet:
    layout: str = "one node"
    agents: str = "new"
    ramp: int = 0
    settled: bool = True
    """False: the faults begin at the very first start."""

    def __str__(self):
        start = "settled" if self.settled else "at its first start"
        return f"{self.layout}, {self.agents} agents, a ramp of {self.ramp} s, {start}"

    @property
    def plan(self):
        return LAYOUTS[self.layout]

    @property
    def contents(self):
        return list(self.plan.demand["paris"])

    def is_old(self, index):
        return self.agents == "old" or (self.agents == "mixed" and index % 2 == 0)

    def cast(self, role):
        """Who can be the target that a `Kind` calls `role`."""
        plan = self.plan
        return {
            "node": [*plan.demand],
            "proxy": [*plan.proxies],
            "site": [*plan.slots, *plan.fixed],
            "content": self.contents,
            "client": [CONTROLLER, *plan.slots, *plan.proxies],
            "late": ["nobody", "the agents", CONTROLLER, *plan.slots],
            "off": ["fast", "slow"],
        }[role]


@lru_cache(maxsize=4096)
def config_of(fleet, reloads):
    """The config with the operator's `reloads`, but for any that `check` would refuse."""
    plan = fleet.plan

    def kept(names, dropped):
        return [name for name in names if not reloads.has(dropped, name)] or [*names]

    contents = kept(fleet.contents, Kind.CONTENT_DROPPED)
    sites = {}
    for name in kept(fleet.cast("site"), Kind.SITE_DROPPED):
        divisor = 1 + reloads.has(Kind.SHRUNK, name)
        if name in plan.fixed:
            sites[name] = {"fixed": {c: n // divisor for c, n in plan.fixed[name].items()}}
        else:
            sites[name] = {"max_replicas": plan.slots[name] // divisor}
        sites[name]["drain"] = reloads.has(Kind.DRAINED, name)
    nodes = {
        name: {"distances": {s: d for s, d in plan.distances[name].items() if s in sites}}
        for name in kept(plan.demand, Kind.NODE_DROPPED)
    }
    for node, site in reloads.targets(Kind.PINNED):
        if node in nodes and site in nodes[node]["distances"] and "video" in contents:
            nodes[node]["pinned_split"] = {"video": {site: 1}}
    return Config.model_validate(
        {
            "sample_period": f"{PERIOD}s",
            "interval": f"{2 * PERIOD}s",
            "paused": reloads.has(Kind.PAUSED),
            "solver": {"method": "greedy"},
            "demand": {"forget_after": f"{FORGET_AFTER}s"},
            "rollout": {
                "warmup": f"{WARMUP}s",
                "scale_down_delay": "20s",
                "ready_timeout": "20s",
                "confirm_timeout": "20s",
                "ramp": f"{fleet.ramp}s",
            },
            "contents": {name: {"replica_capacity": CAPACITY} for name in contents},
            "sites": sites,
            "access_nodes": nodes,
        }
    )
