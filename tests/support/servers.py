"""Real servers for tests, each on a free loopback port and stopped by the test that started it."""

import os
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest

CLI = [sys.executable, "-m", "controller"]


def program(name):
    """The path of an outside program. Without it the test skips, or fails in CI."""
    path = shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
    if path is None:
        (pytest.fail if os.environ.get("REQUIRE_SERVERS") else pytest.skip)(
            f"{name} is not installed"
        )
    return path


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, what="the condition", timeout=60):
    """Poll `condition` and return its first true value."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.02)
    return value


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def stop(process):
    process.terminate()
    try:
        process.wait(15)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


@contextmanager
def running(command, **options):
    process = subprocess.Popen([str(word) for word in command], **options)
    try:
        yield process
    finally:
        stop(process)


def cli(*words, **options):
    """Run `cdn-controller` to its end."""
    return subprocess.run([*CLI, *map(str, words)], capture_output=True, text=True, **options)


class Service:
    """A `cdn-controller` that runs until it is stopped. Its log must hold no traceback."""

    def launch(self, command, log, env):
        self._log = log
        with log.open("a") as file:
            self.process = subprocess.Popen(command, stderr=file, env=env)
        return self

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        stop(self.process)
        print(self.log[-6000:])
        assert "Traceback" not in self.log


class Mosquitto:
    """A broker without persistence, which can be stopped and started again on its port."""

    def __init__(self, folder, settings="allow_anonymous true"):
        self.port = free_port()
        self.config = folder / "mosquitto.conf"
        # As root, Mosquitto would switch to a user who cannot read the test's folder.
        user = "user root\n" if os.geteuid() == 0 else ""
        self.config.write_text(
            f"{user}max_queued_messages 100000\nset_tcp_nodelay true\n"
            f"listener {self.port} 127.0.0.1\n{settings}\n"
        )

    def start(self):
        command = [program("mosquitto"), "-c", self.config]
        self.process = subprocess.Popen(command, stderr=subprocess.DEVNULL)
        wait_until(lambda: accepts(self.port), "Mosquitto")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()
