import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import settings as budget
from hypothesis import strategies as st

from controller.config import Config, Network
from controller.config.load import load_config
from controller.errors import InputError
from tests.support.fuzz import PIECES, damaged

SMALL = """\
contents:
  video: {replica_capacity: 100}
sites:
  ams: {max_replicas: 20}
access_nodes:
  paris: {distances: {ams: 9}}
"""
EVENT = "{name: final, start: 2030-05-25 18:00, end: 2030-05-26, content: video, extra_rate: 9}"
FULL = f"{SMALL}events: [{EVENT}]\nmqtt: {{port: 8883, tls: {{}}}}\ninterval: 2m\nepsilon: 0.02\n"


def site(keys):
    return SMALL.replace("max_replicas: 20", f"max_replicas: 20, {keys}")


def event(old, new):
    return f"{SMALL}events: [{EVENT.replace(old, new)}]"


def test_names_that_look_like_other_things_stay_names(load):
    config = load(
        "contents: {on: {replica_capacity: 1}}\n"
        "sites: {no: {max_replicas: 1}, 010: {max_replicas: 1, pinned: {on: 1}}}\n"
        "access_nodes: {1e3: {distances: {no: 1, 010: 2}}}"
    )
    names = Network.from_config(config).names
    assert (names.nodes, names.sites, names.contents) == (("1e3",), ("no", "010"), ("on",))


