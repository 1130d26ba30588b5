"""Which growth of a counter is believed, to the request."""

from math import inf, nan

import numpy as np
import pytest

from controller.control.demand.reporter import Reporter


def new_reporter(capacity=inf):
    return Reporter(np.array([capacity], dtype=float), period=10, now=0)


def report(reporter, at, count, boot=""):
    return reporter.report(np.array([count], dtype=float), None, at, boot, at)[0]


def doubts(reporter):
    return np.array([reporter.wary_since, reporter.doubted_since])


def believed(*gains, capacity=inf, start=10**6):
    """The requests taken from each report, where a report every 10 s gains so many."""
    reporter = new_reporter(capacity)
    totals = start + np.cumsum([0, *gains])
    return [report(reporter, 10 * k, total) for k, total in enumerate(totals)][1:]


@pytest.mark.parametrize(
    ("gains", "taken"),
    [
        pytest.param((1000, 12_000), 12_000, id="twelvefold"),
        pytest.param((1000, 12_001), 0, id="more"),
        pytest.param((1, 1000), 1000, id="few"),
        pytest.param((1, 1001), 0, id="more than a few"),
        pytest.param((1000, 0, 11_700), 11_700, id="a high rate is remembered"),
        pytest.param((1000, 0, 11_800), 0, id="and fades"),
        pytest.param((10, 24_000, 288_000), 288_000, id="the next agrees from above"),
        pytest.param((10, 24_000, 288_001), 0, id="or is another leap"),
        pytest.param((10, 24_000, 2000), 2000, id="the next agrees from below"),
        pytest.param((10, 24_000, 1999), 0, id="or is unlike both"),
        pytest.param((10, 24_000, 10, 24_000), 0, id="only the very next can agree"),
        pytest.param((10**10 - 10,), 10**10 - 10, id="possible"),
        pytest.param((10**10,), 0, id="impossible"),
    ],
)
def test_a_leap_is_believed_only_if_it_goes_on(gains, taken):
    assert believed(*gains)[-1] == taken


def test_the_fleets_capacity_bounds_a_first_rate():
    assert [believed(gain, capacity=100) for gain in (12_000, 12_001)] == [[12_000], [0]]


def test_a_total_too_large_to_be_exact_is_not_believed():
    assert believed(1024, 1024, start=2**53 - 1024) == [1024, 0]


def after_a_wrong_total(rate):
    reporter = new_reporter()
    report(reporter, 0, 0)
    report(reporter, 10, 10 * rate)
    assert reporter.sample(10, 300)[0] == rate
    assert report(reporter, 20, 10**12) == 0
    return reporter


@pytest.mark.parametrize(
    ("rate", "gain", "taken"),
    [
        (1000, 20_000, True),
        (1000, 20_001, False),
        (1000, 5000, True),
        (1000, 4999, False),
        (10, 1100, True),
        (10, 1101, False),
    ],
)
def test_after_a_wrong_total_a_rate_must_be_like_the_last(rate, gain, taken):
    assert report(after_a_wrong_total(rate), 30, 10**12 + gain) == gain * taken


@pytest.mark.parametrize(("now", "wary"), [(320, True), (321, False)])
def test_a_wrong_total_is_forgotten_in_the_end(now, wary):
    reporter = after_a_wrong_total(1000)
    reporter.sample(now, 300)
    np.testing.assert_array_equal(doubts(reporter), 20 if wary else nan)


def test_a_new_boot_clears_every_doubt():
    reporter = after_a_wrong_total(1000)
    assert report(reporter, 30, 0, "new") == 0
    assert np.isnan(doubts(reporter)).all()


@pytest.mark.parametrize(("count", "since"), [(99, 500), (100, nan)])
def test_a_total_that_fell_in_an_outage_is_suspect(count, since):
    reporter = new_reporter()
    for at, total in ((0, 0), (10, 100), (500, count)):
        report(reporter, at, total)
    np.testing.assert_array_equal(doubts(reporter), since)


def test_a_single_request_ends_a_doubt():
    reporter = after_a_wrong_total(1)
    assert report(reporter, 30, 10**12 + 1) == 1


def test_a_slow_reporter_is_live_for_two_of_its_own_spans():
    reporter = new_reporter()
    for at in (0, 30, 55):
        report(reporter, at, at)
    assert [reporter.live(now) for now in (105, 106)] == [True, False]
    assert (reporter.span, reporter.cadence) == (25, 25)
    report(reporter, 125, 125)
    assert (reporter.span, reporter.cadence) == (70, 25)
