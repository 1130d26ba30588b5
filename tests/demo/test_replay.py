"""The daemon and the simulated fleet, through the embedded broker."""

import asyncio
import io
import time

import numpy as np
import pytest
from iotcore import Broker
from rich.console import Console

from controller.config.schema import Http
from controller.control.reasons import Reason
from controller.demo import replay as replay_module
from controller.demo.plain_view import Lines
from controller.demo.replay import Replay, sandboxed
from controller.demo.screen import Screen
from controller.demo.summary import summary
from controller.errors import OperationError
from controller.formats.trace import Trace
from tests.support.configs import config

START = 1_767_225_600.0
FLAT_OUT = 1e9


def replay_of(rates, folder, **settings):
    settings = config(**settings)
    trace = Trace(START, settings.sample_period, np.array(rates, dtype=float))
    return Replay(sandboxed(settings, folder, Http(listen="127.0.0.1:0")), trace, FLAT_OUT)


def steady(rate, samples):
    return np.full((samples, 2, 1), float(rate))


def measurements(replay, monkeypatch):
    """Collects the demand that the daemon takes from each sample."""
    telemetry, seen = replay.daemon.telemetry, []
    note_sample = telemetry.note_sample

    def note():
        note_sample()
        seen.append(np.where(telemetry.view.fresh, telemetry.view.demand, np.nan))

    monkeypatch.setattr(telemetry, "note_sample", note)
    return seen


def drawn(renderable, width, height):
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(renderable)
    return console.file.getvalue()


async def test_replicas_follow_the_trace(tmp_path):
    replay = replay_of(np.vstack([steady(250, 12), steady(950, 24)]), tmp_path)
    await replay.run(None)

    history, telemetry = replay.history, replay.daemon.telemetry
    assert history.complete
    assert telemetry.samples == 36
    assert telemetry.received["counters"] == 2 * 37
    assert not telemetry.refused
    # One sample to measure the demand, and three to warm up.
    assert history.capacity[:4].tolist() == [0, 0, 0, 0]
    assert history.capacity[4] >= 500
    assert history.unserved[12] > 0
    assert history.unserved[-1] == pytest.approx(0)
    assert history.cold == 4
    assert f"{(8 * 500 + 24 * 1900) * 10:,}" in summary(replay).plain


async def test_a_stalling_machine_does_not_bend_what_the_daemon_measures(tmp_path, monkeypatch):
    rates = np.random.default_rng(0).uniform(100, 400, (30, 2, 1))
    replay = replay_of(rates, tmp_path, sample_period="100ms", interval="500ms")
    seen = measurements(replay, monkeypatch)

    async def stall():
        while True:
            await asyncio.sleep(0.05)
            time.sleep(0.12)  # noqa: ASYNC251

    await replay.run(None, stall())
    np.testing.assert_allclose(seen, rates, rtol=1e-4)
    assert "slowed to" in summary(replay).plain


async def test_a_gap_in_the_trace_is_silence_and_not_a_dip(tmp_path, monkeypatch):
    rates = steady(300, 20)
    rates[:2, 1] = rates[5, 0] = rates[8:14, 0] = np.nan
    replay = replay_of(rates, tmp_path)
    seen = measurements(replay, monkeypatch)
    await replay.run(None)

    seen = np.array(seen)
    assert np.isnan(seen[12, 0, 0])
    np.testing.assert_allclose(seen[~np.isnan(seen)], 300)
    np.testing.assert_allclose(seen[-1], 300)


async def test_a_lost_message_does_not_hang_the_replay(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(replay_module, "_PATIENCE", 0.5)
    replay = replay_of(steady(300, 8), tmp_path)
    replay.agents.sent += 1
    await replay.run(None)
    assert replay.daemon.telemetry.samples == 8
    assert "messages were lost" in caplog.text


async def test_the_death_of_the_broker_ends_the_replay(tmp_path, monkeypatch):
    monkeypatch.setattr(replay_module, "_PATIENCE", 0.5)
    # Or the daemon might replace the broker before so short a patience is counted out.
    monkeypatch.setattr("controller.daemon.embedded_broker._CHECK_PERIOD", 3600)
    brokers, start = [], Broker.start
    monkeypatch.setattr(
        Broker, "start", lambda self, **options: brokers.append(start(self, **options))
    )
    replay = replay_of(steady(300, 10_000), tmp_path)

    async def stop_the_broker():
        while replay.history.played < 3:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        brokers[0].stop()
        await asyncio.Future()

    with pytest.raises(OperationError, match="broker has stopped"):
        await replay.run(None, stop_the_broker())


async def test_a_large_network_is_played_and_fits_any_terminal(tmp_path):
    sites = {f"site-with-a-long-name-{j}": {"max_replicas": 900} for j in range(12)}
    nodes = {
        f"東京-{i}": {"distances": {site: 1 + (i + j) % 12 for j, site in enumerate(sites)}}
        for i in range(120)
    }
    replay = replay_of(np.full((7, 120, 1), 2000), tmp_path, sites=sites, access_nodes=nodes)
    screen = Screen(replay, "[bold]caption", [(START + 99, Reason("solver", "[/odd] news", True))])
    assert "Starting" in drawn(screen, 80, 24)
    await replay.run(None)
    assert replay.history.unserved[-1] == pytest.approx(0, abs=1)

    for width, height in (80, 24), (200, 60), (60, 18), (30, 8), (10, 2):
        lines = drawn(screen, width, height).splitlines()
        assert len(lines) == height, (width, height)
    text = drawn(screen, 80, 24)
    for part in "[bold]caption", "[/odd] news", "240k", "and 115 more", replay.daemon.url:
        assert part in text
    assert "demand 240,000/s" in "\n".join(Lines(replay).news())


async def test_a_trace_with_no_demand_ends_with_a_summary(tmp_path):
    replay = replay_of(steady(0, 8), tmp_path)
    await replay.run(None)
    assert "Played all 8 samples" in summary(replay).plain
    assert "paris" in drawn(Screen(replay, "", []), 80, 24)
    assert "demand 0/s" in "\n".join(Lines(replay).news())
