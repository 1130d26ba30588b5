"""The daemon and both agents as processes: topics, metrics, routes, and the agents' stored state.

`stored/agents-1` was written by the release, and never changes.
"""

import json
import re
import shutil
import threading
from contextlib import ExitStack, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from controller.cli import main
from tests.agents.rig import Agent
from tests.agents.rig import Controller as Listener
from tests.release.facts import HERE, NAMES, assert_kept, shape
from tests.support.live import Controller, Peer
from tests.support.servers import Mosquitto, wait_until

STORED = HERE / "stored" / "agents-1"
SUCCEED = ["true"]
OPEN_LABELS = {"site", "content", "node", "version", "le"}
"""Their values come from the config or the build, or may be tuned."""


@contextmanager
def answering(status):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.send_header("Content-Length", "0")
            self.end_headers()

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def assert_retained(port, topics):
    """A late subscriber is given each of `topics`."""
    with Listener(port) as late:
        wait_until(lambda: set(topics) <= late.heard.keys(), f"retained {topics}", timeout=10)


def traffic(listener):
    for topic in list(listener.heard):
        pattern = "/".join("*" if word in NAMES else word for word in topic.split("/"))
        for payload in listener.all(topic):
            yield from shape(f"cdn/{pattern}", payload)


@pytest.fixture(scope="module")
def agents(tmp_path_factory):
    """Both agents, started on their stored state and given no command."""
    folder = tmp_path_factory.mktemp("agents")
    state = shutil.copytree(STORED, folder / "state")
    with ExitStack() as stack:
        port = stack.enter_context(Mosquitto(folder)).port
        listener = stack.enter_context(Listener(port))
        up, down = stack.enter_context(answering(200)), stack.enter_context(answering(503))
        file = state / "site" / "replicas.json"
        replicas = json.loads(file.read_text())
        for replica in replicas:
            replica["values"]["address"] = down if replica["phase"] == "warming" else up
        file.write_text(json.dumps(replicas, indent=1))

        (folder / "access.log").touch()
        servers = dict.fromkeys(("ams", "fra", "origin"))
        site = {
            "contents": {"video": {}},
            "address": f"{down}/{{slot}}",
            "commands": dict.fromkeys(("start", "stop", "running"), SUCCEED),
            "drain": "1h",
        }
        access = {
            "period": "100ms",
            "logs": {"files": ["access.log"], "rules": [{"content": "video"}]},
            "nginx": {
                "file": "split.conf",
                "test": SUCCEED,
                "reload": SUCCEED,
                "settle": "10ms",
                "contents": {"video": {name: f"{name}.invalid:80" for name in servers}},
            },
        }
        for kind, settings, names in (
            ("site", site, ["--site", "ams"]),
            ("access", access, ["--node", "paris"]),
        ):
            config = folder / f"{kind}.yaml"
            config.write_text(yaml.safe_dump(settings))
            words = kind, *names, "--config", config, "--state-dir", state / kind
            stack.enter_context(Agent(folder, port, *words))
        wait_until(lambda: listener.latest("sites/ams/status").get("ready"), "the site", 20)
        wait_until(lambda: listener.latest("access/paris/status"), "the access node", 20)
        yield SimpleNamespace(folder=folder, listener=listener, file=file, replicas=replicas)


def test_the_site_agent_opens_its_state(agents):
    expected = {"online": True, "epoch": 7, "ready": {"video": 2}}
    status = agents.listener.latest
    wait_until(lambda: expected.items() <= status("sites/ams/status").items(), expected, 10)
    rewritten = agents.file.read_text()
    assert rewritten != json.dumps(agents.replicas, indent=1)
    for held, stored in zip(json.loads(rewritten), agents.replicas, strict=True):
        assert {key: held[key] for key in stored} == stored


def test_the_access_agent_opens_its_state(agents):
    wait_until(lambda: agents.listener.latest("access/paris/status").get("epoch") == 7, "7", 10)
    text = (agents.folder / "split.conf").read_text()
    weights = dict(re.findall(r"server (\w+)\.invalid:80 weight=(\d+)", text))
    total = sum(map(int, weights.values()))
    shares = {name: int(weight) / total for name, weight in weights.items()}
    assert shares == {"ams": 0.6, "fra": 0.3, "origin": 0.1}


