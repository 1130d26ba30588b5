"""What each part of the forecaster and of the margin earns: it is switched off, and the rest run.

The real forecaster and margin size a few fixed hubs by the chance constraint, with warm-up and
scale-down delay. That leaves out the solver and routing, which take most of a simulation's time.
FOLDER holds a folder with config.yaml and trace.csv.gz for each recorded scenario.
"""

import argparse
import itertools
import math
from collections import deque
from contextlib import ExitStack
from pathlib import Path
from statistics import NormalDist
from unittest.mock import patch

import numpy as np

from controller.config import Config, Network
from controller.config.load import load_config
from controller.control.forecast import make_forecaster, tuning
from controller.control.forecast.autoregression import Autoregression
from controller.control.forecast.margin import Margin
from controller.formats.trace import Trace
from controller.simulation.workloads import made_up, paper_network, recorded

SETTLING, SURGE, NEVER = 100, 1.1, 1e6

PARTS = {
    "Fitted weights": {"PRIOR_VARIANCE": 0},
    "Day and week": {"SEASON_CLIP": 0},
    "Week": {"WEEK_SLOTS": 1},
    "Timetable": {"HOURLY_MAX_WEIGHT": 0},
    "Bursts": {"ORDINARY_STDS": NEVER},
    "Their persistence": {"PERSISTENCE_GAIN": 0},
    "Their growth": {"BURST_GROWTH": 0},
    "Steps": {"STEP_SAMPLES": NEVER},
    "Calm stretches": {"CALM_SAMPLES": NEVER},
    "Short variance": {"VARIANCE_MEMORIES": tuning.VARIANCE_MEMORIES[1:] * 2},
    "Long variance": {"VARIANCE_MEMORIES": tuning.VARIANCE_MEMORIES[:1] * 2},
    "Least deviation": {"MIN_RELATIVE_STD": 0},
    "Growth with the horizon": {"response": lambda _: itertools.chain([1], itertools.repeat(0))},
    "Doubt about new series": {"NEW_SERIES_STD": 0},
    "Common movement": {"CORRELATION_CLIP": 0},
    "Feedback": {"FEEDBACK_STEP": 0},
    "Its wide start": {"HEAVY_TAIL": 0},
    "Its fast start": {"EARLY_BOOST": 0},
    "Its weight on deep overloads": {"DEEP_OVERLOAD_WEIGHT": 1},
    "Its limit on streaks": {"MAX_STREAK": NEVER},
}
"""What to set, in `tuning` or in `Autoregression`, to switch each part off."""


def nearest_hub(distance):
    """[node, site]: all of each node to the nearest of the fewest sites that reach every node."""
    sites = range(distance.shape[1])
    for size in sites:
        hubs = min(
            map(list, itertools.combinations(sites, size + 1)),
            key=lambda hubs: distance[:, hubs].min(axis=1).sum(),
        )
        if np.isfinite(distance[:, hubs].min(axis=1)).all():
            return np.eye(len(sites))[np.array(hubs)[distance[:, hubs].argmin(axis=1)]]
    raise ValueError("a node reaches no site")


def run(config, trace):
    """The mean cost of a sample, and the rate of overload."""
    network, period, costs = Network.from_config(config), config.sample_period, config.costs
    nodes, sites, contents = network.names.shape
    route, z = nearest_hub(network.distance), NormalDist().inv_cdf(1 - config.epsilon)
    share = np.repeat(network.links.taken_from(route)[:, None], contents, axis=1)
    forecaster = make_forecaster(config.forecast, nodes, contents, period)
    margin, warmup = Margin(config.epsilon, sites, contents), round(config.rollout.warmup / period)
    held = deque([np.zeros((sites, contents))], warmup + 1)
    wanted = deque(maxlen=max(1, math.ceil(config.scale_down_delay / period)))
    mean, std = forecaster.forecast(1)
    travel = costs.distance * network.distance[route > 0]
    totals = np.zeros(3)

    for sample, rates in enumerate(trace.rates):
        load, capacity = route.T @ rates, np.min(held, axis=0) * network.capacity
        beyond = load - capacity * (1 + 1e-9)
        margin.note_errors(rates - mean[0], std[0], network.links, share)
        depth = beyond / np.maximum(np.sqrt(route.T @ std[0] ** 2), 1e-12)
        margin.note_overload((load > 0) & (capacity > 0), depth)
        forecaster.update(rates, trace.start + sample * period)

        mean, std = forecaster.forecast(warmup + config.samples_per_interval)
        std *= margin.factor
        need = (route.T @ mean + z * np.sqrt(route.T @ std**2)) / network.capacity
        due = sample % config.samples_per_interval == 0 or (need[0] > SURGE * held[-1]).any()
        wanted.append(np.ceil(need.max(axis=0)) * due)
        replicas = np.max(wanted, axis=0) if due else held[-1]
        if sample >= SETTLING:
            upkeep = costs.maintain * replicas + costs.add * np.maximum(replicas - held[-1], 0)
            totals += upkeep.sum() + (travel @ rates).sum(), (beyond > 0).sum(), (load > 0).sum()
        held.append(replicas)
    return totals[0] / (len(trace.rates) - SETTLING), totals[1] / totals[2]


def two_regions(**settings):
    return Config.model_validate(
        {
            "contents": {"video": {"replica_capacity": 100}},
            "sites": {site: {"max_replicas": 100} for site in "ab"},
            "access_nodes": {f"n{i}": {"distances": {"ab"[i % 2]: 10}} for i in range(8)},
            **settings,
        }
    )


def weekly():
    """Eight weeks with a peak each evening, and a larger one each Saturday afternoon."""
    config = two_regions(sample_period="30m", interval="30m", rollout={"warmup": "30m"})
    hour = np.arange(8 * 7 * 48)[:, None, None] / 2
    mean = 500 * (1 + 0.3 * (hour % 24 >= 20) + 0.6 * (hour % 168 // 4 == 15))
    noise = np.random.default_rng(0).normal(1, 0.05, (len(hour), 8, 1))
    return config, Trace(0.0, config.sample_period, mean * noise)


def workloads(folder):
    for path in sorted(folder.glob("*/config.yaml")):
        config = load_config(path)
        yield path.parent.name, (config, recorded(path.parent / "trace.csv.gz", config, None).trace)
    for name in "daily", "flash-crowd":
        config = two_regions(sample_period="60s", rollout={"warmup": "60s"})
        yield name, (config, made_up(name, config, None, seed=0).trace)
    config = paper_network(interval=5)
    yield "birth-death", (config, made_up("birth-death", config, 600, seed=0).trace)
    yield "weekly", weekly()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--parts", nargs="*", choices=PARTS, default=PARTS, metavar="PART")
    args = parser.parse_args()
    loads = dict(workloads(args.folder))
    whole = [run(*load) for load in loads.values()]
    print("| Switched off |", " | ".join(f"`{name}`" for name in loads), "|")
    print("|---|" + "---:|" * len(loads))
    print("| Nothing |", " | ".join(f"{cost:,.0f}, {100 * rate:.2f}" for cost, rate in whole), "|")
    for part in args.parts:
        with ExitStack() as stack:
            for name, value in PARTS[part].items():
                stack.enter_context(
                    patch.object(tuning if name.isupper() else Autoregression, name, value)
                )
            results = [run(*load) for load in loads.values()]
        cells = (
            f"{cost / usual - 1:+.1%}, {100 * rate:.2f}"
            for (cost, rate), (usual, _) in zip(results, whole, strict=True)
        )
        print(f"| {part} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
