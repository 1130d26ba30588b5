"""Restarts and reloads at peak, when part of what the loop knew is missing."""

import numpy as np
import pytest

from controller.control.driver import drive
from controller.control.rollout import Observed
from tests.support.bench import Bench

PEAK = [2000, 2000]


def steps(bench, fleet):
    published = []
    drive(bench.loop, fleet, bench.now, publish=published.append, solve=None)
    return published


def test_an_old_cut_does_not_count_against_a_site_that_has_not_reconnected_yet():
    bench = Bench().run([1000, 1000], 20).run([100, 100], 40).run(PEAK, 3)
    ready = bench.view.ready
    steps(bench.reload(), Observed.unheard(bench.loop.names))
    assert (bench.view.ready == ready).all()
    assert bench.view.share.sum(axis=1) == pytest.approx(1)


def test_sites_that_reconnect_one_by_one_to_a_blank_controller_keep_their_replicas():
    live, blank = Bench().run(PEAK, 20), Bench()
    fleet = blank.fleet
    for site in range(2):
        fleet.heard[site], fleet.ready[site] = True, live.held[site]
        fleet.site_epoch[site] = live.fleet.site_epoch[site]
        assert not steps(blank, fleet)
    blank.held = live.held
    blank.run([2000, None], 12)
    assert blank.commands[0].epoch > live.fleet.site_epoch.max()
    assert all((commands.replicas >= live.held).all() for commands in blank.commands)


@pytest.mark.parametrize("methods", [(None, "paper"), ("paper", None)])
def test_a_new_forecast_method_starts_from_the_last_demand(methods):
    before, after = (
        {"forecast": {"method": method} if method else {}, "rollout": {"scale_down_delay": "0s"}}
        for method in methods
    )
    bench = Bench(**before).run(PEAK, 20).reload(**after)
    assert bench.view.forecast.ravel() == pytest.approx(PEAK, rel=0.05)
    problem = bench.due().problem
    assert bench.solver(problem).replicas.sum() >= 40


def test_an_adopted_split_keeps_shedding_to_the_origin_until_demand_is_known():
    bench, share = Bench(), np.array([[0.4], [0.3]])
    replicas = dict.fromkeys(range(2), (7, np.array([60])))
    bench.loop.adopt(replicas, dict.fromkeys(range(2), (7, share)), 7, bench.now)
    assert steps(bench, bench.fleet)
    assert (bench.view.share == share).all()


@pytest.mark.parametrize("overdue", [False, True])
def test_the_time_that_the_controller_was_away_is_not_held_against_a_node(overdue):
    bench = Bench().run(PEAK, 20)
    bench.deaf[0] = True
    bench.loop.adopt({}, {}, 0, bench.now)
    bench.run(PEAK, 20 if overdue else 1)
    bench.now += 3600
    bench.reload().loop.adopt({}, {}, 0, bench.now)
    bench.settle()
    assert bench.view.differences["unconfirmed"].tolist() == [overdue, False]
    assert bench.run(PEAK, 20).said("no confirmation from paris")
