"""The commands against real daemons and brokers: restarts, takeovers, and who may give them."""

import json
import os
import stat
import subprocess
import sys

import pytest

from controller.cli import main
from tests.support.live import Controller, Peer
from tests.support.servers import Mosquitto, cli, free_port, program, wait_until

REASON = "<b>\"disk\" & 'fan'</b>\nERROR forged \x1b[2J\u202e"
FIXED = {"ams": {"fixed": {"video": 30}}, "fra": {"fixed": {"video": 30}}}


@pytest.fixture
def order(capsys):
    def order(daemon, *words):
        capsys.readouterr()
        code = main([*words, "--config", str(daemon.config)])
        return code, "".join(capsys.readouterr())

    return order


def status(daemon):
    return json.loads(daemon.get("status.json"))


def overrides(daemon):
    return [override["text"] for override in status(daemon)["overrides"]]


def steering(peer):
    wait_until(lambda: peer.split("paris") == {"ams": 1}, "the nearest site")


def has_left_ams(peer):
    return not peer.replicas("ams") and "ams" not in peer.split("paris") | peer.split("warsaw")


def assert_ams_stays_drained(peer, daemon, since):
    # A last split of the one before would look like a restatement.
    wait_until(lambda: status(daemon)["role"] == "leading", "the lead")
    wait_until(lambda: any("split" in body for _, body in peer.commands(since)), "a restatement")
    daemon.wait_for_samples(5)
    for topic, body in peer.commands(since):
        assert "ams" not in body.get("split", {}).get("video", {}), body
        assert topic != "sites/ams/replicas" or not body["replicas"]["video"], body
    assert overrides(daemon) == ["drain ams"]
    assert daemon.metric("cdn_overrides", command="drain") == 1


@pytest.mark.parametrize("sites", [FIXED | {"fra": {"max_replicas": 60}}, None])
def test_a_drain_outlives_a_reload_a_kill_and_a_takeover(tmp_path, mosquitto, order, sites):
    settings = {"sites": sites} if sites else {}
    with (
        Peer(mosquitto.port, paris=500, warsaw=500) as peer,
        Controller(tmp_path / "a", mosquitto.port, **settings) as first,
    ):
        steering(peer)
        assert order(first, "drain", "ams", "--reason", REASON)[0] == 0
        wait_until(lambda: status(first)["sites"][0]["state"] == "drained", "the drain")
        wait_until(lambda: has_left_ams(peer), "its commands")
        first.wait_for_samples(1)
        mark = len(peer.history)
        first.reload(epsilon=0.02, **settings)
        first.wait_for_log("reloaded")
        logged = first.log
        first.kill()
        assert "reloaded: epsilon: 0.01 → 0.02" in order(first, "history")[1]
        first.start()
        assert_ams_stays_drained(peer, first, mark)

        with Controller(tmp_path / "b", mosquitto.port, **settings) as second:
            wait_until(lambda: status(second)["overrides"], "the standby to hear of it")
            code, said = order(second, "undrain", "ams")
            assert (code, peer.controller["instance"] in said) == (1, True)
            mark = len(peer.history)
            first.kill()
            assert_ams_stays_drained(peer, second, mark)

            entries = json.loads(order(second, "history", "--json", "--since", "1h")[1])
            [entry] = [entry for entry in entries if entry["kind"] == "operator"]
            assert (entry["site"], entry["reason"]) == ("ams", REASON)
            for text in logged, order(second, "history")[1], order(first, "history")[1]:
                assert r"</b>\nERROR forged \x1b[2J\u202e" in text

            # The first one still has the drain on its disk, and must not bring it back.
            assert order(second, "undrain", "ams")[0] == 0
            steering(peer)
        first.start()
        wait_until(lambda: status(first)["role"] == "leading", "the lead")
        first.wait_for_samples(2)
        assert overrides(first) == []
        assert "undrain ams" in order(first, "history")[1]


def test_only_the_lock_s_holder_listens_and_a_shadow_follows(tmp_path, mosquitto, order):
    folder = tmp_path / ("too-long-for-a-socket" * 5)
    with Peer(mosquitto.port, paris=500) as peer, Controller(folder, mosquitto.port) as leader:
        steering(peer)
        socket = (leader.state / "control.sock").stat()
        assert stat.S_IMODE(socket.st_mode) == 0o600
        with Controller(folder, mosquitto.port) as standby:
            standby.wait_for_log("standing back")
            with Controller(folder, mosquitto.port, "--shadow") as shadow:
                assert order(leader, "pin-split", "paris", "video", "ams=30%", "fra=0.7")[0] == 0
                wait_until(lambda: overrides(shadow), "the shadow to follow")
            assert (leader.state / "control.sock").stat().st_ino == socket.st_ino
            wait_until(lambda: peer.split("paris") == {"ams": 0.3, "fra": 0.7}, "the pin")
            leader.kill()
            assert overrides(standby) == ["pin-split paris video ams=0.3 fra=0.7"]
            assert order(standby, "unpin-split", "paris")[0] == 0
            steering(peer)
    code, said = order(leader, "pause")
    assert (code, "no controller listens" in said) == (1, True)


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can become another user")
def test_another_user_changes_nothing(tmp_path, mosquitto):
    as_nobody = (
        "import os, sys; import controller.cli.pause, getpass, pwd; from controller import cli; "
        "parser = cli._parser('pause'); cli._parser = lambda _: parser; "
        "os.chdir(sys.argv[1]); os.setgid(65534); os.setuid(65534); "
        "sys.exit(cli.main(['pause', '--state-dir', '.']))"
    )
    with Controller(tmp_path, mosquitto.port) as daemon:
        wait_until((daemon.state / "control.sock").exists, "the socket")
        daemon.state.chmod(0o755)
        command = [sys.executable, "-c", as_nobody, daemon.state]
        result = subprocess.run(command, capture_output=True, text=True)
        assert (result.returncode, "no permission" in result.stderr) == (1, True), result.stderr
        daemon.wait_for_samples(1)
        assert not status(daemon)["paused"]


