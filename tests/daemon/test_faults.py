"""The daemon as a process, on a real broker, when things break."""

import os
import signal
from contextlib import suppress

import pytest

from controller.daemon.store import Store
from tests.support.configs import settings
from tests.support.live import Controller, Peer
from tests.support.servers import wait_until


@pytest.fixture
def peak(mosquitto):
    with Peer(mosquitto.port, paris=1000, warsaw=1000) as peer:
        yield peer


def test_silence_holds_replicas_and_no_growth_releases_them(tmp_path, mosquitto, peak):
    with Controller(tmp_path, mosquitto.port) as run:
        peak.wait_for_replicas(20, 26, each=10)
        peak.rates = {"warsaw": 0}
        wait_until(lambda: peak.replicas("fra") <= 2, "the idle node's replicas to go")
        wait_until(lambda: run.metric("cdn_counters_age_seconds", node="paris") > 4, "staleness")
        assert peak.replicas("ams") >= 10


def killed_between_orders(run, peer):
    """An order is stored before it is sent, and a restart rightly carries out one that was not."""
    with run.frozen():
        stored, names = Store(run.state).load("commanded")
        ordered = stored["rollout.ordered"].values.sum(axis=1).tolist()
        if between := ordered == [peer.replicas(site) for site in names.sites]:
            run.kill()
    return between


