"""The daemon and `import-prometheus` against a real Prometheus, with the config of the guide."""

import asyncio
import json
import time

import numpy as np
import pytest
import yaml

from controller.config import Config, Network
from controller.config.load import load_config
from controller.control.forecast import make_forecaster
from controller.control.loop import Loop
from controller.daemon.sources import make_source
from controller.daemon.sources.warm_up import warm_up
from controller.daemon.store import Store
from controller.formats.trace import read_trace
from tests.support.live import Controller, Peer, live_settings
from tests.support.prometheus import Prometheus, Target, guide_settings, series
from tests.support.servers import cli, wait_until

HOUR, DAY = 3600, 86_400
END = int(time.time()) // HOUR * HOUR


class Shadow(Controller):
    """With no `mqtt` section."""

    def __init__(self, folder, **overrides):
        super().__init__(folder, None, "--shadow", **overrides)

    def configure(self, **overrides):
        settings = live_settings(None, **overrides)
        del settings["mqtt"]
        self.config.write_text(yaml.safe_dump(settings))
        # Or the daemon would try the default port, where no broker of the test's listens.
        assert "mqtt" not in load_config(self.config).model_fields_set

    def replicas(self):
        return self.metric("cdn_replicas_ordered")

    def notices(self):
        return " ".join(notice["text"] for notice in json.loads(self.get("status.json"))["notices"])


def test_a_shadow_follows_the_load_with_no_broker_and_no_outage_removes_a_replica(tmp_path):
    with (
        Target("paris", 500) as one,
        Target("paris", 500) as two,
        Target("warsaw", 0, "fra") as idle,
        Prometheus(tmp_path / "prometheus", one, two, idle) as server,
        Shadow(tmp_path, **guide_settings(server.url, history=0)) as run,
    ):
        wait_until(lambda: 10 <= run.replicas() <= 14, "replicas for 1,000 a second")
        assert run.status("readyz") == 200
        assert run.metric("cdn_broker_connected") is None
        assert run.metric("cdn_demand_source_healthy") == 1
        assert "broker" not in run.notices() + run.log

        one.rate = two.rate = 1000
        wait_until(lambda: 20 <= run.replicas() <= 28, "replicas for 2,000 a second")
        wait_until(lambda: abs(run.metric("cdn_demand_requests_per_second") - 2000) < 50)
        two.up = False
        for _ in range(15):
            run.wait_for_samples(1)
            assert run.replicas() >= 20

        server.kill()
        wait_until(lambda: run.metric("cdn_stale_nodes") == 2, "silence")
        held = run.replicas()
        run.wait_for_samples(15)
        assert run.replicas() >= held >= 20
        assert run.metric("cdn_demand_source_healthy") == 0
        assert f"Prometheus at {server.url}: cannot connect" in run.notices()

        one.rate = two.rate = 200
        two.up = True
        server.start()
        wait_until(lambda: 4 <= run.replicas() <= 12, "replicas for 400 a second")


def test_a_reload_adds_prometheus_beside_the_agents(tmp_path, mosquitto):
    with (
        Target("paris", 1000) as paris,
        Target("warsaw", 500, "fra") as warsaw,
        Prometheus(tmp_path / "prometheus", paris, warsaw) as server,
        Peer(mosquitto.port, paris=1000) as peer,
        Controller(tmp_path, mosquitto.port) as run,
    ):
        peer.wait_for_replicas(10, 14)
        run.reload(**guide_settings(server.url, token_file="absent"))
        run.wait_for_log("reload failed.*cannot read the Prometheus token")
        run.reload(
            **guide_settings(server.url, site_label="site", bytes_counter="edge_bytes_total")
        )
        wait_until(lambda: peer.replicas("fra") >= 5, "replicas for warsaw")
        wait_until(lambda: abs(run.metric("cdn_demand_requests_per_second") - 1500) < 100)

        def evidence():
            return [node["evidence"] for node in json.loads(run.get("status.json"))["nodes"]]

        # The agent's counters already give paris its demand, perhaps before its second scrape.
        wait_until(lambda: evidence() == ["measured", "measured"], "shares from Prometheus")
        assert run.metric("cdn_demand_source_healthy") == 1


def demand(at):
    """A daily cycle with a peak at each hour."""
    return 1000 * (1 + 0.6 * np.sin(2 * np.pi * at / DAY)) * (1 + 0.5 * (at % HOUR < 300))


@pytest.fixture(scope="module")
def past(tmp_path_factory):
    """Two weeks at paris. At warsaw, 100 a second on two targets; one is lost for ten minutes."""
    starts = np.arange(END - 14 * DAY, time.time() - 60, 60).astype(int)
    counts = np.random.default_rng(0).poisson(60 * demand(starts)).cumsum()
    times = starts[-2000:]
    kept = times[(times < END - 2 * HOUR) | (times >= END - 2 * HOUR + 600)]
    counters = [
        (series("paris"), zip(starts + 60, counts, strict=True)),
        (
            series("warsaw") + ',instance="a"',
            zip(times + 7, 50 * (times - times[0]), strict=True),
        ),
        (series("warsaw") + ',instance="b"', zip(kept + 31, 50 * (kept - kept[0]), strict=True)),
    ]
    with Prometheus(tmp_path_factory.mktemp("past")).backfill(counters) as server:
        yield server


