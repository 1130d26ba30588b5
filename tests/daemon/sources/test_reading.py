"""Raw samples through the poller's meter, on a clock that the test moves."""

import numpy as np
import pytest

from controller.config import Config, Network
from controller.control.demand import Measured
from controller.daemon.clock import SteppedClock
from controller.daemon.monitoring.telemetry import Telemetry
from controller.daemon.sources.overlap import Overlap, Sample
from controller.daemon.sources.poller import Poller
from controller.daemon.sources.prometheus.api import Api, Series
from controller.errors import OperationError
from tests.support.prometheus import guide_settings

START, PERIOD = 1_800_000_000.0, 10


class Scene:
    """Counters are functions of the seconds since the start, and None where not scraped."""

    def __init__(self, monkeypatch):
        more = {"site_label": "site", "bytes_counter": "bytes_total"}
        self.config = Config.model_validate(guide_settings("http://127.0.0.1:1", **more))
        self.clock, self.counters, self.delay, self.away = SteppedClock(START), [], 0, False
        self.telemetry = Telemetry(self.clock)
        self.poller = Poller(self.config, self.clock, self.telemetry)
        self.agent = np.nan
        monkeypatch.setattr(Api, "samples", self._samples)

    def add(self, count, scrape=10, offset=3, is_bytes=False, **labels):
        labels = {"pop": "paris", "service": "video", "instance": "a", "site": "ams"} | labels
        self.counters.append((labels, count, scrape, offset, is_bytes))

    async def _samples(self, selector, window):
        if self.away:
            raise OperationError("cannot connect")
        now, found = self.clock.now() - START, []
        for labels, count, scrape, offset, is_bytes in self.counters:
            times = np.arange(offset - 1200, now - self.delay, scrape)
            pairs = [(START + t, count(t)) for t in times[times > now - window]]
            pairs = [pair for pair in pairs if pair[1] is not None]
            if pairs and is_bytes == (selector == "bytes_total"):
                found.append(Series(labels, *np.array(pairs).T))
        return found

    async def run(self, seconds):
        """The rate of video at paris in each sample."""
        rates, nothing = [], Measured.nothing(Network.from_config(self.config).names)
        for _ in range(seconds // PERIOD):
            self.clock.advance(PERIOD)
            await self.poller.read()
            agents = Sample(np.array([[self.agent], [np.nan]]), nothing)
            self.last = self.poller.sample(agents, self.clock.now())
            rates.append(self.last.rates[0, 0])
        return np.array(rates)


@pytest.fixture
def scene(monkeypatch):
    return Scene(monkeypatch)


def steady(rate, since=-np.inf, until=np.inf):
    zero = since if np.isfinite(since) else -1e5
    return lambda t: rate * (t - zero) if since <= t < until else None


@pytest.mark.parametrize(("scrape", "delay"), [(1, 0), (15, 0), (60, 0), (120, 0), (15, 45)])
async def test_any_pace_of_scrapes_gives_the_rate_from_the_first_sample_on(scene, scrape, delay):
    scene.add(steady(100), scrape)
    scene.add(steady(50), scrape, offset=7, instance="b")
    scene.delay = delay
    assert await scene.run(400) == pytest.approx(150)
    assert scene.poller.last_heard()[0] == scene.clock.now()


async def test_a_lost_target_is_held_and_a_lost_node_is_silent(scene):
    scene.add(steady(100, until=300))
    scene.add(steady(100, until=60), instance="b")
    assert await scene.run(300) == pytest.approx(200)
    await scene.run(20)
    assert np.isnan(await scene.run(400)).all()
    assert "has no recent sample" in scene.telemetry.source_problem


async def test_a_target_lost_before_the_start_is_held_unless_another_replaced_it(scene):
    scene.add(steady(100, until=-400))
    scene.add(steady(100, since=-390), instance="heir")
    scene.add(steady(30, until=-200), instance="lost")
    assert await scene.run(100) == pytest.approx(130)


async def test_an_outage_of_the_server_is_silence_and_leaves_no_spike(scene):
    scene.add(steady(100))
    await scene.run(50)
    scene.away = True
    assert np.isnan(await scene.run(200))[2:].all()
    assert scene.telemetry.source_problem == "cannot connect"
    scene.away = False
    assert await scene.run(50) == pytest.approx(100)


async def test_series_that_come_and_go_move_no_total(scene):
    scene.add(steady(100), code="200")
    scene.add(lambda t: 9e6 if t < 50 or t > 150 else None, code="404")
    scene.add(steady(20, since=203), code="500")
    assert await scene.run(210) == pytest.approx(100)
    assert await scene.run(50) == pytest.approx(120)


@pytest.mark.parametrize("wrong", [0, 4e9])
async def test_a_wrong_total_is_neither_a_surge_nor_a_fall(scene, wrong):
    scene.add(lambda t: wrong if 50 < t < 60 else steady(100)(t))
    rates = await scene.run(150)
    assert rates[~np.isnan(rates)] == pytest.approx(100)
    assert rates[-1] == pytest.approx(100)


async def test_a_restart_costs_one_scrape(scene):
    scene.add(lambda t: steady(100)(t) if t < 50 else 100 * (t - 50))
    assert await scene.run(150) == pytest.approx(100)


async def test_more_targets_than_limits_reporters_are_all_counted(scene):
    for target in range(scene.config.limits.reporters + 6):
        scene.add(steady(10), 60, instance=str(target))
    assert await scene.run(20) == pytest.approx(700)


async def test_series_of_one_instance_with_times_of_their_own_are_summed(scene):
    scene.add(steady(100), 15, offset=1, cluster="x")
    scene.add(steady(40), 15, offset=5, cluster="y")
    assert await scene.run(100) == pytest.approx(140)


async def test_counters_at_the_caches_give_the_load_by_site_and_the_size(scene):
    for site, rate in ("ams", 75), ("fra", 25):
        scene.add(steady(rate), instance=site, site=site)
        scene.add(steady(rate * 2000), is_bytes=True, instance=site, site=site)
    assert await scene.run(30) == pytest.approx(100)
    measured = scene.last.measured
    assert measured.by_site[:, 0].tolist() == [True, False]
    sites, share = measured.shares[0]
    assert share[sites.argsort(), 0] == pytest.approx([0.75, 0.25])
    assert measured.response_size == pytest.approx(2000)
    assert scene.telemetry.source_problem is None


async def test_a_node_that_both_sources_report_counts_once_and_never_falls(scene):
    scene.add(steady(100))
    for scene.agent, expected in (100, 100), (130, 130), (40, 100):
        assert await scene.run(20) == pytest.approx(expected)
    scene.away = True
    assert await scene.run(600) == pytest.approx(100)
    scene.agent = 0
    assert np.isnan((await scene.run(600))[-1])


def test_shares_come_from_the_source_that_saw_more_of_each_content():
    def sample(rates, site):
        shares = {0: (np.array([site]), np.ones((1, 2)))}
        measured = Measured(shares, np.ones((1, 2), bool), np.zeros(1), np.full(2, np.nan))
        return Sample(np.array([rates], float), measured)

    rates, measured = Overlap(1, 2).merge(sample([9, 1], 3), sample([2, 8], 1), 0, 900)
    assert rates.tolist() == [[9, 8]]
    assert [part.tolist() for part in measured.shares[0]] == [[1, 3], [[0, 1], [1, 0]]]


async def test_a_reload_loses_no_target(scene):
    scene.add(steady(100))
    scene.add(steady(100, until=20), instance="b")
    await scene.run(60)
    sites = scene.config.sites
    for change in {"epsilon": 0.1}, {"sites": sites | {"lhr": sites["ams"]}}:
        scene.poller.follow(scene.config.model_copy(update=change))
        assert await scene.run(60) == pytest.approx(200)


async def test_a_label_that_is_rewritten_is_silence_and_not_a_fall(scene):
    for is_bytes in (False, True):
        scene.add(steady(100, until=60), is_bytes=is_bytes)
        scene.add(steady(100, since=50), is_bytes=is_bytes, service="video-v2")
    assert await scene.run(60) == pytest.approx(100)
    assert scene.telemetry.source_problem is None
    rates = await scene.run(340)
    assert np.isnan(rates[3:]).all() and not (rates < 99).any()
    assert "has an access node and a content of the config" in scene.telemetry.source_problem


async def test_unknown_names_and_missing_labels_are_reported(scene):
    scene.add(steady(5), pop='x"}<b>')
    scene.add(steady(5), service="audio")
    await scene.run(10)
    assert scene.telemetry.unknown_names == {("access node", 'x"}<b>'), ("content", "audio")}
    assert "bytes_total has no sample" in scene.telemetry.source_problem
    for labels, *_ in scene.counters:
        del labels["pop"]
    await scene.run(10)
    assert "labelled with pop and service" in scene.telemetry.source_problem
