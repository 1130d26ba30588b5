"""The time and memory that one sample takes in the loop, without the solve.

A sample is: learn from the rates, route, check the split, answer the agents' confirmations, and
make the view. With --release FOLDER, a checkout of the first release is measured as well.
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import time

import numpy as np

START = 1_767_225_600.0


def generated(nodes, sites, contents, reach):
    """Settings, the usual rates, and replicas that carry 1.2 times them at the nearest sites."""
    random = np.random.default_rng(1)
    offsets = random.uniform(0, 100, (nodes, 1, 2)) - random.uniform(0, 100, (sites, 2))
    distance = 1 + np.linalg.norm(offsets, axis=2).round(1)
    nearest = np.argsort(distance, axis=1)[:, :reach]
    rates = random.lognormal(0, 0.6, (nodes, 1)) * np.arange(1, contents + 1) ** -0.9
    rates *= 150 * sites * contents / rates.sum()
    load = np.zeros((sites, contents))
    np.add.at(load, nearest[:, 0], rates)
    replicas = np.ceil(1.2 * load / 100).astype(np.int64)
    settings = {
        "contents": {f"c{c}": {"replica_capacity": 100} for c in range(contents)},
        "sites": {
            f"s{j}": {"max_replicas": 2 * int(n)} for j, n in enumerate(replicas.sum(axis=1))
        },
        "access_nodes": {
            f"n{i}": {"distances": {f"s{j}": float(distance[i, j]) for j in near}}
            for i, near in enumerate(nearest)
        },
    }
    return settings, rates, replicas


def measure(args):
    from controller.config import Config

    try:
        from controller.control.driver import drive
        from controller.control.loop import Loop
        from controller.control.rollout import Observed
    except ImportError:  # The first release.
        from controller.loop import Loop
        from controller.rollout import Fleet as Observed

        def drive(loop, observed, now, publish, solve):
            while commands := loop.step(observed, now):
                publish(commands)

    settings, usual, replicas = generated(args.nodes, args.sites, args.contents, args.reach)
    loop, random = Loop(Config.model_validate(settings)), np.random.default_rng(2)
    observed = Observed.unheard(loop.names)
    observed.heard[:], observed.ready[:], observed.site_epoch[:] = True, replicas, 1

    def confirm(commands):
        observed.site_epoch[commands.sites] = commands.epoch
        observed.node_epoch[commands.nodes] = commands.epoch

    phase, seconds = random.uniform(0, 2 * np.pi, (args.nodes, 1)), []
    for sample in range(args.samples):
        now = START + 10 * sample
        rates = random.poisson(10 * usual * (1 + np.sin(sample / 10 + phase) / 3)) / 10
        began = time.perf_counter()
        loop.sample(rates, now)
        drive(loop, observed, now, publish=confirm, solve=None)
        loop.take_reasons()
        loop.view(now)
        seconds.append(time.perf_counter() - began)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    median = statistics.median(seconds)
    print(f"| {args.label} | {median:.2f} | {max(seconds):.2f} | {megabytes:,.0f} |")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {
        "nodes": 5000,
        "sites": 60,
        "contents": 200,
        "reach": 8,
        "samples": 20,
    }.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--release", metavar="FOLDER")
    parser.add_argument("--label", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.label:
        return measure(args)
    print("| Code | Median, s | Worst, s | Memory, MB |\n|---|---:|---:|---:|", flush=True)
    for label, folder in {"This": None, "First release": args.release}.items():
        if folder or label == "This":
            env = os.environ | ({"PYTHONPATH": folder} if folder else {})
            subprocess.run([sys.executable, *sys.argv, "--label", label], env=env, check=True)


if __name__ == "__main__":
    main()
