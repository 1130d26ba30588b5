"""`agent site` as a process, with each driver."""

import json
import os
import shutil
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml

from examples.edge.stack import kill_site
from tests.agents.rig import Agent, accepting_workers, get
from tests.support.servers import accepts, cli, free_ports, program, stop, wait_until

EXAMPLE = Path(__file__).parents[2] / "config" / "site"
ORDERS, STATUS = "sites/ams/replicas", "sites/ams/status"
SLOTS = 4


class Origin(ThreadingHTTPServer):
    """Holds back its answer for the paths in `held`, until their event is set."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.asked.append(self.path)
            self.server.hosts[self.path] = self.headers["Host"]
            if self.path in self.server.held:
                self.server.held[self.path].wait(60)
            self.send_response(404 if "gone" in self.path else 200)
            self.send_header("Content-Length", "2")
            self.end_headers()
            self.wfile.write(b"ok")

        def log_message(self, *_):
            pass

    def __init__(self, port=0):
        super().__init__(("127.0.0.1", port), self.Handler)
        self.asked, self.held, self.hosts = [], {}, {}
        threading.Thread(target=self.serve_forever, args=[0.05], daemon=True).start()

    def hold(self, path):
        return self.held.setdefault(path, threading.Event())

    def __exit__(self, *details):
        self.shutdown()
        super().__exit__(*details)


class Site:
    """The shipped example, on free ports and with short waits."""

    def __init__(self, folder, controller, origin):
        program("nginx")
        self.folder, self.controller, self.origin = folder, controller, origin
        self.port, self.state, self._epoch = free_ports(SLOTS + 1), folder / "state", 0
        self.ports = range(self.port + 1, self.port + 1 + SLOTS)
        shutil.copytree(EXAMPLE, folder, dirs_exist_ok=True, ignore=shutil.ignore_patterns("state"))
        self.config = folder / "agent.yaml"
        self.settings = yaml.safe_load(self.config.read_text()) | {
            "vars": {
                "listen": f"127.0.0.1:{self.port}",
                "origin": f"127.0.0.1:{origin.server_port}",
            },
            "state_dir": "state",
            "first_port": self.ports[0],
            "max_replicas": SLOTS,
            "drain": "100ms",
            "health": {"period": "200ms", "timeout": "10s"},
        }
        self.settings["balancer"]["settle"] = "300ms"

    @contextmanager
    def running(self, **overrides):
        self.config.write_text(yaml.safe_dump(self.settings | overrides))
        try:
            words = "site", "--site", "ams", "--config", self.config
            with Agent(self.folder, self.controller.port, *words) as agent:
                yield agent
        finally:
            kill_site(self.state)

    def order(self, **replicas):
        self._epoch += 1
        self.controller.send(ORDERS, {"epoch": self._epoch, "replicas": replicas})

    def wait_for_ready(self, video=0, images=0):
        ready = {"video": video, "images": images}
        self.controller.wait_for(STATUS, online=True, epoch=self._epoch, ready=ready)

    def wait_for_the_new_list_alone(self):
        """On a busy machine, the balancer's old worker may accept for longer than `settle`."""
        master = int((self.state / "balancer/nginx.pid").read_text())
        wait_until(lambda: accepting_workers(master) == 1, "the old worker to stop accepting")

    def listening(self):
        return [port for port in self.ports if accepts(port)]

    def pids(self):
        files = sorted(self.state.glob("replicas/*/pid"))
        return [int(file.read_text().split()[0]) for file in files]


@pytest.fixture
def site(folder, controller):
    with Origin() as origin:
        yield Site(folder, controller, origin)


