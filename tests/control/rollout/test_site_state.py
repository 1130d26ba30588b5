"""The account of health as a whole: two nodes, two sites and one content, with a grace of 10 s."""

import numpy as np
import pytest

from controller.base.links import Links
from controller.base.names import Names
from controller.control.rollout import Observed, Timing
from controller.control.rollout.health import Health
from controller.control.rollout.observed import ProxyChecks

NAMES = Names(("paris", "rome"), ("ams", "fra"), ("video",))
LINKS = Links.of(np.ones((2, 2)))
TIMING = Timing(True, warmup=0, ready_timeout=1000, confirm_timeout=1, grace=10)
ORDERED = np.array([[3], [3]])


class Sites:
    """Only ams has trouble. Both had their replicas before the start."""

    def __init__(self, restarts=False, managed=True):
        self.restarts, self.managed, self.ready = restarts, np.array([managed, True]), ORDERED
        self.health, self.checks = self.new(), {None: None}
        self.health.presume(ORDERED)

    def new(self):
        return Health(np.ones((2, 2), bool), 1, self.managed, TIMING)

    def at(self, now, checks=None, ready=3, online=True, ordered=ORDERED):
        """`checks` is how paris and rome find ams: + up, - down, or . not checked."""
        if self.restarts:
            stored, self.health = self.health.snapshot(), self.new()
            self.health.restore(stored, self.ready, now)
        if checks not in self.checks:
            found = np.array([checks[0], "+", checks[1], "+"])[:, None]
            self.checks[checks] = ProxyChecks(LINKS, found == "+", found == "-")
        observed = Observed.unheard(NAMES)
        observed.heard[:], observed.online[0], observed.checks = True, online, self.checks[checks]
        self.ready = np.array([[ready], [3]])
        self.health.update(observed, self.ready, ordered, ordered, now)
        state = self.health.state
        assert state.checks is observed.checks
        assert (state.ready[1], state.impaired[1], state.confirmed[1]) == (3, False, True)
        return state

    def words(self, *arguments, **named):
        state = self.at(*arguments, **named)
        flags = "failing", "emptied", "doubted", "stalled", "away", "offline", "impaired"
        return " ".join(flag for flag in flags if getattr(state, flag)[0]), state.ready[0, 0]


@pytest.fixture(params=[False, True], ids=["running", "restarted"])
def sites(request):
    return Sites(request.param)


def test_before_any_news_no_site_is_confirmed_and_none_is_in_trouble():
    state = Sites().health.state
    assert (state.confirmed.tolist(), state.agent_online.tolist()) == ([False] * 2, [True] * 2)
    assert (state.ready.tolist(), state.checks) == ([[3], [3]], None)
    for flags in (state.failing, state.emptied, state.doubted, state.stalled, state.cut_off):
        assert (flags.dtype, flags.any()) == (bool, False)


def test_a_site_that_no_proxy_reaches_is_down_and_is_held_down_for_a_grace(sites):
    assert sites.words(0, "++") == ("", 3)
    assert sites.words(1, "-.") == sites.words(50, "--") == ("failing doubted impaired", 0)
    assert not sites.health.state.cut_off.any()
    assert sites.words(60, "++") == sites.words(69, "++") == ("doubted impaired", 3)
    assert (sites.health.state.limit[0], sites.health.state.troubled) == (0, True)
    assert sites.words(70, "++") == ("", 3)
    assert not sites.health.state.troubled


def test_a_site_that_flaps_is_held_down_longer_up_to_32_graces(sites):
    now, holds = 0, []
    for _ in range(7):
        sites.at(now, "--")
        holds.append(next(t for t in range(0, 999, 10) if not sites.at(now + t, "++").doubted[0]))
        now += holds[-1]
    assert holds == [10, 20, 40, 80, 160, 320, 320]


def test_a_site_that_one_proxy_cannot_reach_is_cut_off_from_that_node_alone(sites):
    for now, checks in [(0, "+-"), (50, "+-"), (60, "++"), (69, "++")]:
        assert sites.words(now, checks) == ("", 3)
        assert sites.health.state.cut_off.tolist() == [[0, 0], [1, 0]]
        assert sites.health.state.troubled
    sites.restarts = False
    sites.at(80)
    assert not (sites.health.state.cut_off.any() or sites.health.state.troubled)


def test_a_link_that_flaps_is_cut_off_for_longer():
    sites = Sites()
    steps = (0, "-+"), (1, "++"), (11, "++"), (12, "-+"), (13, "++"), (32, "++"), (33, "++")
    assert [sites.at(*step).cut_off[0, 0] for step in steps] == [1, 1, 0, 1, 1, 1, 0]


@pytest.mark.parametrize("checks", ["--", "+-"])
def test_the_proxies_get_a_grace_to_see_a_sites_first_replica(checks):
    sites, none = Sites(), np.array([[0], [3]])
    assert sites.words(0, checks, ready=0, ordered=none) == ("", 0)
    for now in (100, 109, 110):
        state = sites.at(now, checks, ready=1)
        assert (state.failing.any() or state.cut_off.any()) == (now == 110)


def test_a_site_that_loses_every_replica_fails_at_once(sites):
    sites.at(0)
    assert sites.words(1, ready=0) == ("failing emptied doubted impaired", 0)
    assert sites.words(2, ready=1) == ("doubted impaired", 1)


def test_a_site_that_stays_short_is_limited_to_what_it_delivers(sites):
    sites.at(0)
    assert [sites.words(now, ready=2)[0] for now in (1, 11, 12)] == ["", "", "stalled impaired"]
    assert (sites.health.state.limit[0], sites.health.state.troubled) == (2, True)


def test_a_site_that_serves_without_its_agent_keeps_what_it_has():
    sites = Sites()
    assert sites.words(0, "+.", online=False) == ("", 3)
    assert (sites.health.state.agent_online.tolist(), sites.health.wake_at) == ([False, True], 10)
    assert sites.words(100, "+.", online=False) == ("away impaired", 3)
    assert (sites.health.state.limit[0], sites.health.state.confirmed[0]) == (3, True)


def test_a_site_with_no_agent_and_no_check_is_doubted_and_then_offline():
    sites, one = Sites(), np.array([[1], [3]])
    assert [sites.words(now, ready=1, online=False, ordered=one) for now in (0, 10, 20)] == [
        ("", 1),
        ("doubted away impaired", 1),
        ("failing doubted away offline impaired", 0),
    ]
    assert not sites.health.state.confirmed[0]


@pytest.mark.parametrize(("checks", "confirmed"), [(None, False), ("+.", True), ("--", False)])
def test_only_a_proxy_can_confirm_a_fixed_site(checks, confirmed):
    state = Sites(managed=False).at(0, checks, online=confirmed)
    assert (state.confirmed[0], state.agent_online[0]) == (confirmed, True)
