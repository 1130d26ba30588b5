"""Agents as processes, real proxies, and a plain MQTT client in the controller's place."""

import asyncio
import csv
import http.client
import json
import os
import signal
import socket
import subprocess
import threading
from collections import Counter, defaultdict
from contextlib import closing, contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import paho.mqtt.client as paho

from controller.agents.access.steering import Steering
from tests.support.servers import CLI, Service, accepts, free_ports, program, stop, wait_until

NGINX_TEMP = "".join(
    f"{kind}_temp_path temp;" for kind in ("client_body", "proxy", "fastcgi", "scgi", "uwsgi")
)


class Controller:
    def __init__(self, port):
        self.port, self.heard = port, defaultdict(list)
        self._listening = threading.Event()
        self._client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe("cdn/#", qos=1)
        client.on_subscribe = lambda *_: self._listening.set()
        client.on_message = self._record
        client.reconnect_delay_set(0.1, 0.2)

    def send(self, topic, payload):
        body = payload if isinstance(payload, bytes) else json.dumps(payload)
        self._client.publish(f"cdn/{topic}", body, qos=1, retain=True).wait_for_publish(30)

    def latest(self, topic):
        return json.loads(self.heard[topic][-1]) if self.heard[topic] else {}

    def all(self, topic):
        return [json.loads(payload) for payload in self.heard[topic]]

    def wait_for(self, topic, **fields):
        def found():
            latest = self.latest(topic)
            return all(latest.get(key) == value for key, value in fields.items()) and latest

        return wait_until(found, f"{fields} on {topic}")

    def _record(self, _client, _data, message):
        self.heard[message.topic.removeprefix("cdn/")].append(message.payload)

    def __enter__(self):
        self._client.connect("127.0.0.1", self.port)
        self._client.loop_start()
        wait_until(self._listening.is_set, "the subscription")
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()


class Agent(Service):
    def __init__(self, folder, port, *words, env=None):
        self._command = [*CLI, "agent", *map(str, words), "--mqtt", f"127.0.0.1:{port}"]
        self._log, self._env = folder / f"agent-{id(self)}.log", os.environ | (env or {})

    def start(self):
        return self.launch(self._command, self._log, self._env)

    def wait_for_log(self, text):
        wait_until(lambda: text in self.log or self.process.poll() is not None, repr(text))
        assert text in self.log


class Steered:
    """Steers a proxy as the agent does, one round at a time, on a clock that the test moves."""

    def __init__(self, proxy, state_dir=None):
        self.proxy, self.steering, self.now = proxy, Steering(proxy, state_dir), 0.0

    async def step(self, command=None, after=0.0):
        self.now += after
        return await self.steering.step(command, self.now)

    async def apply(self, command):
        status = await self.step(command)
        assert status.epoch == command.epoch, status.problems
        return status

    async def until(self, command, **fields):
        """Steps until the status has these fields."""
        async with asyncio.timeout(30):
            while True:
                status = await self.step(command)
                if all(getattr(status, key) == value for key, value in fields.items()):
                    return status
                await asyncio.sleep(0.02)

    async def refusal(self, command):
        status = await self.step(command)
        assert status.epoch != command.epoch
        return " ".join(status.problems)


