"""Whose word counts about a site: the proxies', its agent's, or the broker's."""

import json

import numpy as np
import pytest

from controller.daemon.outbox import encode
from controller.protocol.messages import Topics
from tests.support.bench import Bench

AMS, FRA, LON = range(3)
PARIS, WARSAW, EVERY = 0, 1, slice(None)
LOAD = [850]


def in_a_row(**overrides):
    """One node, with ams nearest and lon farthest."""
    return {
        "sites": {name: {"max_replicas": 20} for name in ("ams", "fra", "lon")},
        "access_nodes": {"paris": {"distances": {"ams": 10, "fra": 20, "lon": 30}}},
    } | overrides


def settled(**overrides):
    return Bench(**in_a_row(**overrides)).run(LOAD, 60)


def test_a_site_that_no_proxy_reaches_is_down_whatever_its_agent_says():
    bench = settled().check().check((EVERY, AMS))
    assert not bench.applied[:, AMS].any()
    assert bench.view.conditions == ["unreachable", "online", "online"]
    view = bench.run(LOAD, 2).view
    assert view.load[:, 0].tolist() == [0, 850, 0]
    assert view.ready[AMS] == 0
    assert bench.held[AMS] >= 9, "only its replicas can show that it is back"
    assert bench.said("video at ams is down for every proxy")


def test_a_proxy_that_is_left_alone_may_fall_back_on_a_site_that_has_failed():
    def fallback():
        commands = next(c for c in reversed(bench.commands) if len(c.nodes)).whole
        split = next(encode(commands, bench.loop.names, Topics("cdn")))
        return json.loads(split.payload)["fallback"]["video"]

    sites = {name: {"fixed": {"video": 20}} for name in ("ams", "fra", "lon")}
    bench = settled(sites=sites).check().check((EVERY, AMS))
    assert fallback() == ["lon", "fra", "ams", "origin"]
    assert not bench.check().applied[:, AMS].any(), "it is held down"
    assert fallback()[2:] == ["ams", "origin"]
    bench.reload(**in_a_row(sites=sites | {"ams": sites["ams"] | {"drain": True}})).run(LOAD, 3)
    assert "ams" not in fallback()


def test_what_a_site_served_before_it_failed_is_no_overload():
    bench = settled(sites={name: {"fixed": {"video": 20}} for name in ("ams", "fra", "lon")})
    before = bench.applied.copy()
    bench.serves = lambda applied: (before + applied) / 2
    assert bench.check().check((EVERY, AMS)).run(LOAD).view.accuracy.overloaded == 0
    assert bench.run(LOAD).view.accuracy.overloaded == 1, "but what goes on arriving there is"


def test_a_site_that_one_node_cannot_reach_is_left_by_that_node_alone():
    nodes = {name: {"distances": {"ams": 5, "fra": 40}} for name in ("paris", "lille")}
    bench = Bench(access_nodes=nodes).run([800, 400], 60).check((PARIS, AMS))
    view = bench.run([800, 400], 30).view
    assert view.share[PARIS, :, 0].tolist() == [0, 1]
    assert view.share[1, AMS] > 0.8
    assert bench.held[AMS] <= 6
    assert view.conditions == ["online", "online"]
    assert view.unreachable.tolist() == [[True, False], [False, False]]
    assert bench.check().run([800, 400], 30).view.share[PARIS, AMS] == 1


def test_a_site_that_fails_its_checks_for_want_of_replicas_still_gets_some():
    bench = Bench(**in_a_row()).check((EVERY, EVERY)).run(LOAD)
    assert bench.held[AMS] >= 9
    assert not bench.applied.any()
    assert bench.check((EVERY, FRA), (EVERY, LON)).applied[PARIS, AMS] == 1


def test_old_replicas_stay_until_the_proxy_finds_the_new_ones_up():
    sites = in_a_row()["sites"] | {"ams": {"max_replicas": 20, "drain": True}}
    bench = settled().check((EVERY, FRA), (EVERY, LON)).reload(**in_a_row(sites=sites)).run(LOAD)
    assert bench.held[FRA] >= 9
    assert bench.applied[PARIS, AMS] == 1
    assert bench.view.conditions[AMS] == "draining"
    assert bench.check().applied[PARIS, FRA] == 1
    assert bench.view.conditions[AMS] == "drained"


