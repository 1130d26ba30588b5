"""What an operator should know before anything else, in words."""

from collections.abc import Iterator, Sequence
from itertools import compress
from typing import Literal, NamedTuple

from controller.base.arrays import Bools
from controller.control.reasons import rate
from controller.control.view import View
from controller.daemon.monitoring.telemetry import Telemetry

_LISTED = 6
_STALE_SAMPLES = 3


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


def _of_the_daemon(telemetry: Telemetry, view: View) -> Iterator[Notice]:
    if stuck := telemetry.stuck():
        yield Notice("error", f"{stuck.capitalize()}.")
    if not telemetry.connected:
        yield Notice("error", "Not connected to the broker. The fleet keeps its last commands.")
    elif silent := list(compress(view.network.names.nodes, silent_nodes(telemetry, view))):
        yield Notice("warning", f"No counters from {_some(silent)}. Last known demand is held.")
    if not telemetry.state_saved:
        yield Notice("error", "State cannot be saved. Control goes on; the log has the cause.")
    if telemetry.reload_error:
        yield Notice("warning", f"Reload failed, so the old config runs: {telemetry.reload_error}")
    if (last := telemetry.last_round) and last.verdict in ("fallback", "kept"):
        instead = "the greedy plan" if last.verdict == "fallback" else "the plan before"
        yield Notice("warning", f"The last solve gave no usable plan, so {instead} is in force.")
    if unknown := [f"{what} {name!r}" for what, name in sorted(telemetry.unknown_names)]:
        yield Notice("info", f"Reported, but not in the config: {_some(unknown)}.")
    if telemetry.role == "standby":
        yield Notice("info", "Another controller leads. Replicas and splits here may be old.")
    if telemetry.role == "shadow":
        yield Notice("info", "Shadow mode: this is what would be done. Nothing is published.")
    if view.config.paused:
        yield Notice("info", "Paused: nothing changes, except to steer around a failure.")


def _of_the_fleet(view: View) -> Iterator[Notice]:
    names = view.network.names
    if offline := list(compress(names.sites, ~view.online)):
        yield Notice("error", f"Offline: {_some(offline)}.")
    if stalled := list(compress(names.sites, map(any, view.stalled))):
        yield Notice("warning", f"Replicas did not become ready in time at {_some(stalled)}.")
    if not view.epoch:
        yield Notice("info", "No command yet. The first follows the first sample of demand.")
    elif spilling := list(compress(names.contents, view.overflow > 0)):
        amount = rate(view.overflow.sum())
        yield Notice("warning", f"{amount} of {_some(spilling)} goes to the origin.")
    if drained := [name for name, site in view.config.sites.items() if site.drain]:
        yield Notice("info", f"Drained: {_some(drained)}.")


def _some(names: Sequence[str]) -> str:
    more = len(names) - _LISTED
    return ", ".join(names[:_LISTED]) + (f" and {more:,} more" if more > 0 else "")