def test_what_the_agents_publish(agents):
    listener = agents.listener
    wait_until(lambda: "epoch" in listener.latest("access/paris/status"), "the split", 10)
    wait_until(lambda: listener.latest("counters/paris"), "counters", 10)
    assert_kept("mqtt-agents", traffic(listener))
    assert_retained(listener.port, ["sites/ams/status", "access/paris/status"])


@pytest.fixture(scope="module")
def daemon(tmp_path_factory):
    """A daemon that has added replicas and removed some, and that sends traffic to the origin."""
    folder = tmp_path_factory.mktemp("daemon")
    with (
        Mosquitto(folder) as broker,
        Listener(broker.port) as listener,
        Peer(broker.port, paris=900, warsaw=250) as peer,
        Controller(folder, broker.port, metrics={"per_node": True}) as daemon,
    ):
        # Loading the libraries on a busy machine is no part of the time for a plan.
        daemon.wait_for_log("connected to the broker")
        wait_until(lambda: peer.replicas("ams") and peer.split("paris"), "a plan", 30)
        daemon.reload(
            metrics={"per_node": True},
            sites={"ams": {"max_replicas": 2}, "fra": {"max_replicas": 2}},
        )
        wait_until(lambda: any(body.get("remove") for _, body in peer.commands()), "removal", 30)
        wait_until(lambda: "origin" in peer.split("paris"), "overflow", 30)
        daemon.wait_for_samples(2)
        daemon.listener, daemon.peer = listener, peer
        yield daemon


def test_what_the_daemon_publishes(daemon):
    published = (fact for fact in traffic(daemon.listener) if "counters" not in fact)
    assert_kept("mqtt-daemon", published)
    assert_retained(daemon.port, ["controller/status", "sites/ams/replicas", "access/paris/split"])


def test_what_the_daemon_hears(daemon):
    with Listener(daemon.port) as sender:
        sender.send("access/paris/status/edge-1", {"online": True, "epoch": daemon.peer.epoch})
        daemon.peer.site_obeys("ams")
        daemon.peer.publish("counters/unlisted/edge-1", {"boot": "b", "time": 1, "requests": {}})
    for kind in "access_status", "site_status":
        wait_until(lambda k=kind: daemon.metric("cdn_messages_received_total", kind=k), kind, 10)
    wait_until(lambda: daemon.metric("cdn_unknown_names"), "the reporter's counters", 10)
    for reason in "bad_topic", "bad_field":
        assert daemon.metric("cdn_messages_refused_total", reason=reason) == 0


def test_metrics(daemon):
    facts = []
    for family in text_string_to_metric_families(daemon.get("metrics")):
        facts.append(f"{family.name}: {family.type}")
        for name, labels, *_ in family.samples:
            facts.append(f"{name}: labels {{{', '.join(sorted(labels))}}}")
            facts += [f"{name}: {k}={v}" for k, v in labels.items() if k not in OPEN_LABELS]
    assert_kept("metrics", facts)


def test_routes(daemon):
    paths = "", "healthz", "readyz", "metrics", "status.json", "status.json?content=video&span=1m"
    paths += "status.json?content=absent", "status.json?span=soon"
    assert_kept("routes", (f"GET /{path}: {daemon.status(path)}" for path in paths))


def status_facts(status):
    # Which decisions and samples have a value depends on timing; their keys do not.
    for fact in shape("status", status):
        if not (fact.startswith(("status.decisions[].", "status.history.")) and ": " in fact):
            yield fact


def test_status_json(daemon):
    assert_kept("status", status_facts(json.loads(daemon.get("status.json"))))


def test_the_status_command(daemon, capsys):
    assert main(["status", "--url", daemon.url, "--json"]) == 0
    assert_kept("status", status_facts(json.loads(capsys.readouterr().out)))
