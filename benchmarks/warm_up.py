"""The time to warm the forecasts from a real Prometheus, and the next day's error beside cold."""

import argparse
import asyncio
import tempfile
import time
from pathlib import Path

import numpy as np

from controller.config import Config, Network
from controller.control.forecast import make_forecaster
from controller.daemon.sources import make_source
from controller.daemon.sources.warm_up import warm_up
from tests.support.prometheus import Prometheus, guide_settings, series

DAY, DAYS, SCRAPE, CONTENTS = 86_400, 14, 60, 20


def requests(node, start):
    """[scrape, content]: a daily and weekly cycle, and for half the contents an hourly peak."""
    random = np.random.default_rng(node)
    at = start + SCRAPE * np.arange((DAYS + 1) * DAY // SCRAPE)[:, None]
    angle = 2 * np.pi * (at / DAY + random.random())
    mean = random.lognormal(4, 1, CONTENTS) * (1 + 0.6 * np.sin(angle) + 0.2 * np.sin(2 * angle))
    mean *= np.where(at // DAY % 7 >= 5, 0.8, 1)
    mean[:, CONTENTS // 2 :] *= 1 + 0.5 * (at % 3600 < 300)
    return random.poisson(mean * SCRAPE)


def counters(nodes, start):
    past = DAYS * DAY // SCRAPE
    times = (start + SCRAPE * np.arange(1, past + 1)).tolist()
    for node in nodes:
        for content, counts in enumerate(requests(node, start)[:past].cumsum(axis=0).T):
            yield series(f"n{node}", f"c{content}"), zip(times, counts.tolist(), strict=True)


def first_day_error(forecaster, day, wall, period):
    """By kind of content: absolute error over the next two minutes, as a share of demand."""
    rates, steps = day.repeat(SCRAPE // period, axis=0), 120 // period
    error = total = 0
    for sample in range(len(rates) - steps):
        forecaster.update(rates[sample], wall + sample * period)
        if (sample + 1) * period % SCRAPE == 0:
            coming = rates[sample + 1 : sample + 1 + steps]
            error += abs(forecaster.forecast(steps).mean - coming).sum(axis=(0, 1))
            total += coming.sum(axis=(0, 1))
    return error.reshape(2, -1).sum(axis=1) / total.reshape(2, -1).sum(axis=1)


def measure(url, nodes, start, period):
    settings = guide_settings(url) | {
        "sample_period": f"{period}s",
        "contents": {f"c{c}": {"replica_capacity": 100} for c in range(CONTENTS)},
        "access_nodes": {f"n{n}": {"distances": {"ams": 5}} for n in range(nodes)},
    }
    config, wall = Config.model_validate(settings), start + DAYS * DAY
    names = Network.from_config(config).names
    began, cpu = time.perf_counter(), time.process_time()
    warmed = asyncio.run(warm_up(make_source(config.demand), config, names, wall))
    seconds, cpu = time.perf_counter() - began, time.process_time() - cpu

    day = np.stack([requests(n, start)[-DAY // SCRAPE :] for n in range(nodes)], axis=1) / SCRAPE
    cold = make_forecaster(config.forecast, nodes, CONTENTS, period)
    errors = [first_day_error(f, day, wall, period) for f in (cold, warmed.forecaster)]
    cells = " | ".join(f"{before:.2%} → {after:.2%}" for before, after in zip(*errors, strict=True))
    print(
        f"| {nodes * CONTENTS:,} | {period} s | {seconds:.1f} | {cpu:.1f} | {cells} |", flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument(
        "--periods", type=int, nargs="+", choices=(10, 20, 30, 60), default=[10, 60]
    )
    args = parser.parse_args()
    nodes, start = args.series // CONTENTS, int(time.time()) // DAY * DAY - (DAYS + 1) * DAY
    print("| Series | Sample | Seconds | Own CPU, s | Error, daily cycle | With an hourly peak |")
    print("|---:|---:|---:|---:|---:|---:|")
    with (
        tempfile.TemporaryDirectory() as folder,
        Prometheus(Path(folder)).backfill(counters(range(nodes), start)) as server,
    ):
        for period in args.periods:
            measure(server.url, nodes, start, period)


if __name__ == "__main__":
    main()
