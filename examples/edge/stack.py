"""Mosquitto, the daemon, two HAProxy access nodes, three sites of nginx caches, and an origin."""

import asyncio
import os
import random
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import yaml

from controller.agents.access.haproxy_api import RuntimeApi
from controller.agents.external import find, signal_group
from controller.base.durations import format_duration
from controller.errors import OperationError

PACKAGES = {"mosquitto": "mosquitto", "haproxy": "haproxy", "nginx": "nginx-light"}
RATES = {"video": 30, "images": 20}
"""Requests a second at each node, before the load's multiplier."""
CAPACITY = {"video": 25, "images": 30}
"""Requests a second that one replica serves."""
DISTANCES = {"paris": {"ams": 30, "fra": 9, "waw": 20}, "berlin": {"ams": 30, "fra": 10, "waw": 12}}
SITES = {"ams": 8, "fra": 8, "waw": 8}
"""With their slots. The nearest site fills up at the peak, so the splits are true fractions."""
HOST, OBJECTS = "www.example.com", 10
"""A replica prefetches this many objects of its content."""

GUIDED, BARE = DISTANCES
"""The first node has the guide's config. The second has health checks, but no retries and no
backup, so that nothing hides a request that was sent astray."""

_ROOT = Path(__file__).parents[2]
_SITE_EXAMPLE = _ROOT / "config" / "site"
_CLI = [sys.executable, "-m", "controller"]

PATIENCE = 90.0
"""Seconds that any one wait may take, which also bounds the load."""

_LIMIT = """\
    # Only viewers count. A replica can absorb a second's worth of requests above its rate.
    limit_req_zone $http_x_viewer zone=capacity:64k rate={rate}r/s;
    limit_req zone=capacity burst={rate} nodelay;
    limit_req_log_level info;
    server {
        error_page 503 = /full;
        location = /full {
            proxy_pass http://{origin}$request_uri;
            add_header X-Cache FULL;
        }
"""
_BARE_DEFAULTS = """\
    option httpchk GET /healthz
    default-server check inter 1s fall 2 rise 2
    retries 0
"""
_HAPROXY = """\
global
    nbthread 1
    maxconn 400
    stats socket {socket} level admin
defaults
    mode http
    option http-server-close
    timeout connect 10s
    timeout client 30s
    timeout server 30s
{defaults}
frontend viewers
    bind 127.0.0.1:{port}
    use_backend %[path,field(2,/)]
"""
_ORIGIN = """\
daemon off;
pid origin.pid;
events {{}}
http {{
    access_log off;
    client_body_temp_path temp; proxy_temp_path temp;
    fastcgi_temp_path temp; scgi_temp_path temp; uwsgi_temp_path temp;
    server {{ listen 127.0.0.1:{port}; return 200 "$uri"; }}
}}
"""


def check_programs() -> None:
    if missing := [program for program in PACKAGES if not find(program)]:
        packages = " ".join(PACKAGES[program] for program in missing)
        raise OperationError(
            f"not installed: {', '.join(missing)}. On Debian or Ubuntu: apt install {packages}"
        )


def guide_defaults() -> str:
    """The lines that docs/haproxy.md adds to `defaults`."""
    guide = (_ROOT / "docs" / "haproxy.md").read_text(encoding="utf-8")
    return guide.partition("\ndefaults\n")[2].partition("```")[0]


def free_ports(count: int) -> int:
    """The first of `count` free ports, below those that outgoing connections are given."""
    while True:
        first = random.SystemRandom().randrange(10_000, 32_000 - count)
        with suppress(OSError):
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
            return first


def kill_site(state_dir: Path) -> None:
    """End the replicas and the balancer of a site agent, which outlive it by design."""
    for path in (*state_dir.glob("balancer/nginx.pid"), *state_dir.glob("replicas/*/pid")):
        with suppress(OSError, IndexError):
            signal_group(int(path.read_text().split()[0]), signal.SIGKILL)
            path.unlink()