@pytest.mark.parametrize("state", ["present", "absent", "cut short"])
def test_a_restart_at_peak_adopts_the_live_placement(tmp_path, mosquitto, peak, state):
    run = Controller(tmp_path, mosquitto.port).start()
    peak.wait_for_replicas(20, 26, each=10)
    run.wait_for_samples(3)
    wait_until(lambda: killed_between_orders(run, peak), "every stored order to be heard")
    wait_until(lambda: peak.controller == {"online": False}, "the last will")
    held, epoch, seen = (peak.replicas("ams"), peak.replicas("fra")), peak.epoch, len(peak.history)
    peak.rates = {}
    for path in run.state.glob("*.npz"):
        if state == "absent":
            path.unlink()
        elif state == "cut short":
            os.truncate(path, path.stat().st_size // 2)

    with run:
        wait_until(lambda: len(peak.commands(seen)) >= 4, "every command to be restated")
        run.wait_for_samples(8)
        assert all(body["epoch"] > epoch for _, body in peak.commands(seen))
        assert not any(body.get("remove") for _, body in peak.commands(seen))
        assert peak.replicas("ams") >= held[0]
        assert peak.replicas("fra") >= held[1]
        assert "origin" not in peak.split("paris")
        peak.rates = {"paris": 100, "warsaw": 100}
        peak.wait_for_replicas(2, 12)
    assert len(list(run.state.glob("*.damaged-*"))) == (2 if state == "cut short" else 0)


def test_with_state_and_broker_both_lost_the_sites_own_word_is_adopted(tmp_path, mosquitto):
    with Peer(mosquitto.port, warsaw=100) as peer:
        status = {"online": True, "epoch": 90, "ready": {"video": 12}}
        peer.publish("sites/ams/status", status, retain=True).wait_for_publish()
        with Controller(tmp_path, mosquitto.port):
            wait_until(lambda: peer.replicas("ams"), "a command")
    assert peer.replicas("ams") == 12
    assert peer.latest["sites/ams/replicas"]["epoch"] > 90


def test_bad_messages_are_counted_and_change_nothing(tmp_path, mosquitto, peak):
    with Controller(tmp_path, mosquitto.port) as run:
        peak.wait_for_replicas(20, 26, each=10)
        for count in [b"NaN", b"1e999", b"-1", b"true", b'"12"'] * 20:
            peak.publish("counters/paris/b", b'{"time": 1, "requests": {"video": %s}}' % count)
        peak.publish("counters/paris", b"<html>")
        wait_until(lambda: run.metric("cdn_messages_refused_total") == 101, "the refusals")
        assert run.metric("cdn_messages_refused_total", reason="not_json") >= 1
        assert run.log.count("refused a message") == 2
        assert 20 <= peak.replicas() <= 30


def test_old_retained_messages_are_ignored(tmp_path, mosquitto, peak):
    with Controller(tmp_path, mosquitto.port) as run:
        peak.wait_for_replicas(20, 26, each=10)
        wait_until(lambda: peak.latest["sites/ams/replicas"]["epoch"] > 1, "a later command")
    old = {"epoch": 1, "replicas": {"video": 1}}
    peak.publish("sites/ams/replicas", old, retain=True)
    peak.publish("counters/paris/old", {"time": 1, "requests": {"video": 9e9}}, retain=True)
    wait_until(lambda: peak.latest["sites/ams/replicas"] == old, "the old command")
    seen = len(peak.history)
    with run:
        wait_until(lambda: peak.latest["sites/ams/replicas"] != old, "it to be overruled")
        assert run.metric("cdn_messages_refused_total", reason="retained") == 1
    orders = [body for topic, body in peak.commands(seen) if topic == "sites/ams/replicas"]
    assert all(10 <= order["replicas"]["video"] <= 30 for order in orders)


def test_a_broker_that_forgets_is_told_again(tmp_path, mosquitto, peak):
    with Controller(tmp_path, mosquitto.port) as run:
        peak.wait_for_replicas(20, 26, each=10)
        mosquitto.kill()
        run.wait_for_samples(10)
        assert run.status("healthz") == 200
        assert run.status("readyz") == 503
        epoch, seen = peak.epoch, len(peak.history)
        mosquitto.start()
        with Peer(mosquitto.port) as newcomer:
            wait_until(lambda: len(newcomer.latest) == 5, "every retained topic")
            assert newcomer.controller["online"]
            assert min(body["epoch"] for _, body in newcomer.commands()) > epoch
        wait_until(lambda: run.metric("cdn_counters_age_seconds") < 0.5, "counters again")
        run.wait_for_samples(5)
    # Taken as zero, the gap would remove replicas; squeezed into one sample, it would add many.
    orders = [body for topic, body in peak.commands(seen) if topic == "sites/ams/replicas"]
    assert all(10 <= order["replicas"]["video"] <= 20 for order in orders)


def test_a_changed_config_wins_over_the_old_state(tmp_path, mosquitto, peak):
    with Controller(tmp_path, mosquitto.port) as run:
        peak.wait_for_replicas(20, 26, each=10)
        peak.publish("sites/fra/status", {"online": True}, retain=True).wait_for_publish()
    peak.rates = {}
    nodes = {name: {"distances": {"ams": 5}} for name in ("lyon", "paris", "warsaw")}
    sites = {"ams": settings()["sites"]["ams"]}
    run.configure(sites=sites, access_nodes=nodes, sample_period="100ms")
    with run:
        wait_until(lambda: peak.replicas("ams") >= 20, "ams to take the remembered demand")
        wait_until(lambda: peak.latest["sites/fra/replicas"] is None, "fra's topic to go")
        wait_until(lambda: "sites/fra/status" in peak.cleared, "its status to go")
        run.wait_for_samples(1)  # A turn's messages go out before its metrics are made.
        assert 'site="fra"' not in run.get("metrics")
        with Peer(mosquitto.port) as newcomer:
            wait_until(lambda: newcomer.split("lyon"), "the retained topics")
            assert not [topic for topic in newcomer.topics if "/fra/" in topic]


def test_a_second_controller_on_the_same_state_waits_its_turn(tmp_path, mosquitto, peak):
    # Each writes the config, which must be whole before either reads it.
    first, second = Controller(tmp_path, mosquitto.port), Controller(tmp_path, mosquitto.port)
    with first, second:
        wait_until(lambda: "holds the lock" in first.log + second.log, "one to stand back")
        leader, waiter = (second, first) if "holds the lock" in first.log else (first, second)
        peak.wait_for_replicas(20, 26, each=10)
        assert "connected to the broker" not in waiter.log
        leader.kill()
        waiter.wait_for_log("continuing from epoch")
        peak.rates["paris"] = 3000
        peak.wait_for_replicas(40, 120)
    peak.assert_epochs_rise()


@pytest.mark.parametrize("end", [signal.SIGKILL, signal.SIGSTOP], ids=["dies", "freezes"])
def test_a_second_controller_on_the_same_prefix_stands_back(tmp_path, mosquitto, peak, end):
    mqtt = {"port": mosquitto.port, "keepalive": "3s"}
    with Controller(tmp_path / "a", mosquitto.port, mqtt=mqtt) as first:
        peak.wait_for_replicas(20, 26, each=10)
        leader, seen = peak.controller["instance"], len(peak.history)
        with Controller(tmp_path / "b", mosquitto.port, mqtt=mqtt) as second:
            assert leader in second.wait_for_log("another controller .* standing back")[0]
            second.wait_for_samples(3)
            statuses = [body for topic, body in peak.history[seen:] if topic == "controller/status"]
            assert all(status.get("instance") == leader for status in statuses)
            assert not second.metric("cdn_messages_published_total")

            first.process.send_signal(end)
            wait_until(lambda: second.metric("cdn_messages_published_total"), "the takeover")
            assert peak.replicas() >= 20
            first.kill()
            wait_until(lambda: peak.controller.get("instance", leader) != leader, "its status")
    peak.assert_epochs_rise()


def test_a_shadow_on_the_live_config_disturbs_nothing(tmp_path, mosquitto, peak):
    with Controller(tmp_path, mosquitto.port) as live:
        peak.wait_for_replicas(20, 26, each=10)
        seen, listen = len(peak.history), live.url.removeprefix("http://").rstrip("/")
        with Controller(tmp_path, mosquitto.port, "--shadow", http={"listen": listen}) as shadow:
            shadow.wait_for_log("video at ams")
        live.wait_for_samples(2)
        statuses = [body for topic, body in peak.history[seen:] if topic == "controller/status"]
        assert len({(status["online"], status["instance"]) for status in statuses}) == 1
        assert live.log.count("connected to the broker") == 1
    peak.assert_commands_are_coherent()


def made(folder):
    with suppress(FileExistsError):
        folder.mkdir()
    return folder.is_dir()


def test_control_goes_on_when_the_disk_is_full(tmp_path, mosquitto, peak):
    with Controller(tmp_path, mosquitto.port) as run:
        peak.wait_for_replicas(20, 26, each=10)
        # Root ignores permissions, so the disk fails by the draft's name being taken.
        draft = run.state / "commanded.tmp"
        wait_until(lambda: made(draft), "the name to be free")
        peak.rates["paris"] = 3000
        peak.wait_for_replicas(40, 120)
        wait_until(lambda: run.metric("cdn_state_last_save_successful") == 0, "the gauge to fall")
        assert run.log.count("cannot save state") == 1
        draft.rmdir()
        wait_until(
            lambda: run.metric("cdn_state_last_save_successful") == 1, "the gauge to recover"
        )