def test_bad_orders_are_refused_and_the_file_has_the_last_word(tmp_path, mosquitto, order):
    sites = {"ams": {"max_replicas": 60}, "fra": {"max_replicas": 7}}
    with (
        Peer(mosquitto.port, paris=1000, warsaw=200) as peer,
        Controller(tmp_path, mosquitto.port, sites=sites) as daemon,
    ):
        steering(peer)
        # If the first plan has heard of paris alone, warsaw starts out at ams.
        wait_until(lambda: "fra" in peer.split("warsaw"), "traffic at fra")
        # A preview starts from what the page shows, which follows the commands.
        wait_until(lambda: all(site["load"] for site in status(daemon)["sites"]), "both loads")
        for words, code, text in (
            ("drain amz", 2, "did you mean 'ams'"),
            ("pin-split paris video ams=0.5", 2, "sum to 0.5"),
            ("pin-split paris video lon=1", 2, "unknown site 'lon'"),
            ("pin-split paris video ams=1 ams=0", 2, "twice"),
            ("unpin-split pariss", 2, "did you mean 'paris'"),
            ("drain ams", 1, "would go to the origin"),
            ("drain ams --dry-run", 1, "would need --force"),
            ("drain ams --dry-run --force --wait", 0, "→ 0/s"),
            ("drain fra --dry-run", 0, "The sites can carry it"),
            ("pause --dry-run", 0, "nothing was changed"),
            ("undrain ams", 0, "Nothing to do"),
        ):
            result = order(daemon, *words.split())
            assert (result[0], text in result[1]) == (code, True), result
        assert overrides(daemon) == []

        assert order(daemon, "drain", "ams", "--force")[0] == 0
        assert "ams is drained" in order(daemon, "pin-split", "paris", "video", "ams=1")[1]
        assert "no other site in reach" in order(daemon, "drain", "fra")[1]
        daemon.reload(sites=sites | {"ams": {"max_replicas": 60, "drain": True}}, paused=True)
        wait_until(lambda: status(daemon)["paused"], "the reload")
        code, said = order(daemon, "undrain", "ams")
        assert (code, "is lifted, but the config file sets sites.ams.drain" in said) == (1, True)
        code, said = order(daemon, "resume")
        assert (code, "the config file sets paused" in said) == (1, True)
        assert (overrides(daemon), status(daemon)["sites"][0]["drained"]) == ([], True)

        # A file that the daemon would refuse still leads to it.
        daemon.configure(epsilom=1)
        assert order(daemon, "pause")[0] == 0
        code, said = order(daemon, "drain", "fra", "--force", "--wait")
        assert (code, "the pause blocks it" in said) == (1, True)


def test_an_override_ends_on_time_and_so_does_lifting_one(tmp_path, mosquitto, order):
    with Controller(tmp_path, mosquitto.port) as daemon:
        wait_until(lambda: status(daemon)["role"] == "leading", "the lead")
        assert order(daemon, "pause", "--for", "500ms")[0] == 0
        wait_until(lambda: not status(daemon)["paused"], "the expiry")
        order(daemon, "pause", "--reason", "freeze")
        order(daemon, "resume", "--for", "500ms")
        wait_until(lambda: overrides(daemon) == ["pause"] and status(daemon)["paused"], "the pause")
    said = order(daemon, "history")[1]
    assert "has expired" in said
    assert "is in force again: freeze" in said