def get(port, path="/", headers=None):
    with closing(http.client.HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
        connection.request("GET", path, headers=headers or {})
        reply = connection.getresponse()
        return reply.status, reply.read().decode(), reply.headers


def answers(port, count, path="/"):
    """How often each body comes back."""
    return Counter(get(port, path)[1] for _ in range(count))


@contextmanager
def viewers(port, paths):
    """Yields a list that grows by (host, status, the Host that the origin saw, cache)."""
    seen, stop = [], threading.Event()

    def watch():
        while not stop.wait(0.02):
            for host, path in paths.items():
                try:
                    status, body, headers = get(port, path, {"Host": host})
                    seen.append((host, status, body, headers["X-Cache"]))
                except OSError as error:
                    seen.append((host, error, None, None))

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield seen
    finally:
        stop.set()
        thread.join()


def accepting_workers(master):
    """How many workers of an nginx have not been told to leave."""
    count = 0
    for pid in Path(f"/proc/{master}/task/{master}/children").read_text().split():
        with suppress(OSError):
            title = Path(f"/proc/{pid}/cmdline").read_bytes()
            count += b"shutting down" not in title
    return count


class Nginx:
    """Runs the given `http` block."""

    def __init__(self, folder, name, block, port):
        self.folder, self.port, self.config = folder, port, folder / f"{name}.conf"
        self.config.write_text(
            f"pid {name}.pid; error_log {name}.errors; events {{}}\n"
            f"http {{ access_log off; {NGINX_TEMP}\n{block}\n}}\n"
        )
        self.command = [program("nginx"), "-e", "stderr", "-p", str(folder), "-c", str(self.config)]

    def __enter__(self):
        command = [*self.command, "-g", "daemon off;"]
        self.process = subprocess.Popen(command, start_new_session=True)
        # It listens before it writes the pid file that a reload needs. Workers come after both.
        wait_until(lambda: accepts(self.port) and accepting_workers(self.process.pid), "nginx")
        return self

    def __exit__(self, *_):
        with suppress(ProcessLookupError):
            os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


def named_servers(folder, *names):
    """An nginx whose servers each answer with their own name, and the address of each."""
    first = free_ports(len(names))
    addresses = {name: f"127.0.0.1:{first + index}" for index, name in enumerate(names)}
    block = "".join(f"server {{ listen {at}; return 200 {n}; }}" for n, at in addresses.items())
    return Nginx(folder, "sites", block, first), addresses


class Cache:
    """Answers with its name. It can be closed, opened again, stalled, and made to fail checks."""

    def __init__(self, name, port=None, ip="127.0.0.1"):
        self.name, self.ip, self.port = name, ip, port or free_ports(1)
        self.address, self.health, self.hosts = f"{ip}:{self.port}", 200, set()
        self.flowing, self._server = threading.Event(), None
        self.flowing.set()

    def open(self):
        cache = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                if self.path != "/healthz":
                    cache.hosts.add(self.headers["Host"])
                    cache.flowing.wait(60)
                with suppress(OSError):
                    self.send_response(cache.health if self.path == "/healthz" else 200)
                    self.send_header("Content-Length", str(len(cache.name)))
                    self.end_headers()
                    self.wfile.write(cache.name.encode())

            def handle(self):
                with suppress(ConnectionError):  # A health check ends with a reset.
                    super().handle()

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer((self.ip, self.port), Handler)
        self._server.socket.listen(128)
        threading.Thread(target=self._server.serve_forever, args=[0.01], daemon=True).start()
        return self

    def close(self, *_):
        self.flowing.set()
        self._server.shutdown()
        self._server.server_close()

    __enter__, __exit__ = open, close


class Haproxy:
    """Sends /NAME to the backend NAME."""

    def __init__(self, folder, backends, level="admin"):
        self.port = free_ports(2)
        self.admin_port, self.socket = self.port + 1, folder / "admin.sock"
        self.config, self.state_file = folder / "haproxy.cfg", folder / "server-state"
        self.log = folder / "haproxy.log"
        self.config.write_text(
            f"global\n nbthread 1\n maxconn 100\n "
            f"stats socket {self.socket} level {level} expose-fd listeners\n"
            f" stats socket 127.0.0.1:{self.admin_port} level {level}\n"
            f" server-state-file {self.state_file}\n log stdout format rfc3164 local0\n"
            "defaults\n mode http\n log global\n option httplog\n"
            " load-server-state-from-file global\n"
            " timeout connect 5s\n timeout client 30s\n timeout server 30s\n"
            f"frontend in\n bind 127.0.0.1:{self.port}\n use_backend %[path,field(2,/)]\n"
            + "".join(
                f"backend {name}\n" + "".join(f" {line}\n" for line in lines)
                for name, lines in backends.items()
            )
        )

    def start(self, *flags):
        command = [program("haproxy"), "-db", "-f", self.config, *flags]
        with self.log.open("a") as log:
            self.process = subprocess.Popen(command, stdout=log)
        wait_until(lambda: f"Pid: {self.process.pid}\n" in self.ask("show info"), "HAProxy")
        return self

    def reload(self):
        old = self.process
        self.start("-x", self.socket, "-sf", str(old.pid))
        old.wait(30)

    def ask(self, line):
        with socket.socket(socket.AF_UNIX) as connection, suppress(OSError):
            connection.connect(str(self.socket))
            connection.sendall(f"{line}\n".encode())
            return connection.makefile().read()
        return ""

    def servers(self, backend="video"):
        rows = csv.DictReader(self.ask("show stat -1 4 -1").removeprefix("# ").splitlines())
        return {row["svname"]: row for row in rows if row["pxname"] == backend}

    def weights(self, backend="video"):
        return {name: int(row["uweight"]) for name, row in self.servers(backend).items()}

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        stop(self.process)
