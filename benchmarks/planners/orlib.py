"""The default methods against the published optima of J. E. Beasley's OR-Library."""

import argparse
import csv
from pathlib import Path

import numpy as np
from tables import heading, row, timed

from controller.planning import ProvisionProblem, QosProblem, plan_provision, plan_qos


def warehouses(numbers):
    """A file gives the cost of serving all of a customer's demand, which we take as distance."""
    sites = [f"w{i}" for i in range(int(numbers[0]))]
    terms, table = np.split(numbers[2:], [2 * len(sites)])
    return ProvisionProblem.model_validate(
        {
            "sites": {
                name: {"capacity": capacity, "startup_cost": cost}
                for name, (capacity, cost) in zip(sites, terms.reshape(-1, 2), strict=True)
            },
            "objects": {"goods": {}},
            "customers": {
                f"c{j}": {
                    "demand": {"goods": line[0]},
                    "distances": dict(zip(sites, line[1:] / line[0], strict=True)),
                }
                for j, line in enumerate(table.reshape(-1, len(sites) + 1))
            },
            "distance_cost": 1,
        }
    )


def set_cover(numbers):
    """Sets become servers, and elements become access nodes with a link to each of their sets."""
    sets = int(numbers[1])
    nodes = {f"s{s + 1}": {"storage_cost": cost} for s, cost in enumerate(numbers[2 : 2 + sets])}
    links = [("origin", name, 1) for name in nodes]
    at = 2 + sets
    while at < len(numbers):
        members = numbers[at + 1 : at + 1 + int(numbers[at])]
        nodes[f"e{at}"] = {"access_only": True, "max_distance": 1}
        links += [(f"e{at}", f"s{member:.0f}", 1) for member in members]
        at += 1 + len(members)
    return QosProblem.model_validate(
        {"origin": "origin", "alpha": 1, "nodes": nodes | {"origin": {}}, "links": links}
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "folder", type=Path, help="NAME.txt files, and optima.csv: instance,optimum"
    )
    folder = parser.parse_args().folder
    heading("Instance", "Published", "Default", "Outcome", "Seconds")
    for entry in csv.DictReader((folder / "optima.csv").read_text().splitlines()):
        name = entry["instance"]
        numbers = np.array((folder / f"{name}.txt").read_text().split(), float)
        solve, read = (
            (plan_qos, set_cover) if name.startswith("scp") else (plan_provision, warehouses)
        )
        plan, seconds = timed(solve, read(numbers))
        row(name, entry["optimum"], f"{plan.cost:.3f}", plan.outcome, f"{seconds:.1f}")


if __name__ == "__main__":
    main()
