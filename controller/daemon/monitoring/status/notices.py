"""What an operator should know before anything else, in words."""

import json
import shlex
from collections.abc import Iterator, Sequence
from itertools import compress, islice
from typing import Literal, NamedTuple

import numpy as np

from controller.base.arrays import Bools
from controller.control.reasons import rate
from controller.control.view import Cause, View
from controller.daemon.monitoring.telemetry import Telemetry
from controller.protocol.messages import Topics

_LISTED = 6
_STALE_SAMPLES = 3
CAUSES: dict[Cause, str] = {
    "unconfirmed": "No confirmation from {}, so the split that was last applied is planned for.",
    "site_down": "A site is down, so traffic from {} goes to the fallback.",
    "not_followed": "The proxy at {} does not follow its split. Look for sticky sessions, a "
    "balance method that ignores weights, or servers that are out of service.",
    "ramp": "Traffic from {} is moving gradually, over rollout.ramp.",
    "pin_waits": "The pinned split of {} waits for replicas that can carry it.",
}


class Notice(NamedTuple):
    level: Literal["error", "warning", "info"]
    text: str


def notices(telemetry: Telemetry, view: View) -> list[Notice]:
    found = [*_of_the_daemon(telemetry, view)]
    # A standby hears from no site, so what it holds about them is old.
    if telemetry.role != "standby":
        found += _of_the_fleet(view)
    return sorted(found, key=lambda notice: ("error", "warning", "info").index(notice.level))


def silent_nodes(telemetry: Telemetry, view: View) -> Bools:
    return telemetry.counters_age() > _STALE_SAMPLES * view.config.sample_period


def first_counters(telemetry: Telemetry, view: View) -> dict[str, str] | None:
    """Two commands that would each send some demand, while none has ever come."""
    heard = not (np.isnan(view.demand).all() and np.isnan(telemetry.last_heard).all())
    if heard or telemetry.source:
        return None
    mqtt, names = view.config.mqtt, view.network.names
    node, host = names.nodes[0], f"[{mqtt.host}]" if ":" in mqtt.host else mqtt.host
    agent = ["cdn-controller", "agent", "access", "--node", node, "--mqtt", f"{host}:{mqtt.port}"]
    topic = Topics(mqtt.prefix).counters(node)
    publish = ["mosquitto_pub", "-h", mqtt.host, "-p", str(mqtt.port), "-t", topic, "-m"]
    period = view.config.sample_period
    reports = (
        json.dumps({"time": time, "requests": {names.contents[0]: count}}, ensure_ascii=False)
        for time, count in ((0, 0), (period, round(100 * period)))
    )
    return {
        "agent": shlex.join([*agent, "--haproxy", "/run/haproxy/admin.sock"]),
        "by_hand": "\n".join(shlex.join([*publish, report]) for report in reports),
    }


def _of_the_daemon(telemetry: Telemetry, view: View) -> Iterator[Notice]:
    if stuck := telemetry.stuck():
        yield Notice("error", f"{stuck.capitalize()}.")
    if telemetry.source_problem:
        yield Notice("warning", f"{telemetry.source}: {telemetry.source_problem}.")
    if telemetry.lacks_broker:
        yield Notice("error", "Not connected to the broker. The fleet keeps its last commands.")
    elif silent := list(compress(view.network.names.nodes, silent_nodes(telemetry, view))):
        held = "" if np.isnan(view.demand).all() else " Last known demand is held."
        yield Notice("warning", f"No counters from {_some(silent)}.{held}")
    if not telemetry.state_saved:
        yield Notice("error", "State cannot be saved. Control goes on; the log has the cause.")
    if telemetry.connected and not telemetry.overrides_shared:
        text = "The broker has not taken the overrides, so a standby would not know them."
        yield Notice("warning", f"{text} Check that its ACL allows controller/overrides.")
    if telemetry.reload_error:
        yield Notice("warning", f"Reload failed, so the old config runs: {telemetry.reload_error}")
    if (last := telemetry.last_round) and last.verdict in ("fallback", "kept"):
        instead = "the greedy plan" if last.verdict == "fallback" else "the plan before"
        yield Notice("warning", f"The last solve gave no usable plan, so {instead} is in force.")
    if unknown := [f"{what} {name!r}" for what, name in sorted(telemetry.unknown_names)]:
        yield Notice("info", f"Reported, but not in the config: {_some(unknown)}.")
    said: dict[str, list[str]] = {}
    for node, texts in telemetry.problems.items():
        for text in texts:
            said.setdefault(text, []).append(node)
    for text, nodes in islice(said.items(), _LISTED):
        yield Notice("warning", f"At {_some(nodes)}: {text}")
    if telemetry.role == "standby":
        yield Notice("info", "Another controller leads. Replicas and splits here may be old.")
    if telemetry.role == "shadow":
        yield Notice("info", "Shadow mode: this is what would be done. Nothing is published.")
    if view.config.paused:
        yield Notice("info", "Paused: nothing changes, except to steer around a failure.")


def _of_the_fleet(view: View) -> Iterator[Notice]:
    names = view.network.names
    sites, states = view.sites, np.array(view.conditions)
    dead = states == "unreachable"
    for j in np.flatnonzero(view.unreachable.any(axis=0))[:_LISTED]:
        nodes = _some(list(compress(names.nodes, view.unreachable[:, j])))
        who = "proxy" if view.unreachable[:, j].sum() == 1 else "proxies"
        yield Notice(
            "error", f"{names.sites[j]} is unreachable: the {who} at {nodes} cannot use it."
        )
    if offline := list(compress(names.sites, dead & ~view.unreachable.any(axis=0))):
        yield Notice("error", f"Offline: {_some(offline)}.")
    if lost := list(compress(names.sites, ~sites.agent_online & ~dead & (states != "drained"))):
        yield Notice("warning", f"No agent at {_some(lost)}. The replicas there are still used.")
    for cause, differing in view.differences.items():
        if nodes := _some(list(compress(names.nodes, differing))):
            worst = view.deviation[differing].max()
            off = f" Up to {worst:.0%} of a node's traffic is not where it is wanted." * bool(
                worst >= 0.01
            )
            yield Notice(
                "info" if cause == "ramp" else "warning", CAUSES[cause].format(nodes) + off
            )
    if stalled := list(compress(names.sites, map(any, sites.stalled))):
        yield Notice("warning", f"Replicas did not become ready in time at {_some(stalled)}.")
    if not view.epoch:
        yield Notice("info", "No command yet. The first follows the first sample of demand.")
    elif spilling := list(compress(names.contents, view.overflow > 0)):
        amount = rate(view.overflow.sum())
        yield Notice("warning", f"{amount} of {_some(spilling)} goes to the origin.")
    for state in ("draining", "blocked by pause", "drained"):
        if drained := list(compress(names.sites, states == state)):
            title = (
                "Drain blocked by the pause" if state == "blocked by pause" else state.capitalize()
            )
            yield Notice("info", f"{title}: {_some(drained)}.")


def _some(names: Sequence[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {more:,} more" if more > 0 else "")
