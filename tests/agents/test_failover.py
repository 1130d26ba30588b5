"""The failover decision, with no proxy and a clock that is a number."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.agents.access.failover import (
    FIRST_HOLD,
    FORGET_AFTER,
    LONGEST_HOLD,
    STABLE_AFTER,
    LocalFailover,
    Pool,
)
from controller.protocol.messages import SplitCommand

SITES = "ams", "fra", "lon", "origin"


def command(split, fallback=None, failover=None):
    return SplitCommand(
        epoch=1,
        split={"video": split},
        fallback=None if fallback is None else {"video": fallback},
        failover=failover and {"video": failover},
    )


def pool(down="", sites=SITES, **fields):
    health = {site: "down" if site in down.split() else "up" for site in sites}
    return {"p": Pool("video", health | fields.pop("health", {}), **fields)}


def shares(order, pools, failover=None, now=0.0):
    return (failover or LocalFailover()).decide(order, pools, now).routes["p"].shares


AMS = command({"ams": 1}, ["fra", "lon", "origin"])
DIVIDED = command({"ams": 1}, ["lon", "origin"], {"ams": {"fra": 0.6, "origin": 0.4}})
OLD = command({"ams": 0.5, "fra": 0.3, "lon": 0.1, "origin": 0.1})


@pytest.mark.parametrize(
    ("order", "down", "expected"),
    [
        (AMS, "", {"ams": 1}),
        (AMS, "ams", {"fra": 1}),
        (AMS, "ams fra", {"lon": 1}),
        (AMS, "ams fra lon", {"origin": 1}),
        (AMS, "ams fra lon origin", {}),
        (DIVIDED, "ams", {"fra": 0.6, "origin": 0.4}),
        (DIVIDED, "ams origin", {"fra": 1}),
        (DIVIDED, "ams fra", {"lon": 1}),
        (OLD, "ams", {"fra": 0.675, "lon": 0.225, "origin": 0.1}),
        (OLD, "ams fra lon", {"origin": 1}),
        (command({"ams": 1}), "ams", {"origin": 1}),
        (command({"ams": 0.5, "origin": 0.5}, ["fra"]), "origin", {"ams": 1}),
    ],
)
def test_where_the_share_of_a_site_that_is_down_goes(order, down, expected):
    assert shares(order, pool(down)) == pytest.approx(expected)


def test_a_backup_origin_takes_all_or_nothing():
    assert shares(DIVIDED, pool("ams", origin_is_backup=True)) == {"fra": 1}
    assert shares(AMS, pool("ams fra lon", origin_is_backup=True)) == {"origin": 1}


def test_a_backup_comes_before_a_site_that_nobody_meant_to_use():
    order, sites = command({"ams": 1}, []), ("ams", "fra")
    assert shares(order, pool("ams", sites)) == {"fra": 1}
    assert shares(order, pool("ams", sites, has_backup=True)) == {}
    assert shares(order, pool("ams", sites, has_backup=True, configured={"fra": 1})) == {"fra": 1}


def test_traffic_stays_where_it_is_served_until_a_named_site_can_take_it():
    failover, old = LocalFailover(), {"old1": 0.75, "old2": 0.25}
    lacking = pool(sites=("old1", "old2", "origin"), serving=old)
    for order in command({"ams": 1}, ["origin"]), command({"origin": 1}, ["origin"]):
        decision = failover.decide(order, lacking, 0)
        assert (decision.routes["p"].shares, decision.confirmed) == (old, True)
        assert decision.down == {"video": ["ams"]}
        assert "p has no server for 'ams'" in decision.problems
    mended = pool(sites=("ams", "old1", "old2", "origin"), serving=old)
    assert shares(command({"ams": 1}, ["origin"]), mended, failover) == {"ams": 1}


def test_a_site_that_was_retired_is_forgotten():
    failover, order = LocalFailover(), command({"fra": 1}, ["origin"])
    failover.decide(command({"ams": 0.5, "absent": 0.5}, ["origin"]), pool(), 0)
    without = pool(sites=("fra", "origin"))
    assert failover.decide(order, without, 1).down == {"video": ["absent"]}
    later = failover.decide(order, without, FORGET_AFTER + 1)
    assert (later.down, later.problems) == ({}, [])


def test_a_site_that_the_controller_empties_is_emptied():
    failover, pools = LocalFailover(), pool("lon", serving={"ams": 1})
    failover.decide(AMS, pools, 0)
    assert shares(command({"origin": 1}, ["origin"]), pools, failover) == {"origin": 1}


def test_a_controller_that_does_not_hear_of_health_is_not_told_that_traffic_has_left():
    decision = LocalFailover().decide(command({"ams": 1}), pool("ams", serving={"fra": 1}), 0)
    assert (decision.routes["p"].shares, decision.confirmed) == ({"fra": 1}, False)
    assert LocalFailover().decide(OLD, pool("ams"), 0).confirmed


def test_the_hold_doubles_with_each_relapse_and_is_forgotten():
    failover, now = LocalFailover(), 0.0

    def seconds_until_it_is_back():
        nonlocal now
        assert shares(AMS, pool("ams"), failover, now) == {"fra": 1}
        recovered = now
        while shares(AMS, pool(), failover, now) != {"ams": 1}:
            now += 1
        return now - recovered

    holds = [seconds_until_it_is_back() for _ in range(9)]
    assert holds == [min(FIRST_HOLD * 2**n, LONGEST_HOLD) for n in range(9)]
    shares(AMS, pool(), failover, now := now + STABLE_AFTER)
    assert seconds_until_it_is_back() == FIRST_HOLD


@pytest.mark.parametrize(("order", "down"), [(AMS, "fra lon"), (DIVIDED, "")])
def test_no_hold_sends_traffic_to_the_origin(order, down):
    failover = LocalFailover()
    failover.decide(order, pool("ams"), 0)
    assert shares(order, pool(down), failover, 0.1) == {"ams": 1}


def test_a_site_that_was_down_without_a_share_is_not_held():
    failover = LocalFailover()
    failover.decide(command({"fra": 1}, ["origin"]), pool("ams"), 0)
    assert shares(AMS, pool(), failover, 0.1) == {"ams": 1}


def test_health_is_reported_without_a_split_and_over_all_pools():
    pools = {
        "live": Pool("video", {"ams": "down", "fra": "down", "lon": "unchecked"}),
        "vod": Pool("video", {"ams": "up", "fra": "down"}),
    }
    decision = LocalFailover().decide(None, pools, 0)
    assert (decision.up, decision.down) == ({"video": ["ams"]}, {"video": ["fra"]})
    assert not decision.routes


NAME = st.sampled_from([*SITES, "absent"])
PARTS = st.dictionaries(NAME, st.floats(-1, 1) | st.floats(allow_nan=False, allow_infinity=False))
ORDERS = st.builds(command, PARTS, st.none() | st.lists(NAME), st.dictionaries(NAME, PARTS))
POOLS = st.builds(
    Pool,
    st.just("video"),
    st.dictionaries(st.sampled_from(SITES), st.sampled_from(["up", "down", "unchecked"])),
    serving=st.dictionaries(NAME, st.floats(0, 256)),
    origin_is_backup=st.booleans(),
)


@given(st.lists(st.tuples(ORDERS, POOLS), min_size=1, max_size=4))
def test_all_traffic_goes_to_usable_servers_whenever_there_is_one(steps):
    failover = LocalFailover()
    for now, (order, each) in enumerate(steps):
        route = shares(order, {"p": each}, failover, now)
        assert route.keys() <= each.usable
        assert sum(route.values()) == pytest.approx(1 if each.usable else 0)
