"""The time and state that the forecasters take, from ten thousand series to a million."""

import argparse
import statistics
import time

import numpy as np

from controller.config.schema import Forecasting
from controller.control.forecast import make_forecaster

CONTENTS, PERIOD, HORIZON, SAMPLES = 200, 10.0, 9, 7


def measure(method, series):
    """Median seconds for a sample and for a placement's horizon, and bytes saved for a series."""
    shape, random = (series // CONTENTS, CONTENTS), np.random.default_rng(0)
    forecaster = make_forecaster(Forecasting(method=method), *shape, PERIOD)
    level, samples, horizons = random.lognormal(4, 1.5, shape), [], []
    for sample in range(SAMPLES):
        rates = random.poisson(level * PERIOD) / PERIOD
        rates[random.random(shape) < 0.01] = np.nan
        began = time.perf_counter()
        forecaster.update(rates, sample * PERIOD)
        forecaster.forecast(1)
        samples.append(time.perf_counter() - began)
    for _ in range(3):
        began = time.perf_counter()
        forecaster.forecast(HORIZON)
        horizons.append(time.perf_counter() - began)
    state = sum(entry.values.nbytes for entry in forecaster.snapshot().values())
    return statistics.median(samples[1:]), statistics.median(horizons), state / series


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", nargs="+", type=int, default=[10_000, 100_000, 1_000_000])
    print(f"| Series | Method | Sample, s | µs a series | {HORIZON} steps, s | Bytes a series |")
    print("|---:|---|---:|---:|---:|---:|")
    for series in parser.parse_args().series:
        for method in ("default", "paper"):
            sample, horizon, state = measure(method, series)
            print(
                f"| {series:,} | `{method}` | {sample:.3f} | {1e6 * sample / series:.2f} "
                f"| {horizon:.3f} | {state:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