class Stack:
    def __init__(
        self,
        sample_period: float,
        solver: str,
        capacity: Mapping[str, int] = CAPACITY,
        **settings: Any,
    ) -> None:
        """`settings` replace those of the controller's config."""
        self._period, self._solver = sample_period, solver
        self._capacity, self._settings = capacity, settings
        self.folder = Path(tempfile.mkdtemp(prefix="cdn-edge-"))
        # When root starts nginx, its workers run as nobody.
        self.folder.chmod(0o755)
        names = ["broker", "controller", "origin", "closed", *DISTANCES, *SITES]
        first = free_ports(len(names) + sum(SITES.values()))
        self.ports = {name: first + index for index, name in enumerate(names)}
        self._next_port = first + len(names)
        self._processes: dict[str, subprocess.Popen[bytes]] = {}

    def __enter__(self) -> Self:
        try:
            self._start_broker()
            self._start_origin()
            self._start("controller", *_CLI, "run", "--config", self._controller_config())
            for site in SITES:
                self._start_site(site)
            for node in DISTANCES:
                self._start_node(node)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for name in reversed(list(self._processes)):
            self.kill(name)
        shutil.rmtree(self.folder, ignore_errors=True)

    def kill(self, name: str) -> None:
        """Without warning, as a power cut would."""
        process = self._processes.pop(name)
        signal_group(process.pid, signal.SIGKILL)
        process.wait()
        if name in SITES:
            kill_site(self.folder / name / "state")

    def reconfigure(self, **settings: Any) -> None:
        self._settings |= settings
        self._controller_config()
        self._processes["controller"].send_signal(signal.SIGHUP)

    def kill_balancer(self, site: str) -> None:
        """Its config is put aside, or the site's agent would start it again at once."""
        folder = self.folder / site / "state" / "balancer"
        (folder / "nginx.conf").rename(folder / "aside.conf")
        signal_group(int((folder / "nginx.pid").read_text()), signal.SIGKILL)
        (folder / "nginx.pid").unlink()

    def mend_balancer(self, site: str) -> None:
        folder = self.folder / site / "state" / "balancer"
        (folder / "aside.conf").rename(folder / "nginx.conf")

    async def connect(self, node: str, site: str, *, reachable: bool) -> None:
        """Points one node's servers for a site at its port, or at a closed one."""
        port = self.ports[site if reachable else "closed"]
        await self.haproxy(node).run(
            f"set server {content}/{site} addr 127.0.0.1 port {port}" for content in CAPACITY
        )

    def haproxy(self, node: str) -> RuntimeApi:
        return RuntimeApi(str(self.folder / f"{node}.sock"))

    def check(self) -> None:
        for name, process in self._processes.items():
            if process.poll() is not None:
                raise OperationError(f"{name} has exited:\n{self.log(name)[-2000:]}")

    async def until(self, condition: Callable[[], object], what: str) -> None:
        deadline = time.monotonic() + PATIENCE
        while not condition():
            self.check()
            if time.monotonic() > deadline:
                log = self.log("controller")[-3000:]
                raise OperationError(f"gave up waiting for {what}. The controller said:\n{log}")
            await asyncio.sleep(0.05)

    def log(self, name: str) -> str:
        return (self.folder / f"{name}.log").read_text(errors="replace")

    def resident_mib(self, name: str) -> float:
        pages = int(Path(f"/proc/{self._processes[name].pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 2**20

    def balancer_errors(self) -> list[str]:
        """nginx tries another replica when one fails, so a client would not see these."""
        logs = self.folder.glob("*/state/balancer/error.log")
        return [line for log in logs for line in log.read_text().splitlines() if "[error]" in line]

    def _start(self, name: str, *command: str | Path, port: int | None = None) -> None:
        with (self.folder / f"{name}.log").open("wb") as log:
            self._processes[name] = subprocess.Popen(
                [find(str(command[0])) or command[0], *command[1:]],
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        deadline = time.monotonic() + 60
        while port and time.monotonic() < deadline:
            with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
                return
            self.check()
            time.sleep(0.02)

    def _write(self, name: str, contents: str | dict[str, Any]) -> Path:
        text = contents if isinstance(contents, str) else yaml.safe_dump(contents)
        (self.folder / name).write_text(text)
        return self.folder / name

    def _start_broker(self) -> None:
        port = self.ports["broker"]
        user = "user root\n" if os.geteuid() == 0 else ""
        text = f"{user}set_tcp_nodelay true\nlistener {port} 127.0.0.1\nallow_anonymous true\n"
        self._start("broker", "mosquitto", "-c", self._write("mosquitto.conf", text), port=port)

    def _start_origin(self) -> None:
        port = self.ports["origin"]
        config = self._write("origin.conf", _ORIGIN.format(port=port))
        self._start("origin", "nginx", "-e", "stderr", "-p", self.folder, "-c", config, port=port)

    def _controller_config(self) -> Path:
        rollout = {
            "warmup": self._samples(2),
            "scale_down_delay": self._samples(4),
            "grace": self._samples(4),
            "ready_timeout": "60s",
        } | self._settings.get("rollout", {})
        config = {
            "mqtt": {"port": self.ports["broker"]},
            "http": {"listen": f"127.0.0.1:{self.ports['controller']}"},
            "state_dir": "state",
            "sample_period": self._samples(1),
            "interval": self._samples(3),
            "survive": 1,
            # Samples this short are noisy, and shares are measured only under a steady split.
            "routing": {"min_shift": 0.05},
            "costs": {"distance": 0.05},
            "solver": {"method": self._solver, "time_limit": "5s"},
            "contents": {name: {"replica_capacity": rate} for name, rate in self._capacity.items()},
            "sites": {name: {"max_replicas": slots} for name, slots in SITES.items()},
            "access_nodes": {name: {"distances": row} for name, row in DISTANCES.items()},
        }
        return self._write("controller.yaml", config | self._settings | {"rollout": rollout})

    def _start_site(self, site: str) -> None:
        """The shipped example, with other ports, a shorter drain, and a limit on each cache."""
        shutil.copytree(_SITE_EXAMPLE, self.folder / site, ignore=shutil.ignore_patterns("state"))
        cache = (_SITE_EXAMPLE / "cache.conf").read_text()
        self._write(f"{site}/cache.conf", cache.replace("    server {\n", _LIMIT))
        contents = {
            name: {
                "host": HOST,
                "prefetch": [f"/{name}/{number}" for number in range(OBJECTS)],
                "vars": {"rate": str(rate)},
            }
            for name, rate in self._capacity.items()
        }
        config = yaml.safe_load((_SITE_EXAMPLE / "agent.yaml").read_text()) | {
            "vars": {"listen": self._address(site), "origin": self._address("origin")},
            "contents": contents,
            "state_dir": "state",
            "first_port": self._next_port,
            "max_replicas": SITES[site],
            "drain": self._samples(1),
        }
        self._next_port += SITES[site]
        path = self._write(f"{site}/agent.yaml", config)
        self._start(site, *self._agent("site"), "--site", site, "--config", path)

    def _start_node(self, node: str) -> None:
        port, admin = self.ports[node], self.folder / f"{node}.sock"
        defaults = guide_defaults() if node == GUIDED else _BARE_DEFAULTS
        text = _HAPROXY.format(socket=admin, port=port, defaults=defaults)
        for content in CAPACITY:
            text += f"backend {content}\n    balance roundrobin\n"
            text += "".join(f"    server {site} {self._address(site)} weight 0\n" for site in SITES)
            text += f"    server origin {self._address('origin')}\n"
            if node == GUIDED:
                text += "".join(
                    f"    server {site}-backup {self._address(site)} backup no-check "
                    f"track {content}/{site}\n"
                    for site in (*sorted(SITES, key=DISTANCES[node].__getitem__), "origin")
                )
        config = self._write(f"{node}.cfg", text)
        self._start(f"{node}-haproxy", "haproxy", "-db", "-f", config, port=port)
        flags = "--node", node, "--haproxy", admin, "--period", self._samples(1)
        self._start(node, *self._agent("access"), *flags)

    def _agent(self, kind: str) -> list[str]:
        return [*_CLI, "agent", kind, "--mqtt", self._address("broker")]

    def _address(self, name: str) -> str:
        return f"127.0.0.1:{self.ports[name]}"

    def _samples(self, count: int) -> str:
        return format_duration(count * self._period)
