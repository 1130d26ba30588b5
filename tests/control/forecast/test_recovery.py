"""Whatever a series has been through, it is soon provided for as if that had never happened."""

import numpy as np
import pytest

from controller.config.schema import Forecasting
from controller.control.forecast import make_forecaster
from tests.support.bench import Bench

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

USUAL = 850.0
FACTORS = [0, 1e-300, 1e-4, 0.2, 2, 5, 30, 1e3, 1e5, 1e16, 1e300]
EPISODES = [
    *([factor] * length for factor in FACTORS for length in (1, 2, 3, 6, 20)),
    *([factor, 1, factor, 1, factor] for factor in FACTORS),
    *np.random.default_rng(0).choice(FACTORS, (30, 8)),
    10.0 ** np.arange(9),
    10.0 ** np.arange(9)[::-1],
]


def provided(demand, method="default"):
    """[sample, series]: the most that is planned for over the horizon, after each sample."""
    forecaster = make_forecaster(Forecasting(method=method), 1, demand.shape[1], 10)
    peaks = []
    for t, rates in enumerate(demand):
        forecaster.update(rates[None], 10.0 * t)
        mean, std = forecaster.forecast(9)
        peaks.append((mean + 2.33 * std).max(axis=(0, 1)))
    return np.array(peaks)


def disturbed(end, spread):
    """A series for each episode, which is over by sample `end`; and the same without them."""
    usual = USUAL * np.random.default_rng(1).normal(1, spread, (end + 80, len(EPISODES)))
    demand = usual.copy()
    for series, episode in enumerate(EPISODES):
        factors = episode[-end:]
        demand[end - len(factors) : end, series] *= factors
    return demand, usual


@pytest.mark.parametrize("spread", [0, 0.03, 0.1])
@pytest.mark.parametrize("end", [1, 3, 8, 25, 120])
def test_after_any_episode_the_replicas_can_be_back_in_ten_minutes(end, spread):
    demand, usual = disturbed(end, spread)
    excess = (provided(demand) / provided(usual))[end + 30 :]
    assert excess.max() < 2
    # The default scale-down delay takes the last 15 of those 60 samples.
    assert excess[15:].max() < 1.15 + 3.5 * spread
    assert excess.min() > 0.99 - 3 * spread


def test_absurd_samples_on_an_idle_series_leave_less_than_a_request_a_second():
    demand = np.zeros((100, 3))
    demand[50, 0] = demand[50:54, 1] = demand[:2, 2] = 1e8
    assert provided(demand)[90:].max() < 1


def test_an_absurd_minute_does_not_echo_an_hour_later():
    demand = USUAL * np.random.default_rng(0).normal(1, 0.03, (900, 20))
    demand[480:486] = 1e8
    assert provided(demand)[520:].max() < 1.3 * USUAL


def test_the_papers_predictor_stays_finite():
    assert np.isfinite(provided(disturbed(25, 0.03)[0], "paper")).all()


@pytest.mark.parametrize("start", [2, 100])
def test_a_hundredfold_surge_is_followed_at_once_and_for_as_long_as_it_lasts(start):
    demand = USUAL * np.random.default_rng(0).normal(1, 0.03, (start + 60, 20))
    demand[start:] *= 100
    surge = provided(demand)[start:] / (100 * USUAL)
    assert surge.min() > 0.95
    assert surge[20:].max() < 1.5


@pytest.mark.parametrize(
    ("before", "episode"),
    [(30, [1e5]), (30, [1e9] * 3), (0, [5] * 3)],
    ids=["spike", "run", "early"],
)
def test_the_replicas_are_back_in_six_minutes(before, episode):
    bench, random = Bench(), np.random.default_rng(0)
    for factor in [1] * before + episode + [1] * 36:
        bench.run(random.normal(1, 0.03, 2) * [850 * factor, 250])
    assert 11 <= bench.held.sum() <= 15
