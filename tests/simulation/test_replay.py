import io
import json
from dataclasses import replace

import numpy as np
import pytest

from controller.base.links import Links
from controller.control.loop import Loop
from controller.control.routing.router import limit_origin_share
from controller.formats.trace import Trace
from controller.simulation import policies
from controller.simulation.hubs import tuned
from controller.simulation.replay import replay
from controller.simulation.rivals import HpaSettings
from controller.simulation.workloads import Outage, Workload, made_up, paper_network
from tests.support.configs import config

CONFIG = config(
    sample_period="60s",
    interval="3m",
    rollout={"warmup": "2m"},
    costs={"distance": 0.005, "maintain": 10, "add": 4, "remove": 1},
)
DISTANCE = np.array([[5, 40], [40, 5]])


def workload(rates, outage=None):
    return Workload(Trace(0.0, 60.0, np.array(rates, dtype=float)[:, :, None]), outage)


def wavy(samples):
    level = 900 + 500 * np.sin(np.arange(samples)[:, None] / 9 + [0, 2])
    return level * np.random.default_rng(0).lognormal(0, 0.2, level.shape)


def decided(policy, rates, outage=None, settings=CONFIG):
    """The result, and the replicas [sample, site] and shares [sample, node, site] as written."""
    file = io.StringIO()
    result = replay(settings, workload(rates, outage), policy, decisions=file)
    lines = [json.loads(line) for line in file.getvalue().splitlines()]
    held = [[d["replicas"].get(s, {}).get("video", 0) for s in CONFIG.sites] for d in lines]
    splits = [[d["split"].get(n, {}).get("video", {}) for n in CONFIG.access_nodes] for d in lines]
    share = [[[split.get(s, 0) for s in CONFIG.sites] for split in row] for row in splits]
    return result, np.array(held), np.array(share)


@pytest.mark.parametrize("policy", ["default", "paper", "hpa", "static"])
def test_figures_follow_from_the_decisions_alone(policy):
    rates = wavy(130)
    rates[115] *= 3
    result, held, share = decided(policy, rates)
    ready = np.array([held[t - 2 : t + 1].min(axis=0) for t in range(100, 130)])
    flow = (share * rates[:, :, None])[100:]
    load, change = flow.sum(axis=1), np.diff(held[99:], axis=0)
    served, travel = np.minimum(load, 100 * ready).sum(), (flow * DISTANCE).sum()
    cost = 0.005 * travel + 10 * held[100:].sum() + np.where(change > 0, 4 * change, -change).sum()
    assert result.figures[:5] == pytest.approx(
        (
            (load > 100 * ready + 1e-6).sum() / (load > 0).sum(),
            1 - served / rates[100:].sum(),
            served / (100 * held[100:].sum()),
            travel / load.sum(),
            cost / 30,
        )
    )
    assert (result.figures.overload_rate > 0) == (policy != "static")


@pytest.mark.parametrize("policy", ["default", "paper", "hpa"])
def test_a_sample_changes_no_decision_at_or_before_it(policy):
    rates = wavy(40)
    _, held, share = decided(policy, rates)
    rates[29] *= 4
    _, other_held, other_share = decided(policy, rates)
    assert np.array_equal(held[:30], other_held[:30])
    assert np.array_equal(share[:30], other_share[:30])
    assert other_held[30:33].sum() > held[30:33].sum()


def test_hpa_scales_up_at_once_and_down_after_five_minutes():
    _, held, _ = decided("hpa", [[700, 0]] * 5 + [[750, 0]] * 3 + [[1400, 0]] + [[70, 0]] * 7)
    assert held[:, 0].tolist() == [1] + [10] * 8 + [20] * 5 + [1] * 2


@pytest.mark.parametrize("policy", ["default", "hpa"])
def test_a_lost_site_costs_a_sample_and_a_warm_up(policy):
    result, held, share = decided(policy, [[1000, 1000]] * 60, Outage(0, range(30, 45)))
    assert not held[30:45, 0].any()
    assert not share[31:45, :, 0].any()
    unserved = result.history.unserved[:, 0]
    assert unserved[30] > 900
    assert unserved[34:45].max() < 1e-3
    assert share[-1, 0, 0] > 0.5


def test_gaps_and_idle_traces_give_plain_figures():
    rates = np.full((30, 2), 500.0)
    rates[18:24] = np.nan
    assert replay(CONFIG, workload(rates)).figures.unserved_fraction == pytest.approx(0)
    assert np.isfinite(replay(CONFIG, workload(0 * rates[:4])).figures[:-1]).all()


