import gzip
import json
from pathlib import Path

import pytest
import yaml

from controller import planning
from controller.config.load import load_config

pytestmark = pytest.mark.usefixtures("in_process")

EXAMPLES = Path(__file__).parents[2] / "config" / "planners"
LADDER = {
    "renditions": {"hd": {"bitrate": 8}},
    "objects": {"video": {"minutes": 10, "price": 1}},
    "site_defaults": {"storage": 1},
    "transfer_cost": 0.001,
}


@pytest.fixture
def config(tmp_path):
    settings = {
        "epsilon": 0.05,
        "max_distance": 30,
        "contents": {"video": {"replica_capacity": 2}},
        "sites": {name: {"max_replicas": 10} for name in ("ams", "mrs", "iad")},
        "access_nodes": {
            "paris": {"distances": {"ams": 9, "mrs": 12, "iad": 80}},
            "new-york": {"distances": {"iad": 7, "ams": 85}},
            "ams": {"distances": {"ams": 1, "mrs": 40}},
        },
    }
    (tmp_path / "daemon.yaml").write_text(yaml.dump(settings))
    return tmp_path / "daemon.yaml"


@pytest.fixture
def trace(tmp_path):
    rows = ["0,paris,video,60", "60,paris,video,300", "0,new-york,video,120", "60,new-york,video,"]
    (tmp_path / "trace.csv").write_text("\n".join(["time,access_node,content,requests", *rows]))
    return tmp_path / "trace.csv"


@pytest.fixture
def topology(tmp_path):
    names = ("New York", "London", "Paris")
    nodes = [f'node [id {at} label "{name}"]' for at, name in enumerate(names)]
    links = ["edge [source 0 target 1 length 70]", "edge [source 1 target 2 length 8]"]
    (tmp_path / "map.gml").write_text(f"graph [{' '.join(nodes + links)}]")
    return tmp_path / "map.gml"


@pytest.fixture
def written(plan, tmp_path):
    """The plan's JSON, and the config that it writes as the daemon reads it."""

    def run(*arguments):
        status, out, err = plan(*arguments, "--json", "--write-config", tmp_path / "new.yaml")
        assert status == 0, err
        return json.loads(out), load_config(tmp_path / "new.yaml")

    return run


@pytest.mark.parametrize("planner", ["provision", "qos", "adaptive"])
def test_each_example_gives_a_table_json_and_a_config(planner, plan, written):
    answer, settings = written(planner, EXAMPLES / f"{planner}.yaml")
    assert answer["cost"] == pytest.approx(answer["lower_bound"]) == sum(answer["costs"].values())
    assert all(settings.sites[site].min_replicas for site in answer["replicas"])
    status, table, _ = plan(planner, EXAMPLES / f"{planner}.yaml")
    assert status == 0
    assert all(word in table for word in (*answer["replicas"], "proven optimal"))


def test_provision_from_a_config_and_a_trace(written, config, trace):
    prices = {"site_defaults": {"startup_cost": 10}, "sites": {"ams": {"startup_cost": 50}}}
    answer, settings = written("provision", prices, "--config", config, "--trace", trace)
    assert answer["routing"]["paris"] == {"video": {"mrs": pytest.approx(3)}}
    assert {name: site.min_replicas for name, site in settings.sites.items()} == {
        "mrs": {"video": 2},
        "iad": {"video": 1},
    }
    assert (settings.epsilon, settings.sites["mrs"].max_replicas) == (0.05, 10)
    assert "state_dir" not in config.with_name("new.yaml").read_text()


def test_a_trace_s_name_in_another_case_is_not_a_new_customer(plan, config, trace):
    trace.write_text(trace.read_text().replace("paris", "Paris"))
    status, _, err = plan("provision", {"distance_cost": 1}, "--config", config, "--trace", trace)
    assert status == 2 and "did you mean 'paris'?" in err


def test_demand_from_an_export(written, config, trace):
    trace.write_text("Time,paris\n0,2\n60,4\n")
    flags = "--config", config, "--trace", trace, "--trace-values", "rates"
    answer, _ = written("provision", {"distance_cost": 1}, *flags)
    assert answer["routing"]["paris"] == {"video": {"ams": pytest.approx(3)}}


def test_an_input_over_the_stated_limit_is_refused(plan, tmp_path):
    (tmp_path / "big.gz").write_bytes(gzip.compress(b"#" * (16 * 2**20 + 1), 1))
    status, _, err = plan("provision", tmp_path / "big.gz")
    assert status == 2 and "larger than the limit of 16 MiB" in err


def test_peak_demand_and_pins(written, config, trace):
    flags = "--config", config, "--trace", trace, "--peak", "--pin"
    answer, settings = written("provision", {"distance_cost": 1}, *flags)
    assert answer["routing"]["paris"] == {"video": {"ams": pytest.approx(5)}}
    assert settings.sites["ams"].pinned == {"video": 3}


