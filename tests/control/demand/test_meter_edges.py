"""The meter at its limits: clocks, restarts, several reporters, and what it stores."""

from math import nan

import pytest

from controller.base.names import Names
from controller.control.demand import Meter
from controller.protocol.messages import Counters, Refused

NAMES = Names(("paris", "rome"), ("ams",), ("video", "web"))


class Feed:
    def __init__(self, names=NAMES):
        self.meter = Meter(names, period=10, forget_after=300, max_reporters=2)

    def __call__(self, at, video, time=None, *, node=0, name="", boot=None, **others):
        time, requests = at if time is None else time, {"video": video, **others}
        self.meter.report(node, name, Counters(time=time, boot=boot, requests=requests), at)
        return self

    def gives(self, at, *rates):
        assert self.meter.sample(at)[0, : len(rates)].tolist() == pytest.approx(rates, nan_ok=True)
        return self


def test_the_time_of_a_nodes_latest_report_is_known():
    feed = Feed()(3, 0, name="a")(7, 0, name="b")
    assert feed.meter.last_heard().tolist() == pytest.approx([7, nan], nan_ok=True)


@pytest.mark.parametrize("count", [50, 100])
def test_an_older_report_is_refused_until_three_periods_have_passed(count):
    feed = Feed()(100, 0)(110, 100)
    with pytest.raises(Refused, match=r"^older than a report that was already used$"):
        feed(140, count, 105)
    feed.gives(140, 10)(141, count, 105)(151, count + 70, 115).gives(151, 7)


def test_a_repeated_report_is_taken_and_changes_nothing():
    Feed()(0, 0)(10, 100).gives(10, 10)(11, 100, 10)(12, 999, 10)(20, 300).gives(20, 20)


@pytest.mark.parametrize("step", [0.5, 1])
def test_frequent_reports_count_once_they_span_a_fifth_of_a_period(step):
    feed, at = Feed()(0, 0), 0
    while at < 2:
        feed.gives(at, nan)
        at += step
        feed(at, 8 * at)
    feed.gives(2, 8)


@pytest.mark.parametrize(("span", "rate"), [(30, 10), (31, nan)])
def test_a_gap_is_more_than_three_periods(span, rate):
    Feed()(0, 0)(span, 10 * span).gives(span, rate)


def test_a_rate_stands_for_two_periods():
    Feed()(0, 0)(10, 100).gives(10, 10, 0).gives(30, 10, 0).gives(31, nan, nan)


def test_a_clock_that_leaps_does_not_keep_a_silent_reporter_current():
    Feed()(100, 0)(110, 100, 130).gives(110, 100 / 30).gives(131, nan)


@pytest.mark.parametrize(("time", "rate"), [(19, 20), (18.5, 10), (10.5, 10)])
def test_a_clock_may_slip_by_a_second(time, rate):
    Feed()(0, 0)(10, 100).gives(10, 10)(20, 280, time).gives(20, rate)


@pytest.mark.parametrize(("second", "rate"), [(5, 10), (15, 1)])
def test_a_second_low_count_confirms_a_restart_once_it_has_grown(second, rate):
    Feed()(100, 900)(110, 1000).gives(110, 10)(120, 5)(130, second).gives(130, rate)


def test_a_counter_that_is_left_out_for_long_is_idle():
    feed = Feed()(1000, 0, web=0)(1010, 0, web=50).gives(1010, 0, 5)
    for at in range(1020, 1330, 10):
        feed(at, 0).gives(at, 0, 5 if at <= 1030 else nan if at <= 1310 else 0)


def test_a_starting_reporter_is_waited_for_three_periods_at_most():
    feed = Feed()(0, 0, name="a")(0, 0, name="b")
    for at, rate in [(10, nan), (20, nan), (30, nan), (31, 1)]:
        feed(at, at, name="a").gives(at, rate)


def test_a_new_counter_does_not_hide_the_other_contents():
    Feed()(0, 0)(10, 100, web=5).gives(10, 10, nan)


def test_the_quietest_reporter_gives_up_its_place_after_three_periods():
    feed = Feed()(0, 0, name="b")(20, 0, name="a")
    with pytest.raises(Refused, match=r"^more than limits\.reporters for one node$") as refusal:
        feed(30, 0, name="c")
    assert refusal.value.reason == "too_many_reporters"
    feed(31, 0, name="c")(40, 200, name="a")(41, 10, name="c").gives(41, 11)


def test_a_reporter_goes_on_after_a_reload_that_drops_another_node():
    old = Feed()(0, 0, node=0)(0, 0, node=1, boot="x", web=0)(10, 100, node=1, boot="x", web=50)
    new = Feed(Names(("rome",), ("ams",), ("video", "live")))
    new.meter.restore(old.meter.snapshot(), NAMES, now=15)
    new(20, 400, boot="x", live=9000).gives(20, 30, nan)


def test_what_is_stored_has_the_axes_of_the_state_format():
    stored = Feed()(0, 0).meter.snapshot()
    assert stored["reporters"].values.tolist() == [["paris", "", ""]]
    assert stored["reporters"].axes == ("row", "key")
    assert stored["times"].axes == ("row", "time")
    assert stored["series"].axes == ("row", "value", "content")
    assert Feed().meter.snapshot()["series"].values.shape == (0, 3, 2)
