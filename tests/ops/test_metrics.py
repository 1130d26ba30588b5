import re
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import controller
from controller.daemon.clock import Clock
from controller.daemon.monitoring import metrics
from controller.daemon.monitoring.exposition import Family
from controller.daemon.monitoring.telemetry import RoundReport, Telemetry
from tests.ops.scenes import large, small
from tests.support.configs import config
from tests.support.servers import program


def text_of(telemetry):
    return b"".join(metrics.render(telemetry)).decode()


def series(text):
    """By name, then by label values in the order of the labels' names."""
    return {
        (sample.name, *(value for _, value in sorted(sample.labels.items()))): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def test_promtool_accepts_them_before_and_after_the_first_view():
    for telemetry in Telemetry(Clock()), small(config(metrics={"per_node": True})):
        command = [program("promtool"), "check", "metrics"]
        checked = subprocess.run(command, input=text_of(telemetry), capture_output=True, text=True)
        assert (checked.returncode, checked.stdout + checked.stderr) == (0, "")
        assert all(name.startswith("cdn_") for name, *_ in series(text_of(telemetry)))


def test_values():
    telemetry = small(desired=np.array([[5], [2]]), epoch=2**53 - 1)
    telemetry.refused["not_json"] += 3
    telemetry.reload_error = "bad"
    telemetry.note_round(RoundReport("surge", "paper", "failed", "fallback", 2.0))
    expected = {
        ("cdn_demand_requests_per_second", "video"): 600,
        ("cdn_capacity_requests_per_second", "video"): 500,
        ("cdn_overload_requests_per_second", "video"): 100,
        ("cdn_overflow_requests_per_second", "video"): 100,
        ("cdn_utilization_ratio", "video", "fra"): 0.5,
        ("cdn_replicas_desired", "video", "ams"): 5,
        ("cdn_replicas_ready", "video", "ams"): 3,
        ("cdn_overload_ratio", "video"): 0.005,
        ("cdn_epsilon",): 0.01,
        ("cdn_epoch",): 2**53 - 1,
        ("cdn_plan_cost", "distance"): 12.5,
        ("cdn_role", "leading"): 1,
        ("cdn_role", "standby"): 0,
        ("cdn_config_last_reload_successful",): 0,
        ("cdn_state_last_save_successful",): 1,
        ("cdn_messages_refused_total", "not_json"): 3,
        ("cdn_messages_refused_total", "late"): 0,
        ("cdn_rounds_total", "fallback"): 1,
        ("cdn_solves_total", "paper", "failed"): 1,
        ("cdn_solve_duration_seconds_sum",): 2.2,
    }
    found = series(text_of(telemetry))
    assert {key: found[key] for key in expected} == expected


def test_a_node_that_never_reported_is_as_stale_as_the_daemon_is_old():
    telemetry = small()
    telemetry.started -= 500
    telemetry.last_heard[1] = np.nan
    found = series(text_of(telemetry))
    assert found["cdn_counters_age_seconds", "paris"] < 100
    assert found["cdn_counters_age_seconds", "warsaw"] >= 500


def test_what_is_undefined_is_left_out():
    telemetry = small(gap=None, cost={})
    telemetry.view = replace(
        telemetry.view, sites=telemetry.view.sites._replace(ready=np.array([[3], [0]]))
    )
    found = series(text_of(telemetry))
    assert ("cdn_utilization_ratio", "video", "ams") in found
    assert ("cdn_utilization_ratio", "video", "fra") not in found
    assert not [key for key in found if key[0].startswith("cdn_plan_")]


def test_series_for_each_node_and_content_are_opt_in():
    def count(nodes, **settings):
        return len(series(text_of(large(nodes, 3, 10, **settings))))

    assert count(40) - count(20) == 20
    assert count(20, metrics={"per_node": True}) - count(20) == 2 * 20 * 10


def test_names_from_messages_make_no_series():
    telemetry = small()
    telemetry.unknown_names.add(("content", "stranger"))
    assert "stranger" not in text_of(telemetry)


def test_a_large_network_comes_in_small_pieces():
    pieces = list(metrics.render(large(100, 60, 200, metrics={"per_node": True})))
    lines = [piece.count(b"\n") for piece in pieces]
    assert sum(lines) > 80_000
    assert max(lines) <= 4000


def test_label_values_stay_text():
    name = 'a"b\\c\n} 1'
    text = "".join(Family("cdn_x", "Help.", [2], [("site", (name,))]).lines())
    assert series(text) == {("cdn_x", name): 2}


def test_every_reason_for_a_refusal_starts_at_zero():
    package = Path(controller.__file__).parent
    paths = [
        p for part in ("protocol", "daemon", "control") for p in (package / part).rglob("*.py")
    ]
    source = "".join(path.read_text() for path in paths)
    assert set(re.findall(r'Refused\(\s*"(\w+)"', source)) <= set(metrics.REFUSALS)
