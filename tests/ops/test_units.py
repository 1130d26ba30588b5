import json
import re
import subprocess
from pathlib import Path

import pytest

from controller.daemon.monitoring.telemetry import STUCK_AFTER
from tests.support.servers import program

FOLDER = Path(__file__).parents[2] / "systemd"
each_unit = pytest.mark.parametrize("name", sorted(p.name for p in FOLDER.glob("*.service")))


def analyze(*words):
    return subprocess.run([program("systemd-analyze"), *words], capture_output=True, text=True)


def verify(text, path):
    """`verify` wants each program to exist, and ours are not installed on a test machine."""
    path.write_text(re.sub(r"(?m)^(Exec\w+=[-+!@:]*)\S+", r"\1/bin/true", text))
    return analyze("verify", "--recursive-errors=no", "--man=no", path)


@each_unit
def test_exposure_is_at_most_2_5(name):
    rated = analyze("security", "--offline=true", "--threshold=25", "--json=short", FOLDER / name)
    assert rated.returncode == 0, rated.stderr
    passed = {check["json_field"]: check["set"] for check in json.loads(rated.stdout)}
    assert passed["UserOrDynamicUser"]


@each_unit
def test_systemd_understands_every_line(name, tmp_path):
    verified = verify((FOLDER / name).read_text(), tmp_path / name)
    assert verified.returncode == 0, verified.stderr
    assert name.removesuffix(".service") not in verified.stderr


def test_a_misspelt_key_would_be_noticed(tmp_path):
    text = (FOLDER / "cdn-controller.service").read_text().replace("ProtectHome", "ProtectHomes")
    assert verify(text, tmp_path / "misspelt.service").returncode != 0


def test_the_controller_is_watched_reloaded_and_given_a_state_directory():
    lines = (FOLDER / "cdn-controller.service").read_text().splitlines()
    assert set(lines) >= {
        "Type=notify",
        f"WatchdogSec={STUCK_AFTER:.0f}",
        "ExecReload=/bin/kill -HUP $MAINPID",
        "StateDirectory=cdn-controller",
    }


def test_the_shadow_drop_in_changes_only_the_mode(tmp_path):
    unit, drop_in = ((FOLDER / n).read_text() for n in ("cdn-controller.service", "shadow.conf"))
    [command] = re.findall(r"(?m)^ExecStart=.*", unit)
    assert re.findall(r"(?m)^\w+=.*", drop_in) == ["ExecStart=", f"{command} --shadow"]
    assert verify(unit + drop_in, tmp_path / "shadow.service").returncode == 0


def test_a_cache_that_died_does_not_stay_a_failed_unit():
    unit_section = (FOLDER / "cdn-cache@.service").read_text().partition("[Service]")[0]
    assert "CollectMode=inactive-or-failed" in unit_section.splitlines()
