"""Totals that cannot be right, reporters that change their names, and counts by site."""

import numpy as np
import pytest

from controller.base.names import Names
from controller.control.demand import Meter
from controller.protocol.messages import Counters

NAMES = Names(("paris",), ("ams", "fra"), ("video", "web"))


def new_meter():
    return Meter(NAMES, period=10, forget_after=300, max_reporters=4, capacity=4000.0)


def send(meter, at, video, reporter="", boot=None, **more):
    counters = Counters(time=at, boot=boot, requests={"video": video, "web": 7 * at}, **more)
    meter.report(0, reporter, counters, at)


def rates(totals):
    meter, seen = new_meter(), []
    for step, total in enumerate(totals):
        send(meter, 10 * step, total)
        video, web = meter.sample(10 * step)[0]
        assert web == 7 or step == 0
        seen.append(video)
    return np.array(seen)


@pytest.mark.parametrize("base", [20_000, 10**9])
@pytest.mark.parametrize("length", [1, 2, 3, 8])
@pytest.mark.parametrize(
    "wrong",
    [
        lambda total: 0,
        lambda total: 2**64 - 4096,
        lambda total: total + 2**32,
        lambda total: total - 15_000,
        lambda total: total + 10**7,
    ],
    ids=["zero", "near 2^64", "a high bit", "a server left out", "a server added"],
)
def test_a_run_of_wrong_totals_costs_only_missing_samples(wrong, length, base):
    totals = [base + 8500 * step for step in range(25)]
    totals[5 : 5 + length] = map(wrong, totals[5 : 5 + length])
    seen = rates(totals)
    assert set(seen[~np.isnan(seen)]) == {850}
    assert (seen[9 + length :] == 850).all()


@pytest.mark.parametrize("first", [0, 1])
def test_a_wrong_total_at_the_very_start_is_not_believed(first):
    totals = [10**9 + 8500 * step for step in range(8)]
    totals[first] = 0 if first == 0 else 10**13
    assert np.nanmax(rates(totals)) == 850


def test_a_true_hundredfold_surge_is_followed_one_sample_later():
    assert rates(np.cumsum([0, 8500, 8500, 850_000, 850_000]).tolist())[-1] == 85_000


def test_a_tenfold_surge_and_a_few_requests_after_none_are_followed_at_once():
    assert rates([0, 8500, 93_500])[-1] == 8500
    assert rates([0, 0, 900])[-1] == 90


def test_a_counter_that_restarts_and_stays_still_is_idle_in_the_end():
    seen = rates([10_000, 18_500, *[0] * 40])
    assert np.isnan(seen[10])
    assert seen[-1] == 0


@pytest.mark.parametrize("overlap", [-30, 0, 30])
def test_a_reporter_that_returns_under_a_new_name_is_not_counted_twice(overlap):
    meter, seen, totals = new_meter(), [], {"old": 0, "new": 0}
    for at in range(0, 300, 10):
        running = ["old"] * (at <= 100) + ["new"] * (at >= 100 - overlap)
        sharing = ["old"] * (at <= 100) + ["new"] * (at > 100 - overlap)
        for name in running:
            totals[name] += 1000 / len(sharing) if name in sharing else 0
            send(meter, at, totals[name], reporter=name)
        seen.append(meter.sample(at)[0, 0])
    assert np.nanmax(seen) <= 150
    assert seen[-12:] == pytest.approx([100] * 12)


def test_a_reporter_whose_first_rate_an_outage_has_put_off_is_waited_for():
    meter, seen = new_meter(), []
    for at, reporter in [(0, "a"), (5, "b"), (60, "a"), (65, "b"), (70, "a"), (75, "b")]:
        send(meter, at, 400 * at, reporter)
        seen.append(meter.sample(at)[0, 0])
    assert np.isnan(seen[:-1]).all()
    assert seen[-1] == 800


def test_an_agent_that_has_only_a_status_makes_a_rate_partial_for_twelve_samples():
    meter, partial = new_meter(), []
    for reporter in "ab":
        meter.announce("paris", reporter, 0)
    for at in range(10, 160, 10):
        send(meter, at, 400 * at, "a")
        meter.sample(at)
        partial.append(meter.measured.partial[0])
    assert partial == [True] * 12 + [False] * 3


