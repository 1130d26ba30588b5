"""The time and state that the forecasters take, from a dozen series to a million."""

import argparse
import statistics
import time

import numpy as np

from controller.config.schema import Forecasting
from controller.control.forecast import make_forecaster

CONTENTS, PERIOD, HORIZON, SAMPLES = 200, 10.0, 9, 7


def measure(method, series):
    """Median CPU seconds for a sample and for a placement's horizon, and bytes of a series."""
    contents = min(series, CONTENTS)
    shape, random = (series // contents, contents), np.random.default_rng(0)
    forecaster = make_forecaster(Forecasting(method=method), *shape, PERIOD)
    level, samples, horizons = random.lognormal(4, 1.5, shape), [], []
    for sample in range(SAMPLES):
        rates = random.poisson(level * PERIOD) / PERIOD
        rates[random.random(shape) < 0.01] = np.nan
        began = time.process_time()
        forecaster.update(rates, sample * PERIOD)
        forecaster.forecast(1)
        samples.append(time.process_time() - began)
    for _ in range(3):
        began = time.process_time()
        forecaster.forecast(HORIZON)
        horizons.append(time.process_time() - began)
    state = sum(entry.values.nbytes for entry in forecaster.snapshot().values())
    return statistics.median(samples[1:]), statistics.median(horizons), state / series


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", nargs="+", type=int, default=[12, 10_000, 1_000_000])
    print(f"| Series | Method | Sample, ms | {HORIZON} steps, ms | Bytes a series |")
    print("|---:|---|---:|---:|---:|")
    for series in parser.parse_args().series:
        for method in ("default", "paper"):
            sample, horizon, state = measure(method, series)
            print(
                f"| {series:,} | `{method}` | {1e3 * sample:,.1f} "
                f"| {1e3 * horizon:,.1f} | {state:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