def test_ready_only_after_prefetch_and_stopped_only_after_its_requests(site):
    prefetch, download = site.origin.hold("/video/intro.mp4"), site.origin.hold("/video/long")
    site.order(video=1, images=1, unknown=1)
    contents = {"video": {"prefetch": ["/video/gone", "/video/intro.mp4"]}, "images": {}}
    with site.running(contents=contents) as agent, ThreadPoolExecutor() as viewers:
        site.wait_for_ready(images=1)
        wait_until(lambda: "/video/intro.mp4" in site.origin.asked, "the prefetch")
        status, _, headers = get(site.port, "/video/early")
        assert (status, headers["X-Cache"]) == (200, None), "the origin serves it, and no replica"
        assert get(site.port, "/healthz")[0] == 200
        prefetch.set()
        site.wait_for_ready(video=1, images=1)
        site.wait_for_the_new_list_alone()
        assert get(site.port, "/video/intro.mp4")[2]["X-Cache"] == "HIT"

        viewer = viewers.submit(get, site.port, "/video/long")
        wait_until(lambda: "/video/long" in site.origin.asked, "the download")
        site.order(images=1)
        site.wait_for_ready(images=1)
        wait_until(lambda: len(site.listening()) == 1, "the replica to stop listening")
        assert "stopped video" not in agent.log
        assert site.controller.latest(STATUS)["draining"] == {"video": 1}
        download.set()
        assert viewer.result()[:2] == (200, "ok")
        agent.wait_for_log("stopped video")
        site.controller.wait_for(STATUS, draining={})
        assert len(site.pids()) == 1
        assert "'unknown' is ordered, but is not among" in agent.log


def test_the_origin_sees_the_host_of_the_client_and_hosts_share_no_object(site):
    site.order(video=1)
    with site.running():
        site.wait_for_ready(video=1)
        site.wait_for_the_new_list_alone()
        for path, host in ("/video/a", "a.test"), ("/video/a", "b.test:8080"), ("/images/a", "c"):
            assert get(site.port, path, {"Host": host})[0] == 200
            assert site.origin.hosts[path] == host
        warmed = get(site.port, "/video/intro.mp4", {"Host": "www.example.com"})
        assert warmed[2]["X-Cache"] == "HIT"


def test_a_restart_reports_every_replica_that_serves_though_a_check_fails(site):
    site.order(video=2)
    health = {"path": "/check", "period": "200ms", "timeout": "100ms", "failures": 1000}
    cache = site.folder / "cache.conf"
    cache.write_text(cache.read_text().replace("proxy_cache cache;", ""))
    with site.running(health=health) as agent:
        site.wait_for_ready(video=2)
        agent.kill()
        site.controller.wait_for(STATUS, online=False)
        stalled, heard = site.origin.hold("/check"), len(site.controller.heard[STATUS])
        agent.start()
        site.controller.wait_for(STATUS, online=True)
        stalled.set()
        assert {status["ready"]["video"] for status in site.controller.all(STATUS)[heard:]} == {2}


def test_replicas_outlive_the_agent_and_the_broker_and_dead_ones_are_replaced(site, mosquitto):
    site.order(video=2)
    with site.running() as agent:
        site.wait_for_ready(video=2)
        first, second = site.pids()
        rival = cli(
            "agent",
            "site",
            "--site",
            "ams",
            "--config",
            site.config,
            "--mqtt",
            f"127.0.0.1:{mosquitto.port}",
        )
        assert rival.returncode == 1
        assert "another site agent" in rival.stderr

        agent.kill()
        site.controller.wait_for(STATUS, online=False)
        site.controller.heard.clear()
        site.controller.send(ORDERS, {"epoch": 0, "replicas": {}})
        agent.start().wait_for_log("epoch 0 is before 1")
        site.controller.send(ORDERS, b"")
        site.wait_for_ready(video=2)
        assert len(site.controller.all(STATUS)) == 1
        assert site.pids() == [first, second]

        # With the broker away, and only the master killed: its worker still passes health checks.
        mosquitto.kill()
        os.kill(first, signal.SIGKILL)
        agent.wait_for_log(f"stopped video at 127.0.0.1:{site.ports[0]}")
        wait_until(lambda: site.listening() == list(site.ports[1:3]), "the replacement")
        os.killpg(int((site.state / "balancer/nginx.pid").read_text()), signal.SIGKILL)

        site.controller.heard.clear()
        mosquitto.start()
        site.wait_for_ready(video=2)
        wait_until(lambda: accepts(site.port), "a new balancer")
        assert get(site.port, "/video/1")[0] == 200
        stop(agent.process)
        assert agent.process.returncode == 0
        assert get(site.port, "/video/2")[0] == 200


