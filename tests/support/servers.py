"""Real servers for tests, each on a free loopback port and stopped by the test that started it."""

import itertools
import os
import shutil
import signal
import socket
import socketserver
import subprocess
import sys
import sysconfig
import threading
import time
from contextlib import contextmanager, suppress
from functools import cache

import pytest

CLI = [sys.executable, "-m", "controller"]
_BLOCKS = range(61_000, 65_400, 200)
"""Of ports. Above those that Linux gives to outgoing connections and to a bind to port 0."""


def program(name):
    """The path of an outside program. Without it the test skips, or fails in CI."""
    installed = sysconfig.get_path("scripts")  # Envoy comes from PyPI.
    path = shutil.which(name, path=f"{installed}:{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
    if path is None:
        (pytest.fail if os.environ.get("REQUIRE_SERVERS") else pytest.skip)(
            f"{name} is not installed"
        )
    return path


@cache
def _own_block():
    """A claim that lasts as long as this process, and the ports that it covers, in a cycle."""
    claim = socket.socket(socket.AF_UNIX)
    for first in _BLOCKS:
        with suppress(OSError):
            claim.bind(f"\0cdn-test-ports-{first}")
            return claim.detach(), itertools.cycle(range(first, first + _BLOCKS.step))
    raise RuntimeError("other test processes hold every block of ports")


def free_ports(count):
    """The first of `count` ports that nothing else takes before a server binds, or restarts."""
    _, ports = _own_block()
    for _ in range(_BLOCKS.step):
        chosen = list(itertools.islice(ports, count))
        if chosen == sorted(chosen):
            with suppress(OSError):
                for port in chosen:
                    socket.create_server(("127.0.0.1", port)).close()
                return chosen[0]
    raise RuntimeError(f"this process has no {count} free ports in a row")


def free_port():
    return free_ports(1)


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

    @contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        os.waitid(os.P_PID, self.process.pid, os.WSTOPPED | os.WEXITED | os.WNOWAIT)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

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


class BrokenServer:
    """Gives every connection the bytes of `reply` and closes it. With None, it says nothing."""

    def __init__(self, reply):
        class Handler(socketserver.BaseRequestHandler):
            def handle(self):
                with suppress(OSError):
                    self.request.recv(65536)
                    if reply is not None:
                        self.request.sendall(reply)
                        self.request.shutdown(socket.SHUT_WR)
                    while self.request.recv(65536):
                        pass

        self._server = socketserver.ThreadingTCPServer(("127.0.0.1", 0), Handler)
        self._server.daemon_threads = True
        self.address = f"127.0.0.1:{self._server.server_address[1]}"

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


BROKEN_JSON_REPLIES = [
    (b"HTTP/1.0 500 Oops\r\n\r\nout of\nmemory", "answers 500 to GET .*: out of memory"),
    (b"HTTP/1.0 302 Found\r\nLocation: /elsewhere\r\n\r\n", "answers 302"),
    (b"HTTP/1.0 200 OK\r\n\r\n", "is empty"),
    (b"HTTP/1.0 200 OK\r\n\r\n<html>", r"is malformed \(Invalid JSON"),
    (b"HTTP/1.0 200 OK\r\n\r\n{}", r"is malformed \(\w+: Field required"),
    (b"HTTP/1.0 200 OK\r\nContent-Length: 99\r\n\r\n{", "payload is not completed"),
    (b"", "Server disconnected"),
    (None, "did not answer within"),
]
"""Each with a pattern for what the message must say."""