def test_two_agents_under_one_name_are_noticed_but_a_restart_is_not():
    meter = new_meter()
    for at, boot in enumerate("aabbcc"):
        send(meter, at, at, boot=boot)
    assert meter.clashing(6) == []
    for at, boot in enumerate("bcb", 6):
        send(meter, at, at, boot=boot)
    assert (meter.clashing(9), meter.clashing(1000)) == ([0], [])


def test_counts_by_site_become_shares_and_bytes_a_mean_size():
    meter = new_meter()
    send(meter, 0, 100, by_site={"video": {"ams": 100}}, bytes={"video": 5000})
    by_site = {"video": {"ams": 700, "fra": 300, "origin": 60, "elsewhere": 40}}
    send(meter, 10, 1100, by_site=by_site, bytes={"video": 2_005_000})
    meter.sample(14)
    shares, known, age, size, _ = meter.measured
    assert [part.tolist() for part in shares[0]] == [[0, 1], [[0.6, 0], [0.3, 0]]]
    assert (known.tolist(), age.tolist()) == ([[True, False]], [0.4])
    assert size == pytest.approx([2000, np.nan], nan_ok=True)


@pytest.mark.parametrize("second", [{"ams": 50}, {"ams": 2**64}, None])
def test_counts_by_site_that_cannot_be_right_are_not_used(second):
    meter = new_meter()
    send(meter, 0, 100, by_site={"video": {"ams": 100}})
    send(meter, 10, 1100, by_site=second and {"video": second})
    assert meter.sample(10)[0, 0] == 100
    assert not meter.measured.by_site.any()


@pytest.mark.parametrize("both", [True, False])
def test_a_node_is_measured_only_if_all_its_reporters_count_by_site(both):
    meter = new_meter()
    for at in (0, 10):
        send(meter, at, 30 * at, "a", by_site={"video": {"ams": 30 * at}})
        send(meter, at, 10 * at, "b", by_site={"video": {"fra": 10 * at}} if both else None)
    meter.sample(10)
    assert meter.measured.by_site[0, 0] == both
    assert meter.measured.shares[0][1][:, 0].tolist() == ([0.75, 0.25] if both else [0])


def restored(meter, now, without=None):
    snapshot, meter = meter.snapshot(), new_meter()
    snapshot.pop(without, None)
    meter.restore(snapshot, meter.names, now)
    return meter


@pytest.mark.parametrize("without", [None, "handover"], ids=["stored now", "stored by format 1"])
def test_after_a_reload_a_reporter_does_not_pass_for_the_heir_of_a_silent_one(without):
    meter = new_meter()
    for at in range(0, 300, 10):
        for name in ["live"] + ["silent"] * (at <= 150):
            send(meter, at, 100 * at, reporter=name)
        seen = meter.sample(at)[0, 0]
        assert at == 0 or seen == 200
        if at == 200:
            meter = restored(meter, at, without)


@pytest.mark.parametrize("reload", [False, True])
def test_a_replaced_reporter_does_not_fill_in_a_fall_in_demand(reload):
    meter, total = new_meter(), 0
    for at in range(0, 300, 10):
        total += 1000 if at <= 200 else 100
        send(meter, at, total, reporter="old" if at <= 150 else "new")
        seen = meter.sample(at)[0, 0]
        if reload and at == 250:
            meter = restored(meter, at)
    assert seen == 10

    for at in 300, 310:  # It was a proxy of its own after all.
        send(meter, at, 50 * at, reporter="old")
        send(meter, at, total := total + 100, reporter="new")
        seen = meter.sample(at)[0, 0]
    assert seen == 60


def test_a_name_that_comes_back_replaces_the_one_that_replaced_it():
    meter = new_meter()
    for at in range(0, 400, 10):
        send(meter, at, 100 * at, reporter="new" if 100 < at <= 250 else "old")
        seen = meter.sample(at)[0, 0]
    assert seen == 100


def test_after_a_reload_an_heir_is_still_not_counted_twice():
    meter = new_meter()
    for at in range(0, 300, 10):
        send(meter, at, 100 * at, reporter="old" if at <= 150 else "new")
        seen = meter.sample(at)[0, 0]
        assert at < 200 or seen == 100
        if at == 200:
            meter = restored(meter, at)
