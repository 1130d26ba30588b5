"""Every metric. Label values come from the config or from fixed lists, never from a message."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import get_args

import numpy as np
from prometheus_client import generate_latest

from controller.control.loop import Trigger, Verdict
from controller.control.view import Condition, View
from controller.daemon.monitoring.exposition import Family
from controller.daemon.monitoring.telemetry import VERSION, Role, Telemetry
from controller.protocol.messages import Kind
from controller.protocol.overrides import LIFTS
from controller.solvers.solve import Method, Outcome

REFUSALS = (
    "bad_count",
    "bad_field",
    "bad_topic",
    "late",
    "not_json",
    "retained",
    "too_frequent",
    "too_large",
    "too_many_reporters",
    "unknown_name",
)


def render(telemetry: Telemetry, view: View | None = None) -> Iterator[bytes]:
    """The text of `/metrics` in small pieces, all of them as of the first."""
    found = [
        *_process(telemetry),
        *_messages(telemetry),
        *_rounds(telemetry),
        *_overrides(telemetry),
    ]
    # A `view` that was prepared earlier fits the telemetry unless the config has changed since.
    if not (view and telemetry.view and view.network is telemetry.view.network):
        view = telemetry.view
    if view:
        found += [
            *_settings(view),
            *_demand(view, telemetry),
            *_service(view),
            *_placement(view),
            *_health(view, telemetry),
        ]
    yield generate_latest(telemetry.registry)
    for family in found:
        yield from map(str.encode, family.lines())


def _process(telemetry: Telemetry) -> Iterator[Family]:
    roles = get_args(Role)
    yield Family("cdn_build_info", "Always 1.", [1], [("version", (VERSION,))])
    yield Family(
        "cdn_role",
        "1 for the role that this controller has, 0 for the others.",
        [role == telemetry.role for role in roles],
        [("role", roles)],
    )
    yield Family(
        "cdn_broker_connected",
        "1 while connected to the broker. Absent in a shadow that needs none.",
        telemetry.connected if telemetry.needs_broker else np.nan,
    )
    yield Family(
        "cdn_demand_source_healthy",
        "0 while Prometheus fails, or lacks a counter or label. Absent if it is not a source.",
        telemetry.source_problem is None if telemetry.source else np.nan,
    )
    yield Family(
        "cdn_control_loop_age_seconds",
        "Time since the control loop last came round. It does so each second.",
        time.monotonic() - telemetry.last_progress,
    )
    yield Family(
        "cdn_config_last_reload_successful",
        "0 from a failed reload until one succeeds.",
        telemetry.reload_error is None,
    )
    yield Family(
        "cdn_state_last_save_successful",
        "0 while the state cannot be saved.",
        telemetry.state_saved,
    )


def _messages(telemetry: Telemetry) -> Iterator[Family]:
    yield _tally(
        "cdn_messages_received_total",
        "Messages received, refused ones too.",
        telemetry.received,
        "kind",
        get_args(Kind),
    )
    yield _tally(
        "cdn_messages_published_total",
        "Commands that the broker has taken.",
        telemetry.published,
        "kind",
        ("replicas", "split"),
    )
    yield _tally(
        "cdn_messages_refused_total",
        "Messages that were not used.",
        telemetry.refused,
        "reason",
        REFUSALS,
    )
    yield Family(
        "cdn_unknown_names",
        "Names that are reported but are not in the config, up to limits.unknown_names.",
        len(telemetry.unknown_names),
    )


def _rounds(telemetry: Telemetry) -> Iterator[Family]:
    yield Family("cdn_samples_total", "Demand samples taken.", telemetry.samples)
    yield _tally(
        "cdn_rounds_total",
        "Placement rounds, by what became of the solver's plan.",
        telemetry.rounds,
        "verdict",
        get_args(Verdict),
    )
    yield _tally(
        "cdn_round_triggers_total",
        "Placement rounds, by what started them.",
        telemetry.triggers,
        "trigger",
        get_args(Trigger),
    )
    methods, outcomes = get_args(Method), (*get_args(Outcome), "failed")
    in_use = {method for method, _ in telemetry.solves}
    if telemetry.view:
        in_use.add(telemetry.view.config.solver.method)
    methods = tuple(method for method in methods if method in in_use)
    yield Family(
        "cdn_solves_total",
        "Solves, by how they ended.",
        [[telemetry.solves[method, outcome] for outcome in outcomes] for method in methods],
        [("method", methods), ("outcome", outcomes)],
    )


def _overrides(telemetry: Telemetry) -> Iterator[Family]:
    commands = tuple(LIFTS.values())
    applied = Counter(a.command for a, misfit in telemetry.overrides if a.in_force and not misfit)
    yield Family(
        "cdn_overrides",
        "Operators' overrides in force: `drain`, `pause` or `pin-split`.",
        [applied[command] for command in commands],
        [("command", commands)],
    )


def _settings(view: View) -> Iterator[Family]:
    config, network = view.config, view.network
    site, content = ("site", network.names.sites), ("content", network.names.contents)
    yield Family("cdn_epsilon", "The accepted share of overload.", config.epsilon)
    yield Family("cdn_sample_period_seconds", "Time between samples.", config.sample_period)
    yield Family("cdn_interval_seconds", "Time between placements.", config.interval)
    yield Family("cdn_warmup_seconds", "Time that a new replica needs.", config.rollout.warmup)
    yield Family(
        "cdn_paused", "1 while the config or an operator pauses all changes.", config.paused
    )
    yield Family(
        "cdn_replica_capacity_requests_per_second",
        "What one replica serves.",
        network.capacity,
        [content],
    )
    yield Family("cdn_site_max_replicas", "Replicas that fit.", network.max_replicas, [site])
    yield Family(
        "cdn_site_max_bandwidth_bits_per_second",
        "What the site may send. Absent with no limit.",
        np.where(np.isfinite(network.bandwidth), network.bandwidth, np.nan),
        [site],
    )
    yield Family(
        "cdn_site_drained",
        "1 while the config or an operator drains the site.",
        [settings.drain for settings in config.sites.values()],
        [site],
    )


def _demand(view: View, telemetry: Telemetry) -> Iterator[Family]:
    names, accuracy = view.network.names, view.accuracy
    node, content = ("node", names.nodes), ("content", names.contents)
    yield Family(
        "cdn_demand_requests_per_second",
        "Measured demand. A silent node counts at its last rate.",
        np.nansum(view.demand, axis=0),
        [content],
    )
    yield Family(
        "cdn_forecast_requests_per_second",
        "Forecast for the next sample, with no margin.",
        view.forecast.sum(axis=0),
        [content],
    )
    yield Family(
        "cdn_forecast_peak_requests_per_second",
        "Forecast with its margin, summed over the sites.",
        view.peak.sum(axis=0),
        [content],
    )
    yield Family(
        "cdn_forecast_error_ratio",
        "Recent absolute error one sample ahead, as a share of demand.",
        accuracy.forecast_error,
        [content],
    )
    yield Family(
        "cdn_last_value_error_ratio",
        "The same error for a forecast that repeats the last sample.",
        accuracy.last_value_error,
        [content],
    )
    yield Family(
        "cdn_counters_age_seconds",
        "Time since the node's counters last came, or since the start if none have.",
        telemetry.counters_age(),
        [node],
    )
    yield Family(
        "cdn_stale_nodes",
        "Access nodes whose demand is held, because the latest sample had none.",
        (~view.fresh & ~np.isnan(view.demand)).sum(axis=0),
        [content],
    )
    if view.config.metrics.per_node:
        yield Family(
            "cdn_node_demand_requests_per_second",
            "Measured demand. Needs metrics.per_node.",
            view.demand,
            [node, content],
        )
        yield Family(
            "cdn_node_forecast_requests_per_second",
            "Forecast for the next sample. Needs metrics.per_node.",
            np.where(np.isnan(view.demand), np.nan, view.forecast),
            [node, content],
        )


def _service(view: View) -> Iterator[Family]:
    names, accuracy = view.network.names, view.accuracy
    site, content = ("site", names.sites), ("content", names.contents)
    capacity = view.ready * view.network.capacity
    yield Family(
        "cdn_capacity_requests_per_second",
        "What the ready replicas can serve.",
        capacity.sum(axis=0),
        [content],
    )
    yield Family(
        "cdn_load_requests_per_second",
        "Demand that reaches the site: as the proxies count it, or else by their splits.",
        view.load,
        [site, content],
    )
    yield Family(
        "cdn_utilization_ratio",
        "Load over ready capacity. Absent where no replica is ready.",
        view.load / np.where(capacity > 0, capacity, np.nan),
        [site, content],
    )
    yield Family(
        "cdn_bandwidth_bits_per_second",
        "Load times the mean response size. Absent while no size is known.",
        view.bits if view.response_size.any() else np.full(len(names.sites), np.nan),
        [site],
    )
    yield Family(
        "cdn_overload_requests_per_second",
        "Load beyond the ready capacity of the sites that it is sent to.",
        (view.load - capacity).clip(min=0).sum(axis=0),
        [content],
    )
    yield Family(
        "cdn_overflow_requests_per_second",
        "Demand that goes to no site, and so to the origin.",
        view.overflow,
        [content],
    )
    yield Family(
        "cdn_overload_ratio",
        "Recent share of (site, sample) pairs in overload, to set beside cdn_epsilon.",
        accuracy.overload_rate,
        [content],
    )
    yield Family(
        "cdn_loaded_samples_total", "(site, sample) pairs with traffic.", accuracy.loaded, [content]
    )
    yield Family(
        "cdn_overloaded_samples_total",
        "(site, sample) pairs with more traffic than ready capacity.",
        accuracy.overloaded,
        [content],
    )


def _placement(view: View) -> Iterator[Family]:
    names = view.network.names
    site, content = ("site", names.sites), ("content", names.contents)
    yield Family("cdn_epoch", "Epoch of the latest command.", view.epoch)
    yield Family(
        "cdn_replicas_desired", "Replicas that the rollout aims for.", view.desired, [site, content]
    )
    yield Family(
        "cdn_replicas_ordered",
        "Replicas that the site has been told to hold. An outside scaler can safely follow this.",
        view.ordered,
        [site, content],
    )
    yield Family("cdn_replicas_ready", "Replicas that can serve.", view.ready, [site, content])
    yield Family(
        "cdn_site_online", "0 while the site's agent is offline.", view.sites.agent_online, [site]
    )
    yield Family(
        "cdn_site_stalled_contents",
        "Contents whose replicas did not become ready in time.",
        view.sites.stalled.sum(axis=1),
        [site],
    )
    yield Family(
        "cdn_rollout_wait_seconds",
        "Longest wait for a replica to be ready, or for an access agent to confirm a shift.",
        [view.waiting_for_ready, view.waiting_for_shift],
        [("step", ("ready", "shift"))],
    )
    yield _tally(
        "cdn_commands_withheld_total",
        "Commands that failed their last check and were not published.",
        Counter(view.withheld),
        "kind",
        ("replicas", "split"),
    )
    yield Family(
        "cdn_plan_cost",
        "Cost of the latest plan.",
        list(view.cost.values()),
        [("term", tuple(view.cost))],
    )
    yield Family(
        "cdn_plan_gap_ratio",
        "How far above the optimum the latest plan can be. Absent if no bound was proved.",
        np.nan if view.gap is None else view.gap,
    )


def _health(view: View, telemetry: Telemetry) -> Iterator[Family]:
    names, states = view.network.names, get_args(Condition)
    node, site = ("node", names.nodes), ("site", names.sites)
    yield Family(
        "cdn_site_state",
        "1 for the state that the site is known to be in, 0 for the others.",
        [[state == condition for state in states] for condition in view.conditions],
        [site, ("state", states)],
    )
    yield Family(
        "cdn_site_loss_ratio",
        "Share of demand that the loss of this site would leave without capacity.",
        view.site_loss,
        [site],
    )
    yield Family(
        "cdn_unsurvived_ratio",
        "The same for the contents with survive: 1. Absent if there are none.",
        view.unsurvived if view.network.survive.any() else np.full(len(names.sites), np.nan),
        [site],
    )
    yield Family(
        "cdn_site_unreachable_nodes",
        "Access nodes whose proxy cannot use replicas that the site has.",
        view.unreachable.sum(axis=0),
        [site],
    )
    yield Family(
        "cdn_split_deviation_ratio",
        "Share of the node's demand that is not going where it is wanted. Absent with no cause.",
        np.array(
            [np.where(nodes, view.deviation, np.nan) for nodes in view.differences.values()]
        ).T,
        [node, ("cause", tuple(view.differences))],
    )
    yield Family(
        "cdn_node_problems",
        "Faults that the node's agents report, such as sticky sessions. Absent with none.",
        [len(telemetry.problems.get(name, ())) or np.nan for name in names.nodes],
        [node],
    )


def _tally(name: str, help: str, counts: Counter[str], label: str, known: Iterable[str]) -> Family:
    """Each known value starts at zero, or `increase()` would miss its first count."""
    values = tuple(sorted({*known, *counts}))
    return Family(name, help, [counts[value] for value in values], [(label, values)])
