"""The embedded broker takes every prefix, and is replaced when it fails."""

import os
import signal
import socket
from pathlib import Path

import paho.mqtt.client as paho
import pytest

from tests.support.live import Controller, Peer
from tests.support.servers import CLI, free_port, running, wait_until


def broker_of(run):
    """The process id of the daemon's broker, whichever of its threads started it."""
    lists = Path(f"/proc/{run.process.pid}/task").glob("*/children")
    children = [pid for path in lists for pid in path.read_text().split()]
    [broker] = [pid for pid in children if b"iotcore" in Path(f"/proc/{pid}/cmdline").read_bytes()]
    return int(broker)


@pytest.fixture
def run(tmp_path):
    port = free_port()
    with Controller(tmp_path, port, mqtt={"embedded": True, "port": port}) as run:
        wait_until(lambda: run.status("readyz") == 200, "readiness")
        yield run


def assert_controls(run):
    with Peer(run.port, paris=500) as peer:
        wait_until(lambda: peer.replicas() >= 5 and peer.split("paris"), "commands")
        assert sum(peer.split("paris").values()) == pytest.approx(1)


def test_a_broker_that_dies_is_restarted_and_readiness_tells(run):
    assert_controls(run)
    # Frozen, the daemon cannot restart the broker before the port is taken.
    with run.frozen():
        os.kill(broker_of(run), signal.SIGKILL)
        taken = wait_until(lambda: listener(run.port), "the port to be free")
    with taken:
        wait_until(lambda: run.status("readyz") == 503, "the daemon to be unready")
        run.wait_for_log("cannot start the embedded broker on port")
        assert (run.status("readyz"), run.status("healthz")) == (503, 200)
    wait_until(lambda: run.status("readyz") == 200, "the daemon to be ready again")
    assert_controls(run)

    restarted = broker_of(run)
    run.process.terminate()
    assert run.process.wait(30) == 0
    assert not Path(f"/proc/{restarted}").exists()


def listener(port):
    """Takes the port, as another program might."""
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError:
        return None


def test_a_broker_that_a_client_has_jammed_is_replaced(run):
    """An agent of the first release sends such an id when it has `--reporter`."""
    for _ in range(2):
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, client_id="cdn-access-paris/a")
        client.connect("127.0.0.1", run.port)
        wait_until(lambda client=client: client.loop(0.1) != paho.MQTT_ERR_SUCCESS, "a refusal")
    run.wait_for_log(r"(?s)takes no clients; restarting it.*connected to the broker")
    assert_controls(run)


def test_a_prefix_with_a_slash_works_with_a_real_agent(tmp_path):
    port, log = free_port(), tmp_path / "access.log"
    log.touch()
    (tmp_path / "agent.yaml").write_text(
        f"mqtt: {{port: {port}, prefix: acme/cdn}}\nperiod: 200ms\n"
        "logs: {files: [access.log], rules: [{content: video, prefix: /}]}\n"
    )
    agent = [
        *CLI,
        "agent",
        "access",
        "--node",
        "paris",
        "--reporter",
        "a",
        "--config",
        "agent.yaml",
    ]
    mqtt = {"embedded": True, "port": port, "prefix": "acme/cdn"}
    with Controller(tmp_path, port, mqtt=mqtt) as run, running(agent, cwd=tmp_path):
        wait_until(
            lambda: run.metric("cdn_messages_received_total", kind="counters"),
            "the agent's counters",
        )
        wait_until(lambda: run.status("readyz") == 200, "readiness")
        assert "restarting" not in run.log
