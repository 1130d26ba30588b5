"""Faulty parts inside the loop: what they make is checked, and never published."""

from dataclasses import replace

import numpy as np
import pytest

from controller.control import loop
from controller.control.placement.greedy import greedy
from controller.control.rollout import Rollout
from controller.control.routing import router
from tests.support.bench import Bench

AMS, FRA = 0, 1
ONE_NODE = {"paris": {"distances": {"ams": 5, "fra": 40}}}


def route_to(monkeypatch, *shares):
    def faulty(**_):
        return np.array(shares, float)[:, None]

    monkeypatch.setattr(router, "route", faulty)


@pytest.mark.parametrize(
    ("shares", "fault"),
    [
        ((0, 1), "no ready replica"),
        ((1.5, 0), "more than 1"),
        ((-0.1, 0), "negative"),
        ((np.nan, 0), "not a number"),
    ],
)
def test_a_faulty_split_is_withheld_and_the_last_good_one_stays(monkeypatch, shares, fault):
    bench = Bench(access_nodes=ONE_NODE).run([950], 60)
    sent, share = len(bench.commands), bench.view.share
    route_to(monkeypatch, *shares)
    bench.run([950], 3)
    assert len(bench.commands) == sent
    assert np.array_equal(bench.view.share, share)
    assert bench.view.withheld == {"split": 3}
    assert bench.said(fault)


def test_a_node_gets_no_split_at_all_before_its_first_good_one(monkeypatch):
    route_to(monkeypatch, 0, 1)
    bench = Bench(access_nodes=ONE_NODE).run([950], 10)
    assert not any(len(commands.nodes) for commands in bench.commands)
    monkeypatch.undo()
    assert bench.run([950]).view.share[0, :, 0].tolist() == [1, 0]


def test_replicas_stay_while_the_split_that_would_leave_them_is_withheld(monkeypatch):
    bench = Bench(access_nodes=ONE_NODE).run([950], 60)
    held = bench.held[AMS]
    route_to(monkeypatch, 0, 2)
    sites = {"ams": {"max_replicas": 60, "drain": True}, "fra": {"max_replicas": 60}}
    assert bench.reload(access_nodes=ONE_NODE, sites=sites).run([950], 30).held[AMS] == held
    monkeypatch.undo()
    assert bench.run([950], 2).held[AMS] == 0


def faulty_orders(monkeypatch, bench, order):
    """Orders are made only while the goal differs from them, so the goal is moved too."""
    monkeypatch.setattr(Rollout, "_order", lambda *_: order)
    return bench.run([1500, 1500])


def test_an_order_that_removes_replicas_in_use_is_withheld(monkeypatch):
    bench = Bench().run([950, 950], 60)
    held = bench.held
    assert np.array_equal(faulty_orders(monkeypatch, bench, 0 * held).held, held)
    assert bench.view.withheld["replicas"] >= 2
    assert bench.said("removes the last replica")


def test_an_order_over_the_limit_of_a_site_is_withheld(monkeypatch):
    bench = Bench().run([950, 950], 60)
    held = bench.held
    faulty_orders(monkeypatch, bench, held + np.array([[60], [1]]))
    assert bench.held.tolist() == (held + np.array([[0], [1]])).tolist()
    assert bench.said("ams is withheld")


def test_an_unsound_greedy_plan_leaves_the_last_goal(monkeypatch):
    bench = Bench().run([950, 950], 60)
    held, bench.solver = bench.held, lambda problem: None
    monkeypatch.setattr(loop, "greedy", lambda p: replace(greedy(p), replicas=0 * p.replicas))
    assert np.array_equal(bench.run([950, 950], 60).held, held)
    assert bench.verdicts[-1] == "kept"