def test_demand_at_the_edge_of_a_replica_does_not_flap():
    _, held, share = decided("default", [[99, 0], [101, 0]] * 75)
    assert (held[30:] == held[30]).all()
    assert (share[30:] == share[30]).all()


def test_a_doubtful_forecast_sheds_less_than_a_sure_one():
    share, mean = np.full((6, 1), 0.25), np.full((3, 1), 1000.0)
    links = Links.of(np.ones((3, 2)))
    placed = links.by_node(limit_origin_share(links, share, mean, np.array([[50], [300], [9000]])))[
        :, 0
    ]
    assert placed == pytest.approx([0.5, 0.5 / 0.8, 0.5 / 0.7])


def test_the_papers_workload_has_its_rates_and_limits():
    units = made_up("birth-death", paper_network(), 4000, seed=0).trace.rates
    assert units.shape == (4000, 24, 2)
    assert units.min() == 0
    assert units.sum(axis=2).max() == 10
    assert units.mean() == pytest.approx(10 / 3, rel=0.2)
    # Each limit blocks one kind of event for a sixth of the time.
    assert abs(np.diff(units, axis=0)).mean() == pytest.approx(0.01 * 5 / 6, rel=0.1)


def test_made_up_days_differ_only_in_their_trouble():
    daily, crowd, outage = (made_up(n, CONFIG, None, 1) for n in ("daily", "flash-crowd", "outage"))
    total = daily.trace.rates.sum(axis=(1, 2))
    assert 3 < total.max() / total.min() < 10
    assert (crowd.trace.rates / daily.trace.rates).max() > 3
    assert np.array_equal(outage.trace.rates, daily.trace.rates)
    assert outage.online(1050, 2).sum() == 1
    assert replace(outage, outage=None).online(1050, 2).all()


def test_hubs_pools_at_one_site_when_distance_is_cheap_and_keeps_its_promise():
    settings = CONFIG.model_copy(update={"costs": CONFIG.costs.model_copy(update={"distance": 0})})
    demand = workload(wavy(400))
    hubs = tuned(settings, demand.trace, 100, unserved=0.01)
    assert len(hubs.sites) == 1
    ours = replay(settings, demand, "hubs", hpa=hubs).figures
    assert ours.unserved_fraction <= 0.01
    assert ours.site_loss == pytest.approx(1)
    for target in np.linspace(0.3, 0.9, 7):
        other = replay(settings, demand, "hpa", hpa=HpaSettings(target)).figures
        assert other.cost > ours.cost or other.unserved_fraction > 0.01


def test_hubs_finds_the_same_sites_by_dropping_them_one_at_a_time(monkeypatch):
    trace = workload(wavy(200)).trace
    exhaustive = tuned(CONFIG, trace, 100, 0.01)
    monkeypatch.setattr("controller.simulation.hubs._EVERY_SUBSET", 0)
    assert tuned(CONFIG, trace, 100, 0.01) == exhaustive


def test_bytes_beyond_a_sites_bandwidth_are_unserved():
    sites = {name: {"max_replicas": 60, "max_bandwidth": "4Mbit/s"} for name in ("ams", "fra")}
    rates = np.tile([[1000.0], [0]], (120, 1, 1))
    demand = Workload(Trace(0.0, 10.0, rates, bytes=800 * rates))
    static = replay(config(sites=sites), demand, "static").figures
    assert static.unserved_fraction == pytest.approx(3 / 8)
    assert static.peak_bandwidth == {"ams": 6.4e6, "fra": 0}
    assert replay(config(sites=sites), demand).figures.unserved_fraction < 1e-3


def test_with_late_reports_the_loop_counts_the_overload_that_there_was(monkeypatch):
    loops = []
    monkeypatch.setattr(policies, "Loop", lambda *a, **k: loops.append(Loop(*a, **k)) or loops[0])
    settings = config(epsilon=0.1, solver={"method": "greedy"})
    rates = wavy(300)[:, :, None]
    result = replay(settings, Workload(Trace(0.0, 10.0, rates)), report_delay=10, settling=0)
    accuracy = loops[0].view(0).accuracy
    assert result.figures.overload_rate > 0.02
    assert accuracy.overloaded / accuracy.loaded == pytest.approx(
        result.figures.overload_rate, abs=0.005
    )