def test_provision_from_a_topology(written, topology, trace):
    prices = {"site_defaults": {"startup_cost": 10}, "max_mean_distance": 1}
    answer, settings = written("provision", prices, "--topology", topology, "--trace", trace)
    assert set(answer["replicas"]) == {"New York", "Paris"}
    assert settings.access_nodes["paris"].distances == {"New-York": 78, "Paris": 0}


def test_qos_from_a_config(written, config, trace):
    problem = {"origin": "iad", "alpha": 1, "nodes": {"ams": {"storage_cost": 5}}}
    answer, settings = written("qos", problem, "--config", config)
    assert answer["served_by"]["ams:access"] == "ams"
    assert (answer["replicas"], settings.sites["ams"].min_replicas) == (["ams"], {"video": 1})
    # With the trace, the access node that only `ams` could serve turns out to ask for nothing.
    answer, settings = written("qos", problem, "--config", config, "--trace", trace)
    assert (answer["replicas"], settings.sites["mrs"].min_replicas) == (["mrs"], {"video": 2})


def test_qos_from_a_topology(written, topology, trace):
    problem = {"origin": "new-york", "node_defaults": {"max_distance": 10}}
    answer, settings = written("qos", problem, "--topology", topology, "--trace", trace)
    assert (answer["replicas"], answer["cost"]) == (["London"], 35.5)
    assert settings.access_nodes["Paris"].distances == {"London": 8}


def test_adaptive_from_a_config_and_a_trace(written, config, trace):
    problem = LADDER | {"links": [["origin", "iad", 500]]}
    answer, settings = written("adaptive", problem, "--config", config, "--trace", trace)
    assert answer["paths"]["paris"] == {"any": {"video": [["ams", "hd"]]}}
    assert settings.sites["ams"].min_replicas == {"video@hd": 1}


def test_adaptive_from_a_topology_and_a_trace_of_renditions(written, topology, trace):
    trace.write_text(trace.read_text().replace("video", "video@hd"))
    problem = LADDER | {"origin": "new-york", "sites": {"london": {}}}
    answer, _ = written("adaptive", problem, "--topology", topology, "--trace", trace)
    assert answer["replicas"] == {"london": {"video": ["hd"]}}
    assert answer["cost"] == pytest.approx(3 * 0.6 * 8 * 0.001)


def test_names_stay_text_in_tables_and_become_valid_in_configs(plan, written):
    names = ["[bold]a b", "bold a/b", "origin", "\x1b[2J", "010"]
    problem = {
        "sites": {name: {"capacity": 1} for name in names},
        "objects": {"no": {}},
        "customers": {"c": {"distances": dict.fromkeys(names, 1), "demand": {"no": 5}}},
    }
    assert list(written("provision", problem)[1].sites) == [
        *("bold-a-b", "bold-a-b-2", "origin-2", "2J", "010")
    ]
    table = plan("provision", problem)[1]
    assert "[bold]a b" in table
    assert "\x1b" not in table


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "origin: a\nnodes: {a: {}}\nlinks:\n- [a, b, 1]",
            "qos.yaml:4: links[0]: unknown node 'b'",
        ),
        ("origin: a\nnodes:\n  a: {storage_cots: 1}", "did you mean 'storage_cost'?"),
        ("origin: a\nalpha: 2", "qos.yaml:2: alpha: expected at most 1"),
        ("origin: a\nlinks: [[a, b, -1]]", "links[0][2]: expected at least 0"),
        ("", "the file is empty"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(text, message, plan, tmp_path):
    (tmp_path / "qos.yaml").write_text(text)
    status, out, err = plan("qos", tmp_path / "qos.yaml")
    assert (status, out) == (2, "")
    assert message in err


def test_bad_flags_are_refused_before_any_work(plan, config, topology, tmp_path):
    before = config.read_text()
    for flags, message in [
        (["--method", "exatc"], "did you mean 'exact'?"),
        (["--config", config, "--write-config", config], "one of the inputs"),
        (["--write-config", tmp_path / "absent" / "new.yaml"], "cannot write"),
        (["--config", config, "--topology", topology], "not from both"),
        (["--peak"], "needs a trace"),
    ]:
        status, out, err = plan("qos", EXAMPLES / "qos.yaml", *flags)
        assert (status, out) == (2, "")
        assert message in err
    assert config.read_text() == before


def test_a_name_that_is_not_on_the_map_is_refused(plan, topology):
    status, _, err = plan("qos", {"origin": "Londn"}, "--topology", topology)
    assert status == 2
    assert "did you mean 'London'?" in err


def test_every_public_name_resolves():
    assert [getattr(planning, name).__name__ for name in planning.__all__] == planning.__all__
