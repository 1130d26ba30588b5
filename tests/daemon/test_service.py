"""What a service manager sees: notifications, reloads and a clean stop."""

import os
import signal
import socket

import pytest

from controller.daemon.store import Store
from tests.support.live import Controller, Peer
from tests.support.servers import cli, wait_until


class Manager:
    """The receiving end of sd_notify."""

    def __init__(self, address):
        self.env = os.environ | {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "2000000"}
        self.socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self.socket.bind(address.replace("@", "\0"))
        self.socket.settimeout(60)

    def expect(self, assignment):
        while assignment not in (lines := self.socket.recv(4096).decode().splitlines()):
            pass
        return lines


def test_systemd_is_told_of_each_stage_and_a_stop_leaves_the_fleet_serving(tmp_path, mosquitto):
    manager = Manager(f"@cdn-test-{os.getpid()}")
    with (
        manager.socket,
        Peer(mosquitto.port, paris=1000) as peer,
        Controller(tmp_path, mosquitto.port, env=manager.env, interval="1h") as run,
    ):
        manager.expect("READY=1")
        assert run.status("healthz") == 200
        while not (peer.replicas() >= 10 and peer.split("paris").get("ams")):
            manager.expect("WATCHDOG=1")

        run.process.send_signal(signal.SIGHUP)
        assert manager.expect("RELOADING=1")[1].startswith("MONOTONIC_USEC=")
        manager.expect("READY=1")

        saved = (run.state / "learned.npz").stat().st_mtime_ns
        run.process.terminate()
        manager.expect("STOPPING=1")
        assert run.process.wait(30) == 0
        wait_until(lambda: peer.controller == {"online": False}, "the farewell")
    assert (run.state / "learned.npz").stat().st_mtime_ns > saved
    assert Store(run.state).load("commanded")[0]["rollout.epoch"].values == peer.epoch
    assert peer.replicas() >= 10
    assert peer.split("paris").get("ams")


def test_a_reload_moves_replicas_and_a_bad_file_changes_nothing(tmp_path, mosquitto):
    with (
        Peer(mosquitto.port, paris=1000, warsaw=1000) as peer,
        Controller(tmp_path, mosquitto.port) as run,
    ):
        peer.wait_for_replicas(20, 26, each=10)
        run.reload(epsilom=0.05)
        run.wait_for_log(r"reload failed.*config.yaml.*epsilom.*epsilon")
        wait_until(lambda: run.metric("cdn_config_last_reload_successful") == 0, "the gauge")

        # With the counters stopped, only what was learned before can size the other site.
        peer.rates = {}
        sites = {"ams": {"max_replicas": 3}, "fra": {"max_replicas": 60}}
        run.reload(sites=sites, http={"listen": "127.0.0.1:1"})
        wait_until(lambda: peer.replicas("ams") == 3 and peer.replicas("fra") >= 17, "the move")
        assert run.metric("cdn_config_last_reload_successful") == 1
        assert run.wait_for_log(r"http\.listen.*restart")
        assert run.log.count("connected to the broker") == 1
    peer.assert_commands_are_coherent()


@pytest.mark.parametrize(
    ("mqtt", "cause"),
    [
        ({"username": "cdn", "password_file": "absent"}, "absent"),
        ({"username": "cdn", "password_credential": "mqtt"}, "LoadCredential=mqtt"),
    ],
)
def test_a_missing_password_stops_the_start(tmp_path, mosquitto, mqtt, cause):
    config = Controller(tmp_path, mosquitto.port, mqtt={"port": mosquitto.port} | mqtt).config
    result = cli("run", "--config", config)
    assert result.returncode == 2
    assert cause in result.stderr
