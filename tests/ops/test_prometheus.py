"""The shipped scrape config, alert rules and dashboard, with the real Prometheus."""

import json
import re
import shutil
import subprocess
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import urlopen

import yaml

from controller.config.schema import Http
from tests.support.servers import CLI, accepts, free_port, program, running, wait_until

ROOT = Path(__file__).parents[2]
FOLDER = ROOT / "deploy/prometheus"
DASHBOARD = json.loads((ROOT / "deploy/grafana/dashboards/cdn-controller.json").read_text())


def read(name):
    return yaml.safe_load((FOLDER / name).read_text())


def promtool(*words):
    done = subprocess.run([program("promtool"), *words], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_config_is_valid_and_the_rules_pass_their_cases():
    promtool("check", "config", FOLDER / "prometheus.yml")
    promtool("test", "rules", FOLDER / "alerts_test.yml")


def test_each_alert_has_a_runbook_entry_and_is_tested_both_firing_and_quiet():
    rules = [rule for group in read("alerts.yml")["groups"] for rule in group["rules"]]
    alerts = {rule["alert"]: rule["annotations"]["runbook"] for rule in rules if "alert" in rule}
    entries = re.findall(r"(?m)^### (\w+)$", (ROOT / "docs/runbook.md").read_text())
    assert alerts == {name: f"docs/runbook.md#{name.lower()}" for name in entries}
    cases = {
        (case["alertname"], bool(case["exp_alerts"]))
        for test in read("alerts_test.yml")["tests"]
        for case in test["alert_rule_test"]
    }
    assert cases == {(name, firing) for name in alerts for firing in (True, False)}


def test_no_two_panels_overlap():
    cells = [
        (x, y)
        for at in (panel["gridPos"] for panel in DASHBOARD["panels"])
        for x in range(at["x"], at["x"] + at["w"])
        for y in range(at["y"], at["y"] + at["h"])
    ]
    assert len(cells) == len(set(cells))
    assert max(x for x, _ in cells) == 23


def dashboard_queries(instance):
    """As Grafana would send them, with every content and site chosen."""
    queries = [t["expr"] for panel in DASHBOARD["panels"] for t in panel.get("targets", [])]
    for variable in DASHBOARD["templating"]["list"]:
        if listing := re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]):
            queries.append(f'{listing[1]} and on ({listing[2]}) {{{listing[2]}=~".+"}}')
    values = {"instance": instance, "content": ".*", "site": ".*", "__rate_interval": "1m"}
    return [re.sub(r"\$(\w+)", lambda name: values[name[1]], query) for query in queries]


def test_prometheus_scrapes_the_demo_and_every_dashboard_query_returns_data(tmp_path):
    target, port = f"127.0.0.1:{free_port()}", free_port()
    settings = read("prometheus.yml")
    [job] = settings["scrape_configs"]
    assert job["static_configs"] == [{"targets": [Http().listen]}]
    job |= {"static_configs": [{"targets": [target]}], "scrape_interval": "1s"}
    settings["global"]["evaluation_interval"] = "1s"
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(settings))
    shutil.copy(FOLDER / "alerts.yml", tmp_path)

    def ask(path, **query):
        try:
            with urlopen(f"http://127.0.0.1:{port}/api/v1/{path}?{urlencode(query)}") as response:
                return json.load(response)["data"]
        except HTTPError as error:
            assert error.code == 503, error.read()
            return {"result": []}

    def has_data(query):
        return any(found["value"][1] != "NaN" for found in ask("query", query=query)["result"])

    prometheus = [
        program("prometheus"),
        f"--config.file={tmp_path}/prometheus.yml",
        f"--storage.tsdb.path={tmp_path}/data",
        f"--web.listen-address=127.0.0.1:{port}",
    ]
    demo = [*CLI, "demo", "--listen", target, "--speed", "240"]
    with running(prometheus), running(demo):
        wait_until(lambda: accepts(port), "Prometheus")
        wait_until(
            lambda: has_data("instance:cdn_in_charge:bool and on () cdn_plan_cost"), "a plan", 150
        )
        for query in dashboard_queries(target):
            wait_until(lambda query=query: has_data(query), query)
        rules = [rule for group in ask("rules")["groups"] for rule in group["rules"]]
    assert {rule["health"] for rule in rules} == {"ok"}