def test_a_short_absence_of_an_agent_moves_nothing():
    bench = settled(rollout={"grace": "30s"})
    sent = len(bench.commands)
    for _ in range(10):
        for bench.fleet.online[AMS] in (False, True):
            bench.run(LOAD, 2)
    assert len(bench.commands) == sent


def test_a_site_without_its_agent_keeps_its_traffic_while_the_proxies_find_it_up():
    bench = settled().check()
    bench.fleet.online[AMS], bench.fleet.ready[AMS], bench.warms[AMS] = False, 0, False
    view = bench.run(LOAD, 100).view
    assert view.share[PARIS, AMS] == 1
    assert (view.conditions[AMS], view.sites.agent_online[AMS]) == ("online", False)
    assert bench.run([1700], 10).view.overflow == 0
    assert bench.held[FRA] >= 8


@pytest.mark.parametrize("how", ["last will", "never heard again"])
def test_with_no_word_from_the_proxies_a_lost_site_is_replaced_and_then_given_up(how):
    bench = settled()
    bench.warms[FRA] = False
    bench.fleet.online[AMS], bench.mute[AMS] = how != "last will", how != "last will"
    assert bench.run(LOAD).view.conditions[AMS] == "unknown"
    assert bench.run(LOAD).held[FRA] >= 9
    assert bench.applied[PARIS, AMS] == 1, "it may still serve, and the origin is no better"
    assert not bench.run(LOAD).applied[PARIS, AMS]
    assert bench.view.conditions[AMS] == "unreachable"


def test_when_every_agent_vanishes_the_broker_is_suspected():
    bench = settled()
    sent, bench.fleet.online[:] = len(bench.commands), False
    assert bench.run(LOAD, 100).view.conditions == ["unknown"] * 3
    bench.fleet.online[LON] = True
    bench.run(LOAD).fleet.online[:] = True
    assert len(bench.run(LOAD, 20).commands) == sent


def test_when_most_agents_vanish_nothing_goes_to_the_origin_for_it():
    bench = settled()
    bench.fleet.online[[AMS, FRA]], bench.warms[LON] = False, False
    assert bench.run(LOAD, 30).applied[PARIS, AMS] == 1
    bench.warms[LON] = True
    assert bench.run(LOAD).applied[PARIS, LON] == 1


def test_a_flapping_site_is_held_down_for_longer_each_time():
    bench, waits = settled().check(), []
    for _ in range(4):
        bench.check((EVERY, AMS)).run(LOAD).check()
        began = bench.now
        while bench.view.sites.doubted[AMS]:
            assert not bench.applied[PARIS, AMS]
            bench.run(LOAD)
        waits.append(bench.now - began)
        bench.run(LOAD, 3)
    assert waits == [10, 20, 40, 80]
    bench.run(LOAD, 40).check((EVERY, AMS)).check().run(LOAD)
    assert not bench.view.sites.doubted.any(), "a long quiet is forgiven"


def test_a_site_that_is_held_down_is_still_better_than_the_origin():
    bench = settled(max_distance=15).check((EVERY, AMS))
    assert not bench.applied.any()
    assert bench.check().applied[PARIS, AMS] == 1


def test_a_round_is_outdated_when_a_site_has_come_back():
    bench = settled().check((EVERY, AMS))
    round = bench.due()
    bench.check().now += 60
    assert bench.accept(round) == "outdated"


def test_orders_pass_over_every_site_that_does_not_deliver():
    bench = Bench(**in_a_row(rollout={"ready_timeout": "1m"}))
    bench.warms[[AMS, FRA]] = False
    assert bench.run(LOAD, 24).applied[PARIS, LON] == 1
    asked = [bench.run(LOAD).held[AMS, 0] > 0 for _ in range(600)]
    tries = np.flatnonzero(np.diff(asked, prepend=False) & asked)
    assert all(c.share.sum() == 1 for c in bench.commands[-20:])
    assert 3 < len(tries) < 14
    assert np.diff(tries)[-1] > np.diff(tries)[0]


