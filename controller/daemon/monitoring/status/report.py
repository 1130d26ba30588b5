"""The document at `/status.json`. docs/metrics.md describes its keys."""

import asyncio
import math
from collections import Counter
from dataclasses import asdict
from itertools import compress
from typing import Any

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.names import ORIGIN
from controller.control.view import View
from controller.daemon.monitoring.status.history import SERIES
from controller.daemon.monitoring.status.notices import first_counters, notices, silent_nodes
from controller.daemon.monitoring.telemetry import VERSION, Telemetry
from controller.protocol.overrides import Action

Json = dict[str, Any]

_DECISIONS_OF_A_KIND = 200
"""Splits change far more often than replicas, and must not crowd them out."""
_USUAL_SPAN = 360
"""Samples."""


async def report(telemetry: Telemetry, view: View, content: str | None, span: float | None) -> Json:
    """For one content, or all together, with `span` seconds of history."""
    config, clock, last = view.config, telemetry.clock, telemetry.last_round
    span = span or _USUAL_SPAN * config.sample_period
    now, wall = clock.now(), clock.wall()
    times, values = telemetry.history.read(content, now - span)
    head = {
        "version": VERSION,
        "time": round(wall, 3),
        "role": telemetry.role,
        "connected": not telemetry.lacks_broker,
        "epoch": view.epoch,
        "paused": config.paused,
        "epsilon": config.epsilon,
        "sample_period": config.sample_period,
        "interval": config.interval,
        "content": content,
        "notices": [notice._asdict() for notice in notices(telemetry, view)],
        "last_round": last and asdict(last) | {"cost": view.cost, "gap": view.gap},
        "decisions": _decisions(telemetry, content),
        "operations": [entry.model_dump() for entry in reversed(telemetry.operations)],
        "overrides": [_override(*override) for override in telemetry.overrides],
        "events": [
            event.model_dump() | {"start": event.start.timestamp(), "end": event.end.timestamp()}
            for event in sorted(config.events, key=lambda event: event.start)
            if event.end.timestamp() > wall and content in (None, event.content)
        ],
        "first_counters": first_counters(telemetry, view),
        "history": {
            "span": span,
            "time": (times + wall - now).round(3).tolist(),
            **{key: list(map(_number, row)) for key, row in zip(SERIES, values, strict=True)},
        },
    }
    # The telemetry changes under a thread, but a view never does.
    heard = telemetry.counters_age(), silent_nodes(telemetry, view)
    return head | await asyncio.to_thread(_network, view, content, *heard)


def _override(action: Action, misfit: str | None) -> Json:
    shown = action.model_dump(exclude={"restores", "timer", "revision"})
    return {"text": action.words, **shown, "problem": misfit}


def _decisions(telemetry: Telemetry, content: str | None) -> list[Json]:
    """Newest first."""
    found = []
    seen: Counter[str] = Counter()
    for time, reason in reversed(telemetry.decisions):
        wanted = content is None or reason.content in (None, content)
        if wanted and seen[reason.kind] < _DECISIONS_OF_A_KIND:
            seen[reason.kind] += 1
            found.append({"time": round(time, 3), **vars(reason)})
    return found


def _network(view: View, content: str | None, age: Floats, silent: Bools) -> Json:
    names = view.network.names
    each = {name: slice(c, c + 1) for c, name in enumerate(names.contents)}
    chosen = slice(None) if content is None else each[content]
    return {
        "total": _totals(view, chosen),
        "site_loss": _site_loss(view),
        "contents": [{"name": name, **_totals(view, alone)} for name, alone in each.items()],
        "sites": [_site(view, j, chosen) for j in range(len(names.sites))],
        "nodes": [_node(view, i, chosen, age[i], silent[i]) for i in range(len(names.nodes))],
    }


def _totals(view: View, chosen: slice) -> Json:
    accuracy, ready = view.accuracy, view.ready[:, chosen].sum(axis=0)
    demand = np.nansum(view.demand[:, chosen], axis=0)
    return {
        "demand": _demand(view.demand[:, chosen]),
        "forecast": _number(view.forecast[:, chosen].sum()),
        "capacity": _number(ready @ view.network.capacity[chosen]),
        "overflow": _number(view.overflow[chosen].sum()),
        "ready": int(ready.sum()),
        "desired": int(view.desired[:, chosen].sum()),
        "overload_ratio": _mean(accuracy.overload_rate[chosen], accuracy.loaded[chosen]),
        "forecast_error": _mean(accuracy.forecast_error[chosen], demand),
        "last_value_error": _mean(accuracy.last_value_error[chosen], demand),
    }


def _site_loss(view: View) -> Json:
    """The worst single loss, over all contents."""
    j = int(view.site_loss.argmax())
    share = round(float(view.site_loss[j]), 4)
    site = view.network.names.sites[j] if share else None
    return {"site": site, "share": share, "survive": bool(view.network.survive.any())}


def _site(view: View, j: int, chosen: slice) -> Json:
    network = view.network
    name = network.names.sites[j]
    ready, desired, load = view.ready[j, chosen], view.desired[j, chosen], view.load[j, chosen]
    capacity = ready * network.capacity[chosen]
    columns = ready, desired, load.round(3), capacity, view.sites.stalled[j, chosen]
    keys = "ready", "desired", "load", "capacity", "stalled"
    cells = zip(network.names.contents[chosen], *(a.tolist() for a in columns), strict=True)
    return {
        "name": name,
        "online": bool(view.sites.agent_online[j]),
        "state": view.conditions[j],
        "fixed": bool(network.is_fixed[j]),
        "drained": view.config.sites[name].drain,
        "max_replicas": int(network.max_replicas[j]),
        "slots_used": int(view.ordered[j].sum()),
        "ready": int(ready.sum()),
        "desired": int(desired.sum()),
        "load": _number(load.sum()),
        "capacity": _number(capacity.sum()),
        "bandwidth": _number(view.bits[j]) if view.response_size.any() else None,
        "max_bandwidth": _number(network.bandwidth[j]),
        "replicas": {
            content: dict(zip(keys, cell, strict=True)) for content, *cell in cells if any(cell)
        },
    }


def _node(view: View, i: int, chosen: slice, age: float, silent: bool) -> Json:
    demand = np.nan_to_num(view.demand[i, chosen])
    weight = demand if demand.any() else np.ones_like(demand)
    targets = *view.network.names.sites, ORIGIN

    def named(shares: Floats) -> dict[str, float]:
        share = view.network.links.at_sites(i, shares[:, chosen]) @ (weight / weight.sum())
        share = np.append(share, 1 - share.sum()).round(4)
        return {targets[j]: float(share[j]) for j in np.flatnonzero(share > 0)}

    return {
        "name": view.network.names.nodes[i],
        "demand": _demand(view.demand[i, chosen]),
        "counters_age": round(float(age), 1),
        "silent": bool(silent),
        "split": named(view.share),
        "evidence": view.evidence[i],
        "wanted": named(view.wanted),
        "causes": [cause for cause, nodes in view.differences.items() if nodes[i]],
        "unreachable": list(compress(view.network.names.sites, view.unreachable[i])),
    }


def _demand(rates: Floats) -> float | None:
    return None if np.isnan(rates).all() else _number(np.nansum(rates))


def _mean(values: Floats, weights: Floats) -> float | None:
    return _number(values @ weights / weights.sum()) if weights.any() else None


def _number(value: float) -> float | None:
    return float(f"{value:.6g}") if math.isfinite(value) else None
