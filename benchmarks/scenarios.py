"""`simulate` on recorded scenarios, judged by an outside scorer from its decisions alone.

FOLDER holds score.py, and a folder with config.yaml and trace.csv.gz for each scenario.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

SHARED_FIGURES = ("overload_rate", "unserved_fraction", "utilization", "mean_distance", "cost")


def python(*arguments):
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def measure(scenario, policy, epsilon):
    with TemporaryDirectory() as scratch:
        decisions, began = Path(scratch, "decisions.jsonl"), time.monotonic()
        [own] = python(
            *("-m", "controller", "simulate", "--json", "--decisions", decisions),
            *("--config", scenario / "config.yaml", "--trace", scenario / "trace.csv.gz"),
            *("--policy", policy, "--sweep", f"epsilon={epsilon}"),
        )
        seconds = time.monotonic() - began
        scored = python(scenario.parent / "score.py", scenario, decisions)
    # The scorer prints five decimals.
    agrees = all(abs(own[name] - scored[name]) <= 1e-5 for name in SHARED_FIGURES)
    return scored, agrees, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--epsilon", nargs="+", type=float, default=[0.01])
    parser.add_argument("--policy", default="default")
    parser.add_argument("--only", nargs="+", metavar="SCENARIO")
    args = parser.parse_args()
    scenarios = sorted(path.parent for path in args.folder.glob("*/config.yaml"))

    print("| Scenario | Epsilon | Overload | Unserved | Cost | Against HPA | Agrees | Seconds |")
    print("|---|---:|---:|---:|---:|---:|---|---:|")
    for epsilon in args.epsilon:
        ratios = []
        for scenario in (s for s in scenarios if not args.only or s.name in args.only):
            scored, agrees, seconds = measure(scenario, args.policy, epsilon)
            ratios.append(scored["cost_vs_hpa"])
            print(
                f"| `{scenario.name}` | {epsilon} | {scored['overload_rate']:.4f} "
                f"| {scored['unserved_fraction']:.3%} | {scored['cost']:,.0f} | {ratios[-1]:.3f} "
                f"| {'yes' if agrees else 'NO'} | {seconds:.0f} |",
                flush=True,
            )
        print(f"| Geometric mean | {epsilon} | | | | {statistics.geometric_mean(ratios):.3f} | | |")


if __name__ == "__main__":
    main()