def test_a_wait_does_not_end_on_what_is_unconfirmed_or_stale(tmp_path, mosquitto, order):
    def waits():
        code, said = order(daemon, "drain", "ams", "--wait", "--timeout", "1s")
        assert code == 1
        return said.splitlines()[-1]

    def obey(*nodes):
        for node in nodes:
            peer.node_obeys(node)
        return status(daemon)["sites"][0]["state"] == "drained"

    # A node is stale after two samples. A busy machine must not make it so for the wrong one.
    slow = {"sample_period": "1s", "interval": "1s"}
    settings = {"sites": FIXED, "rollout": {"warmup": "200ms"}, **slow}
    with (
        Peer(mosquitto.port, paris=500, warsaw=500) as peer,
        Controller(tmp_path, mosquitto.port, **settings) as daemon,
    ):
        steering(peer)
        wait_until(lambda: "access/warsaw/split" in peer.latest, "the other node's split")
        wait_until(lambda: all(node["demand"] for node in status(daemon)["nodes"]), "both demands")
        obey("paris", "warsaw")
        assert "to leave ams" in (said := waits()) or "to confirm" in said
        peer.rates = {"paris": 500}
        wait_until(lambda: obey("paris", "warsaw"), "the drain")
        wait_until(lambda: status(daemon)["nodes"][1]["silent"], "the silence")
        assert "counters from warsaw" in waits()
        peer.rates = {"paris": 500, "warsaw": 500}
        assert order(daemon, "drain", "ams", "--wait", "--timeout", "30s")[0] == 0
        mosquitto.kill()
        wait_until(lambda: not status(daemon)["connected"], "the loss of the broker")
        assert "connect to the broker" in waits()
    said = order(daemon, "history")[1]
    assert "warning: no counters from warsaw" in said
    assert "warning: not connected to the broker" in said


def test_a_wait_names_a_lost_agent_and_ends_once_its_status_is_cleared(tmp_path, mosquitto, order):
    def drain():
        for node in "paris", "warsaw":
            peer.node_obeys(node)
        return order(daemon, "drain", "ams", "--wait", "--timeout", "3s")

    lost = "access/paris/status/old\u202e"
    settings = {"sites": FIXED, "rollout": {"warmup": "200ms"}, "sample_period": "400ms"}
    with (
        Peer(mosquitto.port, paris=500, warsaw=500) as peer,
        Controller(tmp_path, mosquitto.port, **settings) as daemon,
    ):
        peer.publish(lost, {"online": False}, retain=True)
        steering(peer)
        wait_until(lambda: peer.split("warsaw"), "the other node's split")
        code, said = drain()
        assert (code, r"no agent is at cdn/access/paris/status/old\u202e" in said) == (1, True)
        peer.publish(lost, b"", retain=True)
        wait_until(lambda: drain()[0] == 0, "the drain")


def test_the_hint_on_an_empty_page_works_and_a_wait_without_proof_fails(tmp_path, mosquitto, order):
    program("mosquitto_pub")
    with Controller(tmp_path, mosquitto.port, sample_period="1s", interval="1s") as daemon:
        wait_until(lambda: status(daemon)["role"] == "leading", "the lead")
        subprocess.run(["sh", "-ec", status(daemon)["first_counters"]["by_hand"]], check=True)
        wait_until(lambda: status(daemon)["total"]["demand"] == 100, "the demand")
        assert status(daemon)["first_counters"] is None
        with Peer(mosquitto.port, warsaw=100):
            code, said = order(daemon, "drain", "fra", "--wait", "--timeout", "30s")
        assert (code, "nothing proves that the proxies obey" in said) == (1, True)


def test_the_embedded_broker_forgets_but_the_disk_does_not(tmp_path, order):
    port = free_port()
    with Controller(tmp_path, port, mqtt={"embedded": True, "port": port}) as daemon:
        wait_until(lambda: status(daemon)["role"] == "leading", "the lead")
        code, said = order(daemon, "drain", "ams", "--reason", REASON)
        assert (code, "warning" in said) == (0, False)
    with daemon, Peer(wait_until(lambda: status(daemon)["connected"] and port)) as peer:
        wait_until(lambda: "controller/overrides" in peer.topics, "the broker's copy")
        printed = cli("status", "--url", daemon.url).stdout
        assert r"</b>\nERROR forged \x1b[2J\u202e" in printed


def test_it_holds_and_says_so_when_neither_disk_nor_broker_takes_it(tmp_path, order):
    acl = tmp_path / "acl"
    acl.write_text("topic read cdn/#\ntopic write cdn/controller/status\n")
    state = tmp_path / "state"
    (state / "history").mkdir(parents=True)
    (state / "history/other.jsonl").symlink_to("/dev/null/absent")
    (state / ".overrides.json.new").mkdir()
    with (
        Mosquitto(tmp_path, f"allow_anonymous true\nacl_file {acl}") as broker,
        Controller(tmp_path, broker.port) as daemon,
    ):
        wait_until(lambda: status(daemon)["role"] == "leading", "the lead")
        code, said = order(daemon, "pause")
        assert (code, "ACL" in said, "could not be saved" in said) == (0, True, True)
        wait_until(lambda: "ACL" in str(status(daemon)["notices"]), "the notice")
        assert status(daemon)["paused"]

        (state / "history/other.jsonl").unlink()
        (state / ".overrides.json.new").rmdir()
        wait_until(lambda: daemon.metric("cdn_state_last_save_successful"), "the disk")
        assert '"pause"' in (state / "overrides.json").read_text()
        assert "pause by" in (state / "history/other.jsonl").read_text()
