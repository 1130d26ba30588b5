"""`simulate` on recorded scenarios, judged by an outside scorer from its decisions alone.

FOLDER holds rivals.py, and a folder with config.yaml and trace.csv.gz for each scenario.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

CHECKOUT = Path(__file__).resolve().parents[1]
SHARED_FIGURES = ("overload_rate", "unserved_fraction", "utilization", "mean_distance", "cost")


def python(folder, *arguments):
    """With the package in `folder`."""
    command, environment = [sys.executable, *map(str, arguments)], {"PYTHONPATH": str(folder)}
    done = subprocess.run(
        command, cwd=folder, env=os.environ | environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return done.stdout


def cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def measure(scenario, checkout, setting):
    with TemporaryDirectory() as scratch:
        decisions, began = Path(scratch, "decisions.jsonl"), cpu_seconds()
        printed = python(
            checkout,
            *("-m", "controller", "simulate", "--json", "--decisions", decisions),
            *("--config", scenario / "config.yaml", "--trace", scenario / "trace.csv.gz"),
            *(("--sweep", setting) if setting else ()),
        )
        seconds = cpu_seconds() - began
        scored = json.loads(python(checkout, scenario.parent / "rivals.py", scenario, decisions))
    own = json.loads(printed)[0] if setting else json.loads(printed)
    # The scorer prints five decimals.
    if any(abs(own[name] - scored[name]) > 1e-5 for name in SHARED_FIGURES):
        sys.exit(f"{scenario.name}: simulate says {own}, but the scorer says {scored}")
    return scored, seconds


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("settings", nargs="*", metavar="KEY=VALUE", help="one more run for each")
    parser.add_argument("--release", type=Path, metavar="CHECKOUT", help="run that code as well")
    parser.add_argument("--only", nargs="+", metavar="SCENARIO")
    args = parser.parse_args()
    scenarios = sorted(path.parent for path in args.folder.resolve().glob("*/config.yaml"))
    runs = {"First release": (args.release.resolve(), None)} if args.release else {}
    runs |= {"Default": (CHECKOUT, None)} | {f"`{s}`": (CHECKOUT, s) for s in args.settings}
    for kernels in ("solvers", "control.routing"):
        python(CHECKOUT, "-m", f"controller.{kernels}.precompile")

    print(
        "| Scenario | Run | Overload | Unserved | Distance | Site loss | Cost | Against `hubs` "
        "| CPU s |\n|---|---|---:|---:|---:|---:|---:|---:|---:|"
    )
    for scenario in (s for s in scenarios if not args.only or s.name in args.only):
        for label, run in runs.items():
            scored, seconds = measure(scenario, *run)
            print(
                f"| `{scenario.name}` | {label} | {scored['overload_rate']:.2%} "
                f"| {scored['unserved_fraction']:.2%} | {scored['mean_distance']:.1f} "
                f"| {scored['site_loss']:.1%} | {scored['cost']:,.0f} "
                f"| {scored['cost_vs_hubs']:.2f} | {seconds:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