def test_a_taken_port_a_hung_replica_and_a_full_site(site):
    health = {"period": "100ms", "timeout": "1s", "failures": 2}
    site.order(images=1)
    with (
        Origin(site.ports[0]) as stranger,
        site.running(health=health, stop_timeout="200ms", balancer=None) as agent,
    ):
        site.wait_for_ready(images=1)
        assert "another program listens there" in agent.log
        assert not stranger.asked

        (hung,) = site.pids()
        os.killpg(hung, signal.SIGSTOP)
        agent.wait_for_log("2 health checks failed")
        wait_until(lambda: not Path(f"/proc/{hung}").exists(), "the hung replica to be killed")

        site.order(images=1_000_000)
        agent.wait_for_log("1000000 replicas are ordered, but max_replicas is 4")
        site.wait_for_ready(images=SLOTS - 1)


def test_a_draining_replica_serves_on_but_is_not_ready_and_holds_its_slot(site):
    site.order(images=1)
    with site.running(balancer=None, drain="1h", max_replicas=2):
        site.wait_for_ready(images=1)
        site.order(video=2)
        site.wait_for_ready(video=1)
        assert site.listening() == list(site.ports[:2])
        assert get(site.ports[0], "/images/1")[0] == 200


def test_a_replica_that_cannot_start_is_explained_and_never_ready(site):
    (site.folder / "cache.conf").write_text("no such directive;")
    site.order(video=2)
    with site.running(balancer=None) as agent:
        agent.wait_for_log('unknown directive "no"')
        site.wait_for_ready()
    assert all(not any(s.get("ready", {}).values()) for s in site.controller.all(STATUS))


def test_another_server_on_the_balancer_s_port_is_named_as_the_cause(site):
    with Origin(site.port), site.running() as agent:
        agent.wait_for_log("does another server have that port?")


def test_a_replica_stays_while_the_balancer_cannot_be_told(site):
    works = site.folder / "works"
    works.touch()
    balancer = {"format": "json", "file": "list.json", "reload": ["test", "-e", "works"]}
    site.order(images=2)
    with site.running(balancer=balancer | {"settle": "0"}) as agent:
        site.wait_for_ready(images=2)
        works.unlink()
        site.order(images=1)
        agent.wait_for_log("the balancer does not have the list")
        site.wait_for_ready(images=1)
        assert len(site.listening()) == 2
        works.touch()
        agent.wait_for_log("stopped images")
        listed = json.loads((site.folder / "list.json").read_text())["replicas"]
        assert listed == {"video": [], "images": [f"127.0.0.1:{site.listening()[0]}"]}


# Stands in for systemctl, and for an operator's tool: ACTION [--quiet] NAME@SLOT.service [NOTE]
TOOL = """#!/bin/sh
printf '%s|' "$@" >> calls; echo >> calls
action=$1; [ "$2" = --quiet ] && shift
slot=${2#*@}; folder=$PWD/state/replicas/${slot%.service}
case $action in
  restart) setsid NGINX -e stderr -p "$folder" -c nginx.conf & echo $! > "$folder/pid" ;;
  stop) kill -QUIT "$(cat "$folder/pid")"; while [ -e "$folder/nginx.pid" ]; do sleep 0.02; done
        rm "$folder/pid" ;;
  is-active) [ -e "$folder/pid" ] ;;
esac
"""
NOTE = "$(touch pwned); {content} {{.State}}"
DRIVERS = {
    "systemd": {"unit": "cdn-cache@{slot}.service", "systemctl": ["./tool"]},
    "commands": {
        key: ["./tool", action, "cdn-cache@{slot}.service", NOTE]
        for key, action in {"start": "restart", "stop": "stop", "running": "is-active"}.items()
    },
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_drivers_that_run_commands(site, driver):
    tool = site.folder / "tool"
    tool.write_text(TOOL.replace("NGINX", program("nginx")))
    tool.chmod(0o755)
    site.order(images=2)
    with site.running(process=None, balancer=None, **{driver: DRIVERS[driver]}) as agent:
        site.wait_for_ready(images=2)
        agent.kill()
        site.order(images=1)
        agent.start().wait_for_log("stopped images")
        site.wait_for_ready(images=1)
        assert site.listening() == [site.ports[0]]

    note = "$(touch pwned); images {{.State}}|" if driver == "commands" else ""
    calls = (site.folder / "calls").read_text().replace("\n", "")
    assert (calls.count("restart|"), calls.count("stop|")) == (2, 1)
    assert f"stop|cdn-cache@1.service|{note}" in calls
    assert not (site.folder / "pwned").exists()
