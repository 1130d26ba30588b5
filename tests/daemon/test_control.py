"""The daemon as a process, on a real broker, in good weather."""

import json
import subprocess

import pytest

from tests.support.live import Controller, Peer
from tests.support.servers import accepts, cli, free_port, program, wait_until


def test_replicas_follow_a_steady_load_a_jump_and_a_fall(tmp_path, mosquitto):
    solver = {"method": "default", "time_limit": "5s"}
    with Peer(mosquitto.port) as peer, Controller(tmp_path, mosquitto.port, solver=solver) as run:
        for rate in (500, 1200, 150):
            peer.rates = {"paris": rate, "warsaw": rate}
            peer.wait_for_replicas(2 * rate / 100, 2.6 * rate / 100 + 2)
            wait_until(lambda: peer.split("paris").get("ams", 0) > 0.5, "paris to use ams")
        checked = subprocess.run(
            [program("promtool"), "check", "metrics"],
            input=run.get("metrics"),
            capture_output=True,
            text=True,
        )
        assert checked.returncode == 0, checked.stderr
        assert "video at ams" in run.log
    peer.assert_commands_are_coherent()


def test_each_step_waits_for_the_agents(tmp_path, mosquitto):
    one_site = {"paris": {"distances": {"ams": 5}}}
    rollout = {"scale_down_delay": "0s", "confirm_timeout": "1h", "ready_timeout": "1h"}
    with (
        Peer(mosquitto.port, paris=450) as peer,
        Controller(tmp_path, mosquitto.port, access_nodes=one_site, rollout=rollout) as run,
    ):
        peer.sites_connect()
        wait_until(lambda: peer.replicas("ams") >= 5, "an order")
        run.wait_for_samples(3)
        assert peer.split("paris") == {"origin": 1}
        peer.site_obeys("ams")
        wait_until(lambda: peer.split("paris") == {"ams": 1}, "the shift to ams")
        peer.node_obeys("paris")

        both = {"paris": {"distances": {"ams": 5, "fra": 40}}}
        sites = {"ams": {"max_replicas": 60, "drain": True}, "fra": {"max_replicas": 60}}
        run.reload(access_nodes=both, rollout=rollout, sites=sites)
        wait_until(lambda: peer.replicas("fra") >= 5, "an order at fra")
        run.wait_for_samples(3)
        assert peer.split("paris") == {"ams": 1}
        peer.site_obeys("fra")
        wait_until(lambda: peer.split("paris") == {"fra": 1}, "the shift to fra")
        run.wait_for_samples(3)
        assert peer.replicas("ams") > 0
        peer.node_obeys("paris")
        wait_until(lambda: peer.replicas("ams") == 0, "the removal")

        peer.publish("sites/fra/status", {"online": False}, retain=True)
        wait_until(lambda: peer.split("paris") == {"origin": 1}, "traffic to leave fra")
        assert "fra is offline" in run.wait_for_log("fra is offline.*")[0]


def test_a_shadow_decides_and_publishes_nothing_then_hands_over_what_it_learned(
    tmp_path, mosquitto
):
    def desired(site):
        return shadow.metric("cdn_replicas_desired", site=site) or 0

    with Peer(mosquitto.port, paris=1000, warsaw=1000) as peer:
        with Controller(tmp_path, mosquitto.port, "--shadow") as shadow:
            # With the margin of a first plan, one node alone would make a total of 20.
            wait_until(lambda: min(desired("ams"), desired("fra")) >= 10, "a decision for both")
        assert peer.history == []
        peer.rates = {}
        with Controller(tmp_path, mosquitto.port):
            wait_until(lambda: peer.replicas() >= 20, "replicas for the demand seen in shadow")


def test_the_embedded_broker_serves_on_loopback(tmp_path):
    port = free_port()
    with Controller(tmp_path, port, mqtt={"embedded": True, "port": port}):
        wait_until(lambda: accepts(port), "the broker")
        with Peer(port, paris=500) as peer:
            wait_until(lambda: peer.replicas() >= 5 and peer.split("paris"), "commands")
            assert sum(peer.split("paris").values()) == pytest.approx(1)


def test_solve_repeats_a_saved_round(tmp_path, mosquitto):
    solver = {"method": "greedy", "save_problems": 2}
    rollout = {"confirm": False, "warmup": "0s", "scale_down_delay": "0s"}
    with (
        Peer(mosquitto.port, paris=1020, warsaw=220) as peer,
        Controller(tmp_path, mosquitto.port, solver=solver, rollout=rollout) as run,
    ):
        peer.wait_for_replicas(13, 15)
        run.wait_for_samples(6)
    older, newer = (json.loads(p.read_text()) for p in sorted(run.state.glob("problems/*Z.json")))
    (tmp_path / "older.json").write_text(json.dumps(older))
    plan = json.loads(cli("solve", tmp_path / "older.json", "--method", "greedy").stdout)
    decided = [[plan["replicas"].get(site, {}).get("video", 0)] for site in ("ams", "fra")]
    assert decided == newer["replicas"]


def test_a_port_in_use_is_named(tmp_path, mosquitto):
    listen = f"127.0.0.1:{mosquitto.port}"
    config = Controller(tmp_path, mosquitto.port, http={"listen": listen}).config
    result = cli("run", "--config", config)
    assert result.returncode == 1
    assert f"cannot listen on {listen}" in result.stderr