def imported(tmp_path, url, *flags, **more):
    path = tmp_path / "config.yaml"
    path.write_text(yaml.safe_dump(guide_settings(url, **more)))
    return cli("import-prometheus", "--config", path, "-o", tmp_path / "trace.csv.gz", *flags)


@pytest.mark.parametrize(("since", "period"), [("2d", 10), ("2d", 300)])
def test_an_import_is_whole_and_a_lost_target_is_a_gap(tmp_path, past, since, period):
    result = imported(tmp_path, past.url, "--since", since, "--period", f"{period}s")
    assert result.returncode == 0, result.stderr
    names = Network.from_config(Config.model_validate(guide_settings(past.url))).names
    trace = read_trace(tmp_path / "trace.csv.gz", names, period)
    at = trace.start + period * np.arange(len(trace.rates))
    paris, warsaw = trace.rates[at < END - 300, :, 0].T
    at = at[at < END - 300]
    assert len(at) > (2 * DAY - 2 * HOUR) / period
    assert paris.mean() == pytest.approx(demand(at).mean(), rel=0.01)
    assert warsaw[~np.isnan(warsaw)] == pytest.approx(100)
    lost = at - (END - 2 * HOUR)
    assert np.isnan(warsaw[(lost > 60) & (lost < 600)]).all()
    assert not np.isnan(warsaw[((lost > -DAY) & (lost < -300)) | (lost > 1200)]).any()


def test_an_import_keeps_a_series_of_less_than_a_request_a_sample(tmp_path):
    times = np.arange(END - 3 * HOUR, END, 60)
    counters = [(series("paris"), zip(times, (times - times[0]) // 30, strict=True))]
    with Prometheus(tmp_path / "server").backfill(counters) as server:
        assert imported(tmp_path, server.url, "--since", "3h").returncode == 0
    names = Network.from_config(Config.model_validate(guide_settings(server.url))).names
    rates = read_trace(tmp_path / "trace.csv.gz", names, 10).rates[:, 0, 0]
    assert np.nanmean(rates) == pytest.approx(1 / 30, rel=0.02)


def test_a_failed_import_says_why_and_keeps_the_old_file(tmp_path, past):
    (tmp_path / "trace.csv.gz").write_text("old")
    result = imported(tmp_path, past.url, "--since", "3h", node_label="city")
    assert (result.returncode, "as its city label" in result.stderr) == (2, True)
    result = imported(tmp_path, past.url, counter='a{b=~"("}')
    assert (result.returncode, "error parsing regexp" in result.stderr) == (1, True)
    assert (tmp_path / "trace.csv.gz").read_text() == "old"


def test_two_weeks_of_history_lower_the_error_of_the_first_day(past):
    config = Config.model_validate(guide_settings(past.url) | {"sample_period": "1m"})
    names = Network.from_config(config).names
    warmed = asyncio.run(warm_up(make_source(config.demand), config, names, END))
    times = END + 60 * np.arange(1440)
    day = np.random.default_rng(1).poisson(60 * demand(times)) / 60
    errors = []
    for forecaster in make_forecaster(config.forecast, 2, 1, 60), warmed.forecaster:
        error = 0
        for at, rate, coming in zip(times, day, day[1:], strict=False):
            forecaster.update(np.array([[rate], [100]]), at)
            error += abs(forecaster.forecast(1).mean[0, 0, 0] - coming)
        errors.append(error)
    assert errors[1] < 0.8 * errors[0]


def test_history_replaces_no_forecast_that_it_knows_nothing_about(past):
    nodes = {name: {"distances": {"ams": 5}} for name in ("paris", "warsaw", "oslo")}
    settings = guide_settings(past.url, history="3h") | {"access_nodes": nodes}
    config = Config.model_validate(settings | {"sample_period": "1m"})
    loop, wall = Loop(config), END + DAY
    warmed = asyncio.run(warm_up(make_source(config.demand), config, loop.names, END))
    # Paris has moved on since, warsaw has closed, and only an agent knows oslo.
    loop.sample(np.array([[3000], [np.nan], [70]]), wall)
    learned = warmed.laid_over(loop.learned(), loop.view(0).demand, wall)
    loop.restore_learned(learned, loop.names, wall + 60)
    assert loop.view(0).forecast[:, 0] == pytest.approx([3000, 0, 70], rel=0.4)


def test_a_warm_up_outlasts_a_restart_and_is_done_once(tmp_path, past):
    def awaits_history():
        return "awaits_history" in Store(run.state / "shadow").load("learned")[0]

    quick = {"sample_period": "1s", "interval": "1s"}
    with Shadow(tmp_path, **guide_settings(past.url, counter="absent_total"), **quick) as run:
        run.wait_for_log("absent_total has no recent sample")
        run.wait_for_samples(1)
    assert awaits_history()
    run.configure(**guide_settings(past.url, history="6h"), **quick)
    with run:
        run.wait_for_log("6h of history for 2 series")
        run.wait_for_log("the forecasts are warm")
        wait_until(lambda: run.replicas() >= 5, "replicas")
    assert not awaits_history()