@pytest.mark.parametrize(
    "name", ["a/b", "a+", "#", "a'b", 'a"b', "<b>", "a b", "a;b", "$a", "-a", "a\n", "", "a" * 129]
)
@pytest.mark.parametrize("section", ["contents", "sites", "access_nodes"])
def test_names_that_mean_something_elsewhere_are_refused(load, section, name):
    data = yaml.safe_load(SMALL)
    data[section][name] = dict(*data[section].values())
    with pytest.raises(InputError, match=rf"f.yaml:\d+: {section}.* is not a valid name"):
        load(yaml.dump(data))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("intervall: 1m", "intervall: unknown key 'intervall'; did you mean 'interval'?"),
        ("warmup: 1m", "warmup: unknown key 'warmup'; does it belong under rollout? (allowed: "),
        ("log: {paused: on}", "log.paused: unknown key 'paused'; does it belong at the top level?"),
        ("interval: 60", "interval: '60' is not a duration; give a unit"),
        ("interval: 15s", "interval: interval (15s) must be a multiple of sample_period (10s)"),
        ("sample_period: 7s", "sample_period: interval (1m) must be a multiple"),
        ("sample_period: 0", "sample_period: expected more than 0"),
        ("rollout: {warmup: 30000d}", "rollout.warmup: warmup and interval span 259,200,006"),
        ("epsilon: 1", "epsilon: expected at most 0.5"),
        ("epsilon: nan", "epsilon: expected a finite number"),
        ("http: {listen: 9464}", "http.listen: expected HOST:PORT"),
        ("mqtt: {prefix: a/#}", "mqtt.prefix: expected text that matches"),
        ("mqtt: {host: 'broker:1883'}", "mqtt.host: expected only a name or an address"),
        ("mqtt: {password_file: p}", "mqtt.password_file: a password needs a username"),
        ("mqtt: {tls: {key_file: k}}", "mqtt.tls.key_file: a key needs its cert_file"),
        ("mqtt: {embedded: true, tls: {}}", "mqtt.tls: the embedded broker has no TLS"),
        ("mqtt: {embedded: true, host: broker}", "mqtt.host: the embedded broker listens on"),
        ("distances: {table: a, topology: b}", "distances.topology: set this or table"),
        ("distances: {table: absent.csv}", "distances.table: "),
    ],
)
def test_a_wrong_setting_is_named_with_its_line(load, line, message):
    with pytest.raises(InputError) as error:
        load(SMALL + line)
    assert str(error.value).startswith(f"f.yaml:7: {message}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALL.replace("ams: 9", "asm: 9"), ":6: .*unknown site 'asm'; did you mean 'ams'"),
        (SMALL.replace("ams: 9", "ams: 9,5"), ":6: .*write numbers with a decimal point"),
        (SMALL.replace("ams", "origin"), ":4: sites.origin: this name is reserved"),
        (SMALL.replace("  ams: {max_replicas: 20}\n", ""), ":3: sites: must not be empty"),
        (site("pinned: {vidoe: 1}"), ":4: .*unknown content 'vidoe'"),
        (site("pinned: {video: 21}"), ":4: .*20 is below the 21"),
        (site("pinned: {video: 1}, min_replicas: {video: 2}"), ":4: .*below min_replicas of 2"),
        (site("topology_node: Amsterdam"), ":4: .*needs distances.topology"),
        (event("05-26", "05-24"), r":7: events\[0\].end: must be after start"),
        (event("2030-05-26", "tomorrow"), ":7: .*'tomorrow' is not a time"),
        (event("video", "web"), ":7: .*unknown content 'web'"),
        (event("9}", "9, access_nodes: [rome]}"), ":7: .*unknown access node 'rome'"),
        (event("final", '"a\\nb"'), ":7: .*control character"),
    ],
)
def test_settings_must_fit_together(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


@pytest.mark.parametrize(
    "start", ["2030-05-25 18:00", "2030-05-25T20:00:00+02:00", "25.05.2030 18:00", "1905962400"]
)
def test_times_are_held_in_utc(load, start):
    moment = load(event("2030-05-25 18:00", start)).events[0].start
    assert (moment, moment.tzinfo) == (datetime(2030, 5, 25, 18, tzinfo=UTC), UTC)


def test_each_fault_is_listed_once_in_the_order_of_the_file(load):
    with pytest.raises(InputError) as error:
        load(SMALL.replace("max_replicas", "max_replica") + "mqtt: {port: 0}")
    assert [line.split(": ")[:2] for line in str(error.value).splitlines()] == [
        ["f.yaml:4", "sites.ams.max_replica"],
        ["f.yaml:7", "mqtt.port"],
    ]


def test_a_bare_tls_key_turns_tls_on(load):
    assert load(SMALL + "mqtt:\n  tls:\n").mqtt.tls is not None
    assert load(SMALL + "mqtt:\n  tls: null\n").mqtt.tls is None


def test_paths_are_relative_to_the_file(load, tmp_path, monkeypatch):
    load(SMALL + "mqtt: {tls: {ca_file: ca.pem, cert_file: ~/me.pem}}")
    monkeypatch.chdir("/")
    config = load_config(tmp_path / "f.yaml")
    assert (config.state_dir, config.mqtt.tls.ca_file) == (tmp_path / "state", tmp_path / "ca.pem")
    assert config.mqtt.tls.cert_file == Path.home() / "me.pem"


def test_the_state_directory_of_systemd_is_only_a_default(load, monkeypatch):
    monkeypatch.setenv("STATE_DIRECTORY", "/var/lib/cdn")
    assert load(SMALL).state_dir == Path("/var/lib/cdn")
    assert load(SMALL + "state_dir: /srv/cdn").state_dir == Path("/srv/cdn")


def test_likely_slips_are_warnings(load, caplog):
    load(SMALL + "max_distance: 5\nmqtt: {username: me, password_file: absent}")
    assert [message.split(": ")[:2] for message in caplog.messages] == [
        ["f.yaml:4", "sites.ams"],
        ["f.yaml:6", "access_nodes.paris"],
        ["f.yaml:8", "mqtt.password_file"],
    ]


def test_the_network_holds_reach_pins_and_drains(load):
    network = Network.from_config(
        load("""
        max_distance: 10
        contents: {video: {replica_capacity: 100}, web: {replica_capacity: 5}}
        sites:
          ams: {max_replicas: 9, pinned: {video: 2}, min_replicas: {web: 1}, maintain_cost: 0}
          fra: {max_replicas: 9, pinned: {video: 2}, drain: true}
        access_nodes:
          paris: {distances: {ams: 10, fra: 11}}
          rome: {distances: {fra: 30}, max_distance: 30}
        """)
    )
    assert network.distance.tolist() == [[10, np.inf], [np.inf, 30]]
    assert network.at_least.tolist() == [[2, 1], [0, 0]]
    assert network.at_most.tolist() == [[2, 9], [0, 0]]
    assert network.maintain_cost.tolist() == [0, 10]


def test_the_schema_needs_no_numpy():
    code = "import sys, controller.config.schema; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def assert_config_or_clear_error(load, data):
    try:
        config = load(data)
    except InputError as error:
        assert str(error).startswith("f.yaml:")
    else:
        assert (Network.from_config(config).distance >= 0).all()
        assert load(config.model_dump_json()).model_dump() == config.model_dump()


@budget(max_examples=200)
@given(damaged(FULL))
def test_a_damaged_file_gives_a_config_or_a_clear_error(load, data):
    assert_config_or_clear_error(load, data)


def slots(tree):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield tree, key
        if isinstance(value, dict | list):
            yield from slots(value)


VALUES = st.recursive(
    st.sampled_from([*PIECES, None, True, 0, 1e300, 1e-300, "0.0000000001ms", "99999999999d"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(PIECES), inner),
    max_leaves=2,
)


@budget(max_examples=200)
@given(st.data(), VALUES)
def test_any_value_in_any_key_gives_a_config_or_a_clear_error(load, data, value):
    tree = Config.model_validate(yaml.load(FULL, yaml.BaseLoader)).model_dump(mode="json")
    places = list(slots(tree))
    holder, key = places[data.draw(st.sampled_from(range(len(places))))]
    holder[key] = value
    assert_config_or_clear_error(load, yaml.dump(tree, Dumper=yaml.CSafeDumper))
