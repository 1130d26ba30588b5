"""QoS placement on Tang and Xu's Waxman networks, and on large trees."""

import argparse
import time
from itertools import product

import inputs
import numpy as np
from tables import heading, row, timed

from controller.planning import QosProblem, plan_qos
from controller.planning.qos import methods
from controller.planning.qos.instance import QosInstance
from controller.planning.search import Search

LIMITS = (100, 200, 400, 600, 800, 1000, 1400)
METHODS = ("0-better-greedy", "1-better-greedy", "default")


def search(instance, method):
    """In this process, since a child takes longer to start than these take to solve."""
    found, started = Search(time.monotonic() + 60), time.process_time()
    methods.solve(instance, method, found)
    return found, time.process_time() - started


def waxman(networks):
    """For each method, the worst over the mean limit of its mean cost over the LP bound."""
    heading("Limits", "Storage costs", *METHODS, "Proven optimal", "Slowest proof, CPU s")
    for uniform_limits, uniform_storage in product((False, True), repeat=2):
        worst, proven, slowest = np.zeros(len(METHODS)), [], 0
        for limit in LIMITS:
            ratios = []
            for seed in range(networks):
                data = inputs.waxman(
                    limit, seed, uniform_limits=uniform_limits, uniform_storage=uniform_storage
                )
                instance = QosInstance.of(QosProblem.model_validate(data))
                runs = [search(instance, method) for method in METHODS]
                bound, (default, seconds) = runs[0][0].bound, runs[-1]
                ratios.append([found.cost / bound if bound else 1 for found, _ in runs])
                proven.append(default.cost <= default.bound * (1 + 1e-6))
                slowest = max(slowest, seconds)
            worst = np.maximum(worst, np.mean(ratios, axis=0) - 1)
        row(
            "uniform" if uniform_limits else "constant",
            "uniform" if uniform_storage else "equal",
            *(f"{excess:.1%}" for excess in worst),
            f"{sum(proven)} of {len(proven)}",
            f"{slowest:.2f}",
        )


def trees():
    heading("Tree of 10,000 nodes", "Service", "Replicas", "Outcome", "Seconds")
    for (shape, reach_back), service in product(
        {"chain": 1, "deep": 20, "bushy": 10_000}.items(), ("blind", "aware")
    ):
        problem = QosProblem.model_validate(inputs.tree(10_000, reach_back, 300, service, seed=0))
        plan, seconds = timed(plan_qos, problem)
        row(shape, service, len(plan.replicas), plan.outcome, f"{seconds:.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=10, help="for each mean limit")
    if networks := parser.parse_args().networks:
        waxman(networks)
    trees()
