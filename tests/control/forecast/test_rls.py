import numpy as np
import pytest

from controller.config.schema import Forecasting
from controller.control.forecast import make_forecaster
from controller.control.forecast.rls import RlsBank

THETA = np.array([0.6, -0.3, 0.4])


def autoregression(random, samples, series, start=None):
    """AR(3) around 100, with innovations of deviation 5. Rows are samples."""
    x = np.full((samples + 3, series), 100.0)
    if start is not None:
        x[:3] = start
    for t in range(3, len(x)):
        x[t] = 30 + THETA @ x[t - 3 : t][::-1] + random.normal(0, 5, series)
    return x[3:]


@pytest.mark.parametrize("forgetting", [1.0, 0.99, 0.9])
def test_rls_agrees_with_batch_weighted_least_squares(forgetting):
    random, shape, prior = np.random.default_rng(0), (3, 2), np.array([0.5, 0, 0, -1])
    x, y = random.normal(size=(150, 4, *shape)), random.normal(size=(150, *shape))
    weight = random.uniform(0.5, 2, y.shape) * (random.random(y.shape) > 0.2)
    bank = RlsBank(shape, prior, forgetting, prior_variance=10, ceiling=1e9)
    for sample in zip(x, y, weight, strict=True):
        bank.update(*sample)

    for i, c in np.ndindex(shape):
        used = weight[:, i, c] > 0
        rows, n = x[used, :, i, c], used.sum()
        w = weight[used, i, c] * forgetting ** np.arange(n)[::-1]
        pull = forgetting**n / 10
        normal = rows.T * w @ rows + pull * np.eye(4)
        batch = np.linalg.solve(normal, rows.T * w @ y[used, i, c] + pull * prior)
        assert bank.weights[:, i, c] == pytest.approx(batch, abs=1e-9)
        assert bank.covariance[..., i, c] == pytest.approx(np.linalg.inv(normal), abs=1e-9)


def test_rls_recovers_known_coefficients_across_blocks():
    x = autoregression(np.random.default_rng(1), 600, 2100)[:, :, None]
    bank = RlsBank(x.shape[1:], [0] * 4, forgetting=1, prior_variance=1e4, ceiling=1e9)
    ones = np.ones(x.shape[1:])
    for t in range(3, len(x)):
        bank.update(np.array([ones, x[t - 1], x[t - 2], x[t - 3]]), x[t], ones)
    assert bank.weights[1:].mean(axis=(1, 2)) == pytest.approx(THETA, abs=0.01)
    assert abs(bank.weights[1:, :, 0] - THETA[:, None]).max() < 0.2


@pytest.mark.parametrize(("method", "forgetting"), [("paper", 1), ("default", 0.99)])
def test_forecast_mean_and_variance_match_simulation(method, forgetting):
    random = np.random.default_rng(2)
    past = autoregression(random, 800, 400)
    forecaster = make_forecaster(Forecasting(method=method, forgetting=forgetting), 400, 1, 10)
    for t, rates in enumerate(past):
        forecaster.update(rates[:, None], 10.0 * t)
    mean, std = (values[..., 0] for values in forecaster.forecast(8))
    errors = np.array([autoregression(random, 8, 400, past[-3:]) - mean for _ in range(30)])
    assert abs(errors.mean(axis=(0, 2))).max() < 0.4
    assert errors.std(axis=(0, 2)) == pytest.approx(std.mean(axis=1), rel=0.1)
    assert errors[:, 0].std() < 5.4


def test_covariance_stays_bounded_through_40000_samples_that_excite_nothing():
    bank = RlsBank((2, 1), [0, 0], forgetting=0.95, prior_variance=100, ceiling=1e6)
    zero_and_constant, ones = np.array([[[0.0], [1.0]]] * 2), np.ones((2, 1))
    for _ in range(40_000):
        bank.update(zero_and_constant, zero_and_constant[0], ones)
    assert abs(bank.covariance).max() <= 1e6 * (1 + 1e-9)
    for x in np.random.default_rng(3).normal(size=(50, 2, 2, 1)):
        bank.update(x, 2 * x[0] - x[1], ones)
    assert bank.weights[:, 0, 0] == pytest.approx([2, -1], abs=0.01)
    assert np.isfinite(bank.weights).all()
