"""What a sample says besides its rates: shares by site, sizes, age, and who is missing."""

from math import nan

import numpy as np
import pytest

from controller.base.names import Names
from controller.control.demand import Meter
from controller.protocol.messages import Counters

NAMES = Names(("paris", "rome"), ("ams", "fra", "mrs"), ("video", "web"))


class Feed:
    def __init__(self):
        self.meter = Meter(NAMES, period=10, forget_after=300, max_reporters=3)

    def __call__(self, at, video, web=0, *, name="", boot=None, **more):
        counters = Counters(time=at, boot=boot, requests={"video": video, "web": web}, **more)
        self.meter.report(0, name, counters, at)
        return self

    def measured(self, at):
        self.meter.sample(at)
        return self.meter.measured

    def shares(self, at):
        """Of each content that is known, by site."""
        measured = self.measured(at)
        assert not measured.by_site[1].any()
        sites, shares = measured.shares.get(0, ((), None))
        return {
            content: {
                NAMES.sites[j]: round(s, 6) for j, s in zip(sites, shares[:, c], strict=True) if s
            }
            for c, content in enumerate(NAMES.contents)
            if measured.by_site[0, c]
        }


def counting(**counts):
    return Feed()(0, 0, by_site={"video": counts, "web": {}})


def test_before_any_report_nothing_is_measured():
    for measured in (Feed().meter.measured, Feed().measured(10)):
        assert (measured.shares, measured.age.tolist()) == ({}, [0, 0])
        assert (measured.by_site.dtype, measured.by_site.sum()) == (bool, 0)
        assert np.isnan(measured.response_size).tolist() == [True, True]
    assert (measured.partial.dtype, measured.partial.sum()) == (bool, 0)


@pytest.mark.parametrize(("at", "age"), [(10, 0), (14, 0.4), (25, 1)])
def test_a_nodes_age_is_that_of_its_latest_report_in_periods(at, age):
    assert Feed()(3, 0, name="a")(10, 0, name="b").measured(at).age.tolist() == [age, 0]


def test_each_content_has_its_own_shares_and_a_new_site_counts_from_zero():
    by_site = {"web": {"mrs": 1, "ams": 3}, "video": {"mrs": 530, "fra": 10}, "other": {"ams": 9}}
    assert counting(mrs=500)(10, 50, 4, by_site=by_site).shares(10) == {
        "video": {"fra": 0.2, "mrs": 0.6},
        "web": {"ams": 0.75, "mrs": 0.25},
    }


def test_the_reports_of_a_sample_are_summed_and_stand_until_the_next():
    feed = counting()
    feed(5, 30, by_site={"video": {"ams": 30}})(10, 100, by_site={"video": {"ams": 30, "fra": 50}})
    assert feed.shares(10) == feed.shares(20) == {"video": {"ams": 0.3, "fra": 0.5}}
    feed(21, 101, by_site={"video": {"ams": 31, "fra": 50}})
    assert feed.shares(30) == {"video": {"ams": 1}}


@pytest.mark.parametrize(("count", "known"), [(140, True), (141, False)])
def test_retries_may_count_twice_but_not_without_bound(count, known):
    shares = counting()(10, 10, 8, by_site={"video": {"ams": count}, "web": {"fra": 8}}).shares(10)
    assert shares == {"web": {"fra": 1}} | ({"video": {"ams": 1}} if known else {})


def test_a_count_that_falls_spoils_its_content_alone():
    feed = counting(ams=5)(10, 10, 8, by_site={"video": {"ams": 4, "fra": 9}, "web": {"fra": 8}})
    assert feed.shares(10) == {"web": {"fra": 1}}


def test_a_content_needs_two_reports_by_site_in_a_row():
    feed = Feed()(0, 0, by_site={"web": {}})
    assert feed(10, 10, 10, by_site={"video": {"ams": 10}}).shares(10) == {}
    assert feed(20, 20, 20, by_site={"video": {"ams": 20}}).shares(20) == {"video": {"ams": 1}}


def test_shares_end_when_the_agent_stops_counting_by_site_or_falls_silent():
    feed = counting()(10, 10, by_site={"video": {"ams": 10}})
    assert feed.shares(10) == {"video": {"ams": 1}}
    assert feed.shares(31) == {}
    feed(32, 20, by_site={"video": {"ams": 20}})(34, 30)
    assert feed.shares(40) == {}
    feed(44, 40, by_site={"video": {}})(54, 50, by_site={"video": {"fra": 10}})
    assert feed.shares(54) == {"video": {"fra": 1}}


