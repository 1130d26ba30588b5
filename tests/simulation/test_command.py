import json

import pytest
import yaml
from playwright.sync_api import sync_playwright

from controller.cli import main
from tests.support.configs import settings
from tests.support.servers import program


@pytest.fixture
def simulate(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cdn.yaml").write_text(yaml.safe_dump(settings()))
    rows = [
        f"{1767225600 + 10 * t},{node},video,{9000 + 700 * (t * step % 7)}"
        for t in range(120)
        for node, step in (("paris", 3), ("warsaw", 5))
    ]
    for name in ("trace.csv", "<i>&.csv"):
        (tmp_path / name).write_text("\n".join(["time,access_node,content,requests", *rows]))

    def run(options, files="--config cdn.yaml --trace trace.csv"):
        try:
            status = main(["simulate", *files.split(), *options.split()])
        except SystemExit as refusal:
            status = refusal.code
        return status, *capsys.readouterr()

    return run


def test_two_runs_print_and_decide_the_same(simulate, tmp_path):
    status, out, err = simulate("--json --decisions a.jsonl")
    assert status == 0
    assert {"overload_rate", "unserved_fraction", "utilization", "mean_distance", "cost"} <= set(
        json.loads(out)
    )
    assert "120 of 120 samples" in err
    assert simulate("--json --decisions b.jsonl")[1] == out
    decisions = (tmp_path / "a.jsonl").read_text()
    assert decisions == (tmp_path / "b.jsonl").read_text()
    assert len(decisions.splitlines()) == 120


def test_it_says_what_it_read_from_the_trace(simulate):
    err = simulate("--policy static --trace-values rates --duration 70s")[2]
    assert "from 2026-01-01T00:00:00Z, in steps of 10s; mean 22,200 requests/s" in err


def test_a_sweep_runs_each_value_and_each_baseline_once(simulate):
    runs = json.loads(simulate("--json --policy default,hpa --sweep epsilon=0.2,0.001")[1])
    assert [(run["policy"], run["settings"]) for run in runs] == [
        ("default", {"epsilon": "0.2"}),
        ("default", {"epsilon": "0.001"}),
        ("hpa", {}),
    ]
    assert runs[0]["cost"] < runs[1]["cost"]


def test_hubs_is_tuned_to_serve_as_well_as_the_controller(simulate):
    ours, rival = json.loads(simulate("--json --policy default,hubs")[1])
    assert rival["unserved_fraction"] <= ours["unserved_fraction"] + 1e-9
    assert rival["hubs"]["sites"] == ["ams", "fra"]
    assert "hubs chose ams, fra, target" in simulate("--policy hubs")[1]


def test_a_sweep_reaches_nested_keys(simulate):
    out = simulate("--policy static --sweep sites.ams.max_replicas=2,60")[1]
    heading, small, large = (line.split() for line in out.splitlines())
    assert heading[:3] == ["Policy", "Overload", "Unserved"]
    assert small[1:3] == ["sites.ams.max_replicas=2", "50.00%"]
    assert large[2] == "0.00%"


@pytest.mark.parametrize("name", ["daily", "flash-crowd", "outage", "birth-death"])
def test_workloads_need_no_files(simulate, name):
    status, out, _ = simulate(f"--workload {name} --policy hpa --duration 10m --json", files="")
    assert status == 0
    assert 0.3 < json.loads(out)["utilization"] < 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--policy hap", "unknown policy 'hap'"),
        ("--sweep epsilon", "expected KEY=VALUE"),
        ("--sweep epsilom=0.1", "did you mean"),
        ("--sweep epsilon=0.9", "at most 0.5"),
        ("--sweep rollout.warmp=1s", "did you mean"),
        ("--sweep sites.lhr.max_replicas=1", "unknown key 'lhr'"),
        ("--sweep interval=15s", "multiple of"),
        ("--sweep epsilon=0.1 --sweep epsilon=0.2", "given twice"),
        ("--policy hpa,static --decisions d.jsonl", "one run"),
        ("--report nowhere/page.html", "cannot write"),
        ("--report .", "cannot write"),
        ("--decisions trace.csv", "different files"),
        ("--hpa-target 70", "0.7"),
        ("--report-delay 11s", "one sample_period"),
        ("--seed -1", "whole number"),
    ],
)
def test_bad_options_are_refused_before_anything_runs(simulate, options, message):
    status, out, err = simulate(options)
    assert (status, out) == (2, "")
    assert message in err
    assert "simulated" not in err


def test_the_report_stands_alone_in_a_browser(simulate, tmp_path):
    files = "--config cdn.yaml --trace <i>&.csv"
    assert simulate("--policy default,hpa --report page.html", files)[0] == 0
    address, requests = (tmp_path / "page.html").as_uri(), []
    executable = program("chromium")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=executable).new_page()
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert page.inner_text("h1") == "Simulation of <i>&.csv"
        counts = [page.locator(f"svg {s}").count() for s in ("circle", ".band", ".demand", ".site")]
        assert counts == [2, 1, 2, 4]
        assert page.locator("path.band").bounding_box()["width"] > 600
    assert requests == [address]
