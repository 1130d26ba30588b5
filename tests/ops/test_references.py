"""The docs and the files in deploy/ name only what the code has, and all of it."""

import re
from pathlib import Path
from typing import get_args

import numpy as np
import yaml
from prometheus_client.parser import text_string_to_metric_families

from controller.config.load import load_config
from controller.config.schema import Http
from controller.control.loop import Trigger, Verdict
from controller.control.reasons import Reason
from controller.daemon.history import Entry
from controller.daemon.monitoring.metrics import REFUSALS
from controller.daemon.monitoring.status.report import report
from controller.daemon.monitoring.telemetry import Role
from controller.protocol.messages import Kind
from controller.protocol.overrides import Action
from controller.solvers.solve import Outcome
from tests.ops.scenes import small
from tests.ops.test_metrics import series, text_of
from tests.support.configs import config

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"


def doc(name):
    return (ROOT / "docs" / name).read_text()


def everything():
    differences = {"unconfirmed": np.array([True, False])}
    contents = {"video": {"replica_capacity": 100, "response_size": "1MB", "survive": 1}}
    sites = {name: {"max_replicas": 9, "max_bandwidth": "10Gbit/s"} for name in ("ams", "fra")}
    telemetry = small(
        config(metrics={"per_node": True}, contents=contents, sites=sites), differences=differences
    )
    telemetry.problems = {"paris": ["backend video has sticky sessions"]}
    telemetry.source = "Prometheus"
    return text_of(telemetry)


def test_the_metrics_page_lists_each_metric_as_it_is_exported():
    exported = {
        family.name + "_total" * (family.type == "counter"): (
            family.type,
            set(family.samples[0].labels) - {"le"},
            family.documentation,
        )
        for family in text_string_to_metric_families(everything())
        if not family.name.startswith("cdn_process_")
    }
    rows = re.findall(r"(?m)^\| `(cdn_\w+)` \| (\w+) \|(.*?)\| (.*) \|$", doc("metrics.md"))
    listed = {
        name: (kind, set(re.findall(r"\w+", labels)), meaning)
        for name, kind, labels, meaning in rows
    }
    assert listed == exported


def test_the_metrics_page_lists_each_label_value():
    values = [v for kind in (Role, Verdict, Trigger, Kind, Outcome) for v in get_args(kind)]
    assert [v for v in values if f"`{v}`" not in doc("metrics.md")] == []
    assert [v for v in REFUSALS if f"`{v}`" not in doc("protocol.md")] == []


def test_no_file_names_a_metric_that_does_not_exist():
    exported = {name for name, *_ in series(everything())}
    pages = ROOT / "docs/runbook.md", ROOT / "docs/failures.md"
    for path in *pages, *DEPLOY.glob("prometheus/*"), *DEPLOY.rglob("*.json"):
        named = set(re.findall(r"(?<![\w:])cdn_(?!process_)\w+", path.read_text()))
        assert named <= exported, path


async def test_the_guide_lists_each_key_of_the_status():
    telemetry = small()
    telemetry.decisions.append((0.0, Reason("site", "ams is back online")))
    telemetry.overrides = [(action := Action(command="pause"), None)]
    telemetry.operations.append(Entry.of(action))
    status = await report(telemetry, telemetry.view, None, None)
    keys = set(status)
    for value in status.values():
        entry = value[0] if isinstance(value, list) and value else value
        keys |= set(entry) if isinstance(entry, dict) else set()
    assert [key for key in keys if f"`{key}`" not in doc("metrics.md")] == []


def test_the_guide_shows_an_event_that_the_shipped_config_takes(tmp_path):
    [example] = re.findall(r"(?s)```yaml\n(.*?)```", doc("deploying.md"))
    path = tmp_path / "config.yaml"
    path.write_text((DEPLOY / "controller/config.yaml").read_text() + example)
    assert [event.name for event in load_config(path).events] == ["cup final"]


def test_the_containers_are_given_files_that_exist():
    dockerfile = (DEPLOY / "Dockerfile").read_text()
    let_in = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    for line in re.findall(r"(?m)^COPY (?!--from)(.*) \S+$", dockerfile):
        assert all((ROOT / name).exists() and f"!{name}" in let_in for name in line.split())
    assert f"http://{Http().listen}/healthz" in dockerfile

    for service in yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"].values():
        for source in (volume.split(":")[0] for volume in service["volumes"]):
            if source.startswith("./data/"):
                assert f"deploy{source[1:]}" in doc("deploying.md")
            elif source.startswith("./"):
                assert (DEPLOY / source).is_dir()
