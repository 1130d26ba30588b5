"""`cdn-controller demo` as a process."""

import os
import pty
import re
import signal
import socket
import subprocess
import sys
import urllib.request
import zipfile
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
import yaml

from controller.cli import main
from tests.support.configs import settings
from tests.support.servers import CLI, accepts, cli, running

ROOT = Path(__file__).parents[2]


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """Where the demo keeps its temporary files."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


@contextmanager
def demo():
    """In a process group of its own, as under a shell."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with running([*CLI, "demo"], start_new_session=True, **pipes) as process, process:
        try:
            yield process
        finally:
            process.terminate()


def read_until(process, pattern):
    for line in process.stderr:
        if found := re.search(pattern, line):
            return found[1]
    pytest.fail(f"the demo ended without printing {pattern}")


def test_a_trace_is_replayed_without_touching_what_its_config_names(tmp_path, scratch):
    rows = [
        f"{1767225600 + 10 * k},{node},video,2500"
        for k in range(20)
        for node in ("paris", "warsaw")
    ]
    (tmp_path / "trace.csv").write_text("\n".join(["time,access_node,content,requests", *rows]))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        production = settings(
            mqtt={"port": port, "prefix": "live/cdn", "username": "u", "password_credential": "p"},
            http={"listen": f"127.0.0.1:{port}"},
            solver={"scheduler": f"tcp://127.0.0.1:{port}", "save_problems": 3},
            state_dir="state",
        )
        (tmp_path / "cdn.yaml").write_text(yaml.safe_dump(production))
        done = cli(*"demo --config cdn.yaml --trace trace.csv --speed 1e6".split(), cwd=tmp_path)  # noqa: SIM905
        taken.setblocking(False)
        with pytest.raises(BlockingIOError):
            taken.accept()

    assert done.returncode == 0, done.stderr
    assert "Played all 20 samples" in done.stdout
    assert re.search(r"Requests +80,000 ", done.stdout)
    assert re.search(r"Unserved +0.00%", done.stdout)
    assert "\x1b" not in done.stdout + done.stderr
    assert {path.name for path in tmp_path.rglob("*")} == {"cdn.yaml", "trace.csv", "scratch"}


def test_two_demos_run_at_once_and_a_signal_ends_each_with_a_summary(scratch):
    with demo() as first, demo() as second:
        for process, number in (first, signal.SIGINT), (second, signal.SIGTERM):
            url = read_until(process, r"Status page: (\S+)")
            broker = int(read_until(process, r"MQTT broker: 127.0.0.1:(\d+)"))
            read_until(process, r"demand \S+/s  replicas .*  shares (\w+)")
            with urllib.request.urlopen(f"{url}metrics") as page:
                assert b"cdn_replicas_ready" in page.read()
            os.killpg(process.pid, number)
            out, errors = process.communicate()
            assert process.returncode == 0
            assert "of 1,440 samples" in out
            assert "Traceback" not in errors
            assert "WARNING" not in errors
            assert not accepts(broker)
    assert not list(scratch.iterdir())


def test_a_terminal_gets_the_live_view_and_is_restored():
    ours, theirs = pty.openpty()
    env = os.environ | {"TERM": "xterm", "PYTHONUTF8": "1", "COLUMNS": "80", "LINES": "24"}
    command = [*CLI, "demo", "--duration", "1s"]
    with running(command, stdout=theirs, stderr=theirs, env=env) as process:
        os.close(theirs)
        written = b""
        with open(ours, "rb", buffering=0) as terminal, suppress(OSError):  # noqa: PTH123
            while chunk := terminal.read(65536):
                written += chunk
        assert process.wait() == 0
    live, left_screen, after = written.decode().partition("\x1b[?1049l")
    assert left_screen
    assert "What the daemon did, and why" in live
    assert "Played" in after


def test_a_taken_port_is_named(scratch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        done = cli("demo", "--listen", address)
    assert done.returncode == 1
    assert f"cannot listen on {address}" in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("--trace t.csv", "--config and --trace together"),
        ("--config c.yaml", "--config and --trace together"),
        ("--speed 0", "not a number above zero"),
        ("--duration soon", "not a duration"),
        ("--listen 9464", "not HOST:PORT"),
    ],
)
def test_bad_flags(words, complaint, capsys):
    with pytest.raises(SystemExit) as ended:
        sys.exit(main(["demo", *words.split()]))
    assert ended.value.code == 2
    assert complaint in capsys.readouterr().err


def test_the_wheel_is_whole_and_runs_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if name.startswith("controller/")}
        wheel.extractall(tmp_path / "site")
    files = [path for path in (ROOT / "controller").rglob("*") if path.is_file()]
    assert packed == {str(f.relative_to(ROOT)) for f in files if "__pycache__" not in f.parts}

    run = (
        "import sys, controller.cli as cli; assert cli.__file__.startswith(sys.argv[1]); "
        "sys.exit(cli.main(['demo', '--duration', '1s']))"
    )
    done = subprocess.run(
        [sys.executable, "-c", run, tmp_path],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(tmp_path / "site")},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Played" in done.stdout
