import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.base.names import Names
from controller.base.snapshot import carry_over
from controller.config.schema import Forecasting
from controller.control.forecast import make_forecaster

both = pytest.mark.parametrize("method", ["default", "paper"])
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


class Fed:
    """A forecaster for one content, and its clock."""

    def __init__(self, nodes=1, period=10.0, **settings):
        self.forecaster = make_forecaster(Forecasting(**settings), nodes, 1, period)
        self.period, self.wall = period, 0.0

    def feed(self, samples):
        """Returns the mean and deviation that were forecast for each sample."""
        made = []
        for rates in np.array(samples, dtype=float):
            made.append(np.array(self.ahead(1))[:, 0])
            self.forecaster.update(rates.reshape(-1, 1), self.wall)
            self.wall += self.period
        return np.array(made).transpose(1, 0, 2)

    def ahead(self, steps):
        return [values[..., 0] for values in self.forecaster.forecast(steps)]

    def continued(self, old, old_nodes=("a",), nodes=("a",)):
        was, now = (Names(names, (), ("video",)) for names in (old_nodes, nodes))
        fresh = self.forecaster.snapshot()
        self.forecaster.restore(carry_over(old.forecaster.snapshot(), was, fresh, now))
        self.wall = old.wall
        return self


def noisy(level, samples, nodes=1, spread=0.05, seed=0):
    return level * np.random.default_rng(seed).normal(1, spread, (samples, nodes))


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@both
def test_falling_demand_gives_no_negative_forecast(method):
    fed = Fed(method=method)
    fed.feed([900, 500, 100])
    assert fed.ahead(30)[0].min() >= 0


@both
@given(st.lists(st.sampled_from([0, 1e-9, 0.1, 1, 7, 1e3, 1e12, np.nan]), min_size=1, max_size=20))
def test_any_demand_gives_finite_forecasts_in_proportion(method, samples):
    fed = Fed(nodes=2, period=1800, method=method)
    fed.feed(np.array([samples, samples[::-1]]).T)
    for values in fed.ahead(20):
        assert (values >= 0).all()
        assert (values <= 1000 * np.nanmax([0, *samples])).all()


@both
def test_a_new_series_has_a_wide_margin_that_narrows(method):
    mean, std = Fed(nodes=2, method=method).feed([[1000, 1000]] + [[1000, np.nan]] * 40)
    assert (std[1:3, 0] > 0.15 * mean[1:3, 0]).all()
    assert std[20, 0] < 30
    assert mean[-1, 1] == pytest.approx(1000)


@both
def test_a_node_with_no_sample_is_allowed_for_but_not_for_ever(method):
    mean, std = Fed(nodes=2, method=method).feed([[1000, np.nan]] * 40)
    assert not mean[:, 1].any()
    assert std[1, 1] > 200
    assert std[-1, 1] == 0


@both
def test_traffic_after_a_long_run_of_zero_or_constant_samples(method):
    fed, idle = Fed(nodes=2, method=method, forgetting=0.6), np.array([[0.0], [500.0]])
    # In 1,500 samples, this much forgetting inflates a covariance as 0.99 does in 75,000.
    for t in range(1500):
        fed.forecaster.update(idle, 10.0 * t)
    fed.wall = 15_000.0
    mean, std = fed.feed(noisy(1000, 60, nodes=2))
    assert np.isfinite(mean + std).all()
    assert mean[-20:].mean(axis=0) == pytest.approx(1000, rel=0.1)
    assert (std[-1] > 15).all()


@both
def test_missing_samples_teach_nothing(method):
    fed = Fed(method=method)
    fed.feed(noisy(1000, 100))
    before = np.array(fed.ahead(5))
    fed.feed([np.nan] * 50)
    assert np.array(fed.ahead(5)) == pytest.approx(before)


@pytest.mark.parametrize("spread", [0, 0.03])
@pytest.mark.parametrize("settled", [15, 200])
def test_steps_are_followed_and_leave_no_lasting_margin(spread, settled):
    fed = Fed()
    fed.feed(noisy(1000, settled, spread=spread))
    for seed, level in enumerate((2400, 300), 1):
        mean, _ = fed.feed(noisy(level, 15, spread=spread, seed=seed))
        assert mean[3:] == pytest.approx(level, rel=0.25)
        mean, std = fed.ahead(3)
        assert level <= (mean + 2.33 * std).max() <= (1.05 + 15 * spread) * level


