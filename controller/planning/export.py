"""A plan as a config for the daemon."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import yaml
from pydantic import ValidationError

from controller.base.names import ORIGIN, check_name
from controller.config import Config
from controller.errors import InputError

DEFAULT_REPLICA_CAPACITY = 100.0
_HEADROOM = 2
"""Where nothing says how much fits at a site, it may hold this many times the plan's replicas."""
_MOST_REPLICAS = 1_000_000


@dataclass(frozen=True)
class PlanOutline:
    """What a config needs of a plan."""

    contents: list[str]
    load: dict[str, dict[str, float]]
    """Requests a second, by each site in use and each content that it holds."""
    distances: dict[str, dict[str, float]]
    """By access node and site."""
    capacity: dict[str, float] = field(default_factory=dict)
    """Requests a second, for the sites that have a limit."""


def config_text(
    layout: PlanOutline,
    base: Config | None = None,
    *,
    replica_capacity: float = DEFAULT_REPLICA_CAPACITY,
    pin: bool = False,
) -> str:
    """YAML. Settings that the plan has no say in come from `base`.

    The plan's replicas are floors that the daemon may add to, or with `pin` exact counts.
    """
    if not layout.load:
        raise InputError("this plan uses no site, and a config needs one")
    data: dict[str, Any] = base.model_dump(mode="json", exclude_defaults=True) if base else {}
    data.pop("distances", None)  # They are all written out.
    old = {key: data.pop(key, {}) for key in ("contents", "sites", "access_nodes")}
    content_names, site_names = _valid(layout.contents), _valid(layout.load, reserved=[ORIGIN])
    contents = {
        name: old["contents"].get(name, {"replica_capacity": replica_capacity})
        for name in content_names.values()
    }
    slowest = min(content["replica_capacity"] for content in contents.values())

    sites = {}
    for site, loads in layout.load.items():
        counts = {}
        for content, rate in loads.items():
            each = contents[content_names[content]]["replica_capacity"]
            counts[content_names[content]] = max(1, math.ceil(rate / each - 1e-9))
        entry = _without(old["sites"].get(site, {}), "pinned", "min_replicas", "drain")
        needed = sum(counts.values())
        room = layout.capacity[site] / slowest if site in layout.capacity else _HEADROOM * needed
        most = entry.get("max_replicas", min(math.ceil(room), _MOST_REPLICAS))
        floors = {"pinned" if pin else "min_replicas": counts} if counts else {}
        sites[site_names[site]] = entry | {"max_replicas": max(most, needed, 1)} | floors

    nodes = {}
    for node, name in _valid(layout.distances).items():
        entry = _without(old["access_nodes"].get(node, {}))
        known = entry.get("distances", {}) | layout.distances[node]
        reach = {site_names[site]: known[site] for site in site_names if site in known}
        nodes[name] = entry | {"distances": reach}
    events = [e for e in data.pop("events", ()) if e["content"] in contents]
    events = [e for e in events if nodes.keys() >= set(e.get("access_nodes", ()))]
    data |= {"contents": contents, "sites": sites, "access_nodes": nodes}
    data |= {"events": events} if events else {}
    try:
        Config.model_validate(data)
    except ValidationError as error:
        fault = error.errors()[0]
        where = ".".join(map(str, fault["loc"]))
        raise InputError(f"this plan does not fit in a config: {where}: {fault['msg']}") from None
    dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
    return yaml.dump(
        data, Dumper=dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )


def _without(entry: Mapping[str, Any], *keys: str) -> dict[str, Any]:
    dropped = {*keys, "coordinates", "topology_node"}
    return {key: value for key, value in entry.items() if key not in dropped}


def _valid(names: Iterable[str], reserved: Iterable[str] = ()) -> dict[str, str]:
    """A name that the daemon accepts for each: `New York` becomes `New-York`."""
    names, taken = list(names), set(reserved)
    valid = {name: name for name in names if name not in taken and _is_valid(name)}
    taken |= valid.keys()
    for name in names:
        if name not in valid:
            stem = new = re.sub(r"[^\w.:@-]+", "-", name).strip(".:@-")[:120] or "unnamed"
            number = 1
            while new in taken:
                number += 1
                new = f"{stem}-{number}"
            valid[name] = new
            taken.add(new)
    return {name: valid[name] for name in names}


def _is_valid(name: str) -> bool:
    try:
        check_name(name)
    except ValueError:
        return False
    return True