def test_a_site_whose_replicas_keep_crashing_is_passed_over():
    bench = settled()
    for _ in range(3):
        bench.warms[AMS], bench.fleet.ready[AMS] = False, 0
        bench.run(LOAD, 2).warms[AMS] = True
        bench.run(LOAD, 4)
    assert bench.applied[PARIS, FRA] == 1
    assert bench.view.sites.stalled[AMS]


def test_the_frozen_split_comes_back_after_a_failure_in_a_pause():
    bench = settled().check().reload(**in_a_row(paused=True)).run(LOAD)
    assert not bench.check((EVERY, AMS)).applied.any()
    bench.reload(**in_a_row(paused=True)).run(LOAD)
    assert bench.view.differences["site_down"].tolist() == [True]
    assert bench.check().applied[PARIS, AMS] == 1


def test_a_drain_in_a_pause_says_that_it_is_blocked():
    sites = in_a_row()["sites"] | {"ams": {"max_replicas": 20, "drain": True}}
    bench = settled().reload(**in_a_row(sites=sites, paused=True)).run(LOAD, 10)
    assert bench.view.conditions[AMS] == "blocked by pause"


def test_a_slot_stays_taken_while_its_replica_drains():
    def one_site(**pinned):
        return {
            "contents": {name: {"replica_capacity": 100} for name in ("video", "web")},
            "sites": {"ams": {"max_replicas": 4, "pinned": pinned}},
            "access_nodes": {"paris": {"distances": {"ams": 1}}},
        }

    bench = Bench(**one_site(video=4, web=0)).run([[1, 1]], 3)
    bench.fleet.draining[AMS] = 4, 0
    assert bench.reload(**one_site(video=0, web=4)).run([[1, 1]], 3).held.tolist() == [[0, 0]]
    bench.fleet.draining[AMS] = 1, 0
    assert bench.run([[1, 1]]).held.tolist() == [[0, 3]]


def test_timeouts_of_zero_are_honoured():
    bench = Bench(**in_a_row(rollout={"warmup": "10s", "ready_timeout": 0, "confirm_timeout": 0}))
    bench.warms[AMS] = False
    assert bench.run(LOAD, 4).applied[PARIS, FRA] == 1
    bench.deaf[PARIS] = True
    assert bench.check((EVERY, FRA)).run(LOAD).view.differences["unconfirmed"].all()


@pytest.mark.parametrize("reloaded", [False, True])
def test_a_site_that_loses_every_ready_replica_is_replaced_at_once(reloaded):
    bench = settled()
    ordered = bench.held[AMS, 0]
    bench.warms[AMS], bench.fleet.ready[AMS] = False, 0
    assert bench.run(LOAD).applied[PARIS, FRA] == 1
    assert bench.said("video at ams has lost every ready replica")
    if reloaded:
        bench.reload(**in_a_row())
    assert bench.run(LOAD, 30).view.conditions[AMS] == "unreachable"
    assert bench.held[AMS] == ordered, "only its replicas can show that it is back"

    bench.warms[AMS] = True
    assert bench.run(LOAD).view.sites.doubted[AMS], "it is held down"
    assert bench.applied[PARIS, FRA] == 1
    assert bench.run(LOAD, 30).applied[PARIS, AMS] == 1


def test_a_site_that_is_emptied_by_order_and_filled_again_has_not_failed():
    drained = in_a_row()["sites"] | {"ams": {"max_replicas": 20, "drain": True}}
    bench = settled().reload(**in_a_row(sites=drained)).run(LOAD, 3)
    bench.warms[AMS] = False
    assert not bench.held[AMS]
    assert bench.reload(**in_a_row()).run(LOAD, 12).held[AMS]
    assert not bench.said("placing it elsewhere")


@pytest.mark.parametrize("back_in_time", [False, True])
def test_some_lost_replicas_are_replaced_elsewhere_after_the_warmup_and_the_grace(back_in_time):
    bench = settled(rollout={"warmup": "30s", "grace": "10s"})
    bench.warms[AMS], bench.fleet.ready[AMS] = False, 4
    assert not bench.run(LOAD, 5).held[FRA]
    bench.warms[AMS] = back_in_time
    assert bench.run(LOAD).view.overflow == 0
    assert bool(bench.held[FRA]) != back_in_time
