import json
from math import nan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.base.names import Names
from controller.control.demand import Meter
from controller.protocol.messages import Counters, Refused

NAMES = Names(("paris",), ("ams",), ("video", "web"))


def new_meter(names=NAMES):
    return Meter(names, period=10, forget_after=300, max_reporters=2)


def report(meter, at, video, time=None, reporter="", boot=None, **others):
    counters = Counters(
        time=at if time is None else time, boot=boot, requests={"video": video, **others}
    )
    meter.report(0, reporter, counters, at)


def rates(reports, until):
    """The video rate at 10, 20, … from (arrival, count, optional time and boot) reports."""
    meter, reports, seen = new_meter(), sorted(reports, key=lambda r: r[0]), []
    for edge in range(10, until + 1, 10):
        while reports and reports[0][0] <= edge:
            at, count, time, boot = (*reports.pop(0), None, None)[:4]
            try:
                report(meter, at, count, time, boot=boot)
            except Refused as refusal:
                assert refusal.reason == "late"
        seen.append(meter.sample(edge)[0, 0])
    return seen


def same(values):
    return pytest.approx(values, nan_ok=True)


STEADY = [(5 + 10 * k, 600 * k) for k in range(6)]


@pytest.mark.parametrize(
    "reports",
    [
        STEADY,
        STEADY + STEADY,
        [(at, count, at + 3600) for at, count in STEADY],
        [(at + delay, n, at) for (at, n), delay in zip(STEADY, [0, 0, 6, 0, 6, 0], strict=True)],
        [*STEADY, (36, 1500, 30)],
    ],
    ids=["plain", "twice", "clock an hour off", "around the edges", "one is late"],
)
def test_delivery_does_not_change_demand(reports):
    assert rates(reports, 60) == same([nan, 60, 60, 60, 60, 60])


@pytest.mark.parametrize("late_time", [12, 25], ids=["honest time", "stamped on arrival"])
@pytest.mark.parametrize("boot", [None, "second"])
def test_neither_a_late_count_nor_a_restart_makes_a_spike(late_time, boot):
    reports = [(0, 1_000_000), (20, 1_000_600), (25, 1_000_300, late_time), (30, 1_000_900)]
    reports += [(40 + 10 * k, 40 + 300 * k, None, boot) for k in range(3)]
    assert rates(reports, 60) == same([nan, 30, 30, 30, 30, 30])


@pytest.mark.parametrize("jump", [-3600, -7, 3600])
def test_a_reporters_clock_may_jump(jump):
    reports = [(at, n, 5000 + at + jump * (at > 30)) for at, n in STEADY]
    assert (
        np.nanmax(rates(reports, 60))
        == np.nanmin(rates(reports, 60))
        == rates(reports, 60)[-1]
        == 60
    )


def test_silence_and_the_gap_after_it_are_missing_but_no_growth_is_zero():
    reports = [(5, 0), (15, 600), (75, 9000), (85, 9000)]
    assert rates(reports, 90) == same([nan, 60, 60, nan, nan, nan, nan, nan, 0])


def test_a_reporter_slower_than_the_samples_is_held_between_reports():
    assert rates([(60 * k + 1, 600 * k) for k in range(4)], 200)[12:] == [10] * 8


def test_two_reports_a_moment_apart_are_no_flood():
    assert np.nanmax(rates([(5, 0), (19.999, 150), (20.001, 155), (35, 300)], 40)) < 11


def test_reporters_are_summed_and_a_retired_one_is_dropped_in_time():
    meter, seen = new_meter(), {}
    for at in range(0, 400, 10):
        report(meter, at, 10 * at, reporter="a")
        if at <= 20:
            report(meter, at, 5 * at, reporter="b")
        seen[at] = meter.sample(at)[0, 0]
    assert [seen[20], seen[200], seen[390]] == [15, 15, 10]


def test_reporters_are_limited_but_a_dead_one_gives_up_its_place():
    meter = new_meter()
    for name in "ab":
        report(meter, 0, 0, reporter=name)
    with pytest.raises(Refused, match=r"limits\.reporters"):
        report(meter, 1, 0, reporter="c")
    report(meter, 100, 0, reporter="c")


def test_a_content_without_a_counter_is_idle_and_its_first_count_is_only_a_baseline():
    meter, seen = new_meter(), []
    for at, web in [(0, {}), (10, {}), (20, {"web": 10**6}), (30, {"web": 10**6 + 70})]:
        report(meter, at, at, **web)
        seen.append(meter.sample(at)[0, 1])
    assert seen == same([nan, 0, nan, 7])


def test_baselines_carry_over_to_another_config():
    old, new = new_meter(), new_meter(Names(("oslo", "paris"), ("ams",), ("live", "video")))
    report(old, 0, 100)
    new.restore(old.snapshot(), NAMES, now=5)
    new.report(1, "", Counters(time=10, requests={"video": 400}), 10)
    assert new.sample(10).ravel().tolist() == same([nan, nan, 0, 30])


@pytest.mark.parametrize("count", ["NaN", "1e999", "-1", "true", '"12"', "null", "[1]", "1" * 400])
def test_a_bad_count_is_refused(count):
    with pytest.raises(Refused) as refusal:
        Counters.decode(b'{"time": 1, "requests": {"video": %s}}' % count.encode())
    assert refusal.value.reason == "bad_count"


@pytest.mark.parametrize("payload", [b"", b"hello", b"\xff\xfe", b'{"x":' + b"[" * 100_000])
def test_what_is_not_json_is_refused(payload):
    with pytest.raises(Refused) as refusal:
        Counters.decode(payload)
    assert refusal.value.reason == "not_json"


anything = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)
numbers = st.floats(0, 200) | st.floats(min_value=0) | st.integers(0, 2**70)
almost_counters = st.fixed_dictionaries(
    {"time": numbers, "requests": st.dictionaries(st.sampled_from(NAMES.contents), numbers)},
    optional={"boot": anything, "other": anything},
)


@given(st.lists(st.binary() | (almost_counters | anything).map(lambda v: json.dumps(v).encode())))
def test_any_payloads_give_sane_rates_or_a_refusal(payloads):
    meter = new_meter()
    for at, payload in enumerate(payloads):
        try:
            meter.report(0, "", Counters.decode(payload), at)
        except Refused as refusal:
            assert str(refusal)
        sample = meter.sample(at)
        assert not np.isinf(sample).any()
        assert not (sample < 0).any()


def test_a_new_boot_is_only_a_baseline_even_when_its_count_is_higher():
    reports = [(0, 0, None, "a"), (10, 100, None, "a")]
    reports += [(20, 90_000, None, "b"), (30, 90_200, None, "b")]
    assert rates(reports, 30) == [10, 10, 20]


def test_a_node_is_not_measured_while_one_of_its_reporters_is_starting():
    meter, seen = new_meter(), []
    for at in range(0, 40, 10):
        report(meter, at, 10 * at, reporter="a")
        if at >= 20:
            report(meter, at, 50 * at, reporter="b")
        seen.append(meter.sample(at)[0, 0])
    assert seen == same([nan, 10, nan, 60])
