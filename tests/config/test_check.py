import json
import logging
import os
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from controller.cli import main
from controller.config.changes import keep_running
from controller.errors import InputError
from tests.support.configs import config, settings

RUNNING = yaml.dump(settings())


@pytest.fixture
def check(tmp_path, monkeypatch, capsys):
    """Runs `check` on a text. Gives the exit status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(logging.root, "handlers", [])
    monkeypatch.setattr(logging.getLogger("controller"), "level", logging.NOTSET)
    Path("etc").mkdir()
    Path("etc/running.yaml").write_text(RUNNING)

    def check(text, *flags):
        Path("f.yaml").write_text(text, encoding="utf-8")
        return main(["check", "--config", "f.yaml", *flags]), *capsys.readouterr()

    yield check
    logging.getLogger("controller").setLevel(logging.NOTSET)


@pytest.mark.parametrize("flags", [(), ("--json",)])
def test_the_settings_in_force_load_as_a_config_again(check, flags):
    text = RUNNING.replace("ams", "no").replace("fra", "010") + "mqtt: {tls: {}}\ninterval: 90s"
    status, out, err = check(text, *flags)
    assert (status, err) == (0, "")
    printed = yaml.safe_load(out)
    assert (printed["interval"], printed["epsilon"]) == ("90s", 0.01)
    assert list(printed["sites"]) == ["no", "010"]
    assert check(out, *flags) == (0, out, "")


def test_a_bad_file_exits_2_and_prints_nothing_else(check):
    status, out, err = check("epsilon: 2\n" + RUNNING)
    assert (status, out) == (2, "")
    assert err == "cdn-controller: f.yaml:1: epsilon: expected at most 0.5, not '2'\n"


@pytest.mark.parametrize(
    ("text", "status"),
    [
        ("mqtt: {username: me, password_file: secret.txt}", 0),
        ("mqtt: {password: hunter2}", 2),
        ("mqtt: {password:hunter2}", 2),
        ("mqtt: {password hunter2}", 2),
        ("mqtt: {password: ab,hunter2}", 2),
        ("mqtt:\n  password=hunter2", 2),
        ("mqtt:\n  password: 'hunter2", 2),
        ("mqtt:\n  password: *hunter2", 2),
        ("mqtt:\n  password: !hunter2", 2),
        ("mqtt:\n  password: @hunter2", 2),
        ("mqtt: mqtt://me:hunter2@broker", 2),
        ("mqtt: {host: 'mqtt://me:hunter2@broker'}", 2),
        ("mqtt: {url: 'mqtt://me:hunter2@broker'}", 2),
        ("solver: {scheduler: 'tcp://me:hunter2@dask:8786'}", 2),
    ],
)
@pytest.mark.parametrize("flags", [(), ("--json",), ("--against", "etc/running.yaml")])
def test_no_password_is_printed(check, text, status, flags):
    Path("secret.txt").write_text("hunter2")
    found, out, err = check(RUNNING + text, *flags)
    assert found == status
    assert "hunter2" not in out + err


def test_against_lists_changes_and_names_those_that_need_a_restart(check):
    draft = settings(mqtt={"port": 8883}, max_distance=65, interval="60s")
    draft["sites"] = {"ams": {"max_replicas": 5}, "lhr": {"max_replicas": 9}}
    draft["access_nodes"] = {"paris": {"distances": {"ams": 5, "lhr": 7}}}
    status, out, _ = check(yaml.dump(draft), "--against", "etc/running.yaml")
    assert status == 0
    assert out.splitlines() == [
        "mqtt.port: 1883 → 8883 (needs a restart)",
        "sites.ams.max_replicas: 60 → 5",
        "sites.fra: removed",
        "sites.lhr: added {max_replicas: 9, drain: false}",
        "access_nodes.paris.distances.fra: 40 → unset",
        "access_nodes.paris.distances.lhr: unset → 7",
        "access_nodes.warsaw: removed",
        "max_distance: unset → 65",
    ]


def test_against_as_json(check):
    _, out, _ = check(RUNNING + "sample_period: 5s", "--against", "etc/running.yaml", "--json")
    change = {"key": "sample_period", "before": "10s", "after": "5s", "needs_restart": True}
    assert json.loads(out) == [change]


def test_a_copy_in_another_folder_is_no_change(check):
    assert check(RUNNING, "--against", "etc/running.yaml") == (0, "no changes\n", "")


def test_against_warns_of_a_reload_that_would_be_refused(check):
    _, _, err = check(RUNNING + "sample_period: 5s\ninterval: 15s", "--against", "etc/running.yaml")
    assert "a reload would be refused" in err


def test_a_reload_keeps_what_needs_a_restart():
    new = config(mqtt={"port": 8883}, sample_period="5s", epsilon=0.1)
    assert keep_running(config(), new).model_dump() == config(epsilon=0.1).model_dump()
    with pytest.raises(InputError, match="multiple of the running sample_period"):
        keep_running(config(), config(sample_period="5s", interval="15s"))


def test_output_is_utf_8_in_any_locale(tmp_path):
    (tmp_path / "f.yaml").write_text(RUNNING.replace("paris", "zürich"), encoding="utf-8")
    command = [sys.executable, "-m", "controller", "check", "--config", tmp_path / "f.yaml"]
    out = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "zürich" in out.decode()