def test_reporters_weigh_by_their_rates():
    feed = Feed()
    for at in (0, 10):
        feed(at, 3 * at, at, name="a", by_site={"video": {"ams": 3 * at}, "web": {"ams": at}})
        feed(at, at, at, name="b", by_site={"video": {"fra": at}})
    assert feed.shares(10) == {"video": {"ams": 0.75, "fra": 0.25}}
    assert feed.meter.measured.shares[0][1][:, 1].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("requests", "sent", "size"),
    [(10, 500, 50), (1, 0, 0), (2, 2e12, 1e12), (2, 3e12, nan), (10, -1, nan), (0, 0, nan)],
)
def test_bytes_count_only_if_they_could_have_answered_the_requests(requests, sent, size):
    feed = Feed()(0, 0, bytes={"video": 100})(10, requests, 9, bytes={"video": 100 + sent})
    assert feed.measured(10).response_size.tolist() == pytest.approx([size, nan], nan_ok=True)
    assert np.isnan(feed.measured(20).response_size).all()


def test_a_size_is_over_all_the_reports_of_its_sample_alone():
    feed = Feed()(0, 0, bytes={"video": 0})(4, 1, bytes={"video": 70})(8, 4, bytes={"video": 100})
    assert feed.measured(10).response_size[0] == 25
    assert feed(18, 6, bytes={"video": 120}).measured(20).response_size[0] == 10


def test_only_so_many_agents_are_awaited_and_each_from_its_first_status():
    meter = Feed().meter
    for at, reporter in enumerate("abacd"):
        meter.announce("paris", reporter, at)
    assert meter.announced == {"paris": {"a": 0, "b": 1, "c": 3}}


def test_agents_that_only_steer_are_not_awaited():
    feed = Feed()(0, 0, name="logs")(10, 10, name="logs")
    feed.meter.announce("paris", "steering", 5)
    assert not feed.measured(10).partial.any()


def test_a_clash_is_remembered_for_sixty_samples_from_the_first_return():
    feed = Feed()
    for at, boot in enumerate("abab", 1000):
        assert feed.meter.clashing(at) == []
        feed(at, at, boot=boot)
    assert [feed.meter.clashing(now) for now in (1601, 1602)] == [[0], []]


def rate_after_handover(*reporters, now):
    """Each is a name, a rate, and the times of its reports."""
    feed, reports = Feed(), []
    for name, rate, times in reporters:
        reports += [(at, name, rate * at) for at in times]
    for at, name, count in sorted(reports):
        feed(at, count, name=name)
    return feed.meter.sample(now)[0, 0]


@pytest.mark.parametrize(
    ("rate", "times", "total"),
    [
        pytest.param(30, (100, 110), 100, id="a part of it"),
        pytest.param(130, (100, 110), 130, id="all of it and more"),
        pytest.param(30, (99, 109), 130, id="its next report is not yet due"),
        pytest.param(30, range(40, 120, 10), 100, id="six samples side by side"),
        pytest.param(30, range(39, 130, 10), 130, id="longer side by side"),
    ],
)
def test_a_newcomer_takes_over_a_silent_reporters_rate(rate, times, total):
    old = "old", 100, range(0, 101, 10)
    assert rate_after_handover(old, ("new", rate, times), now=max(times)) == total


@pytest.mark.parametrize(("joined", "total"), [(10, 130), (11, 100)])
def test_reporters_that_started_together_are_no_heirs(joined, total):
    old, new = ("old", 100, (0, 10, 20)), ("new", 30, range(joined, 50, 10))
    assert rate_after_handover(old, new, now=joined + 30) == total


def test_a_newcomers_rate_is_claimed_only_once():
    silent = [(name, 100, range(0, 101, 10)) for name in "ab"]
    assert rate_after_handover(*silent, ("new", 150, (100, 110)), now=110) == 200
    heirs = [(name, 70, (100, 110)) for name in "xy"]
    assert rate_after_handover(silent[0], *heirs, now=110) == 140


def test_doubts_and_handovers_are_stored_and_not_stretched_by_a_clock_set_back():
    old, new = Feed()(1000, 0)(1010, 100, 100)(1020, 10**12, 200), Feed()
    stored = old.meter.snapshot()
    assert stored["handover"].axes == ("row", "time")
    assert stored["doubts"].axes == ("row", "value", "content")
    new.meter.restore(stored, NAMES, now=50)
    again = new.meter.snapshot()
    np.testing.assert_equal(again["doubts"].values, [[[50, nan], [50, nan]]])
    assert again["handover"].values.tolist() == [[30, 10]]
    assert again["times"].values.tolist() == [[1020, 50, 10]]