def test_one_spike_is_soon_forgotten():
    calm, spiked = Fed(), Fed()
    demand = noisy(1000, 330)
    calm.feed(demand)
    demand[300] = 50_000
    spiked.feed(demand)
    assert spiked.ahead(1)[0] == pytest.approx(calm.ahead(1)[0], rel=0.02)
    assert spiked.ahead(1)[1] == pytest.approx(calm.ahead(1)[1], rel=0.2)


def test_spikes_that_never_last_stop_being_chased():
    demand = noisy(1000, 400)
    demand[100::37] = 5000
    mean, _ = Fed().feed(demand)
    assert mean[101] > 4000
    assert mean[397] < 1300


def test_a_crowd_that_is_still_growing_is_mostly_allowed_for():
    demand = noisy(1000, 108, nodes=50, spread=0.03)
    demand[100:] *= 1.3 ** np.arange(1, 9)[:, None]
    mean, std = Fed(nodes=50).feed(demand)
    assert ((mean + 2.33 * std) / demand)[101:].mean() > 0.9


def test_a_constant_series_keeps_a_margin_for_its_first_small_change():
    mean, std = Fed().feed([1000] * 200)
    assert 1005 < mean[-1] + 2.33 * std[-1] < 1020


def test_variance_follows_the_level():
    level = 1000 + 900 * np.sin(np.arange(1200) / 100)[:, None]
    demand = np.random.default_rng(0).poisson(level / 10, (1200, 30)) * 10
    mean, std = Fed(nodes=30).feed(demand)
    for stretch in (slice(740, 830), slice(1050, 1150)):
        assert rms((demand - mean)[stretch] / std[stretch]) == pytest.approx(1, abs=0.25)


def test_a_random_walk_is_followed_and_noise_is_not():
    walk = 3000 + np.cumsum(np.random.default_rng(1).normal(0, 20, 800))
    demand = np.column_stack([walk, noisy(1000, 800)])
    errors, last_value = demand - Fed(nodes=2).feed(demand)[0], np.diff(demand, axis=0)
    assert rms(errors[200:, 0]) < 1.05 * rms(last_value[200:, 0])
    assert rms(errors[200:, 1]) < 0.8 * rms(last_value[200:, 1])


@pytest.mark.parametrize(
    ("period", "cycle", "busy"),
    [(60, 60, slice(30, 31)), (1800, 48, slice(36, 40)), (7200, 84, slice(69, 70))],
    ids=["hour", "day", "week"],
)
def test_what_comes_round_is_foreseen(period, cycle, busy):
    pattern = np.ones((cycle, 1))
    pattern[busy] = 1.5
    demand = np.tile(pattern, (8, 1)) * noisy(1000, 8 * cycle, nodes=10)
    mean, _ = Fed(nodes=10, period=period).feed(demand)
    first, *_, last = mean[busy.start :: cycle].mean(axis=1)
    assert first < 1050
    assert last > 1150


@both
def test_state_follows_names(method):
    old = Fed(nodes=2, method=method)
    old.feed(noisy(np.array([100, 900]), 200, nodes=2))
    new = Fed(nodes=3, method=method).continued(old, ("a", "b"), ("b", "c", "a"))
    assert np.array(new.ahead(5))[..., [2, 0]] == pytest.approx(np.array(old.ahead(5)), rel=1e-4)
    same, more = Fed(nodes=2, method=method).continued(old, "ab", "ab"), noisy(500, 50, nodes=2)
    assert same.feed(more) == pytest.approx(old.feed(more), rel=0.01)


@both
@pytest.mark.parametrize("change", [{"period": 60}, {"order": 6}], ids=str)
def test_a_changed_setting_keeps_the_level(method, change):
    old = Fed(method=method)
    old.feed(noisy(1000, 200))
    mean, std = Fed(method=method, **change).continued(old).feed(noisy(1000, 30, seed=1))
    assert mean == pytest.approx(1000, rel=0.25)
    assert (std > 20).all()
    assert (std < 400).all()


@both
def test_a_snapshot_does_not_change_as_the_forecaster_moves_on(method):
    fed = Fed(period=1800, method=method)
    fed.feed(noisy(1000, 10))
    snapshot = fed.forecaster.snapshot()
    before = {key: entry.values.copy() for key, entry in snapshot.items()}
    fed.feed(noisy(3000, 10))
    np.testing.assert_equal({key: entry.values for key, entry in snapshot.items()}, before)


def test_state_is_compact():
    snapshot = make_forecaster(Forecasting(), 100, 100, 10).snapshot()
    assert sum(entry.values.nbytes for entry in snapshot.values()) < 330 * 100 * 100
