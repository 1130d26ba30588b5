"""Cost and gap against time: this checkout's default method beside that of an earlier commit.

    python benchmarks/placement_release.py PROBLEM.json:SECONDS,... [--lose-site PROBLEM.json]

Each row is one `cdn-controller solve`. Its time is the solve's, and its memory is the peak of all
its processes together, from reading the problem to writing the plan. Linux only.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
NEW_KEYS = ("survive", "max_bandwidth")
"""The earlier commit would ignore them, so it is not given such a problem."""
FIRST_LIMIT, WARM_LIMIT = 10, 2


def python(folder, *arguments, **streams):
    """With the package in `folder`."""
    environment = os.environ | {"PYTHONPATH": str(folder)}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, cwd=folder, env=environment, text=True, **streams)


def megabytes(pid):
    """Of a process and all below it, with shared pages counted once."""
    total = 0.0
    with suppress(OSError, TypeError):
        total += int(re.search(r"Pss:\s+(\d+)", Path(f"/proc/{pid}/smaps_rollup").read_text())[1])
        for children in Path(f"/proc/{pid}/task").glob("*/children"):
            total += 1024 * sum(map(megabytes, children.read_text().split()))
    return total / 1024


def solve(folder, path, limit, plan_path):
    with plan_path.open("w") as plan_file:
        words = "-m", "controller", "solve", path, "--time-limit", limit, "--gap", 0.002
        process, peak = python(folder, *words, stdout=plan_file, stderr=subprocess.PIPE), 0.0
        while process.poll() is None:
            peak = max(peak, megabytes(process.pid))
            time.sleep(0.25)
    log = process.stderr.read()
    if process.returncode:
        return "no plan", "", "", "", log.strip().splitlines()[-1], ""
    with plan_path.open("rb") as plan_file:
        plan_file.seek(max(plan_path.stat().st_size - 400, 0))
        ending = plan_file.read().decode(errors="ignore")
    plan = json.loads("{" + ending[ending.rindex('"cost"') :])
    took = float(re.search(r"([\d.]+) s$", log, re.MULTILINE)[1])
    return *figures(plan["cost"], plan["lower_bound"], took, plan["outcome"]), f"{peak:.0f}"


def figures(cost, bound, took, outcome):
    proof = ("", "") if bound is None else (f"{bound:.1f}", f"{1 - bound / cost:.2%}")
    return f"{cost:.1f}", *proof, f"{took:.2f}", outcome


def after_losing_a_site(path):
    """Runs under either commit. A first plan is in force when its largest site goes."""
    try:
        from controller.solvers.problem_json import read_problem
        from controller.solvers.process.parent import SolverProcess
        from controller.solvers.solve import Options
    except ImportError:  # The first release.
        from controller.placement.files import read_problem
        from controller.placement.solve import Options
        from controller.solving.process import SolverProcess

    problem = read_problem(path)
    with SolverProcess() as solver:
        held = solver.solve(problem, Options(time_limit=FIRST_LIMIT)).plan.replicas.copy()
        at_most, lost = problem.at_most.copy(), held.sum(axis=1).argmax()
        held[lost] = at_most[lost] = 0
        problem = replace(problem, replicas=held, at_most=at_most)
        began = time.monotonic()
        found = solver.solve(problem, Options(time_limit=WARM_LIMIT))
        took = time.monotonic() - began
    print(json.dumps(figures(found.plan.cost, found.plan.lower_bound, took, found.outcome)))


def check(checker, path, plan_path):
    run = subprocess.run([sys.executable, checker, path, plan_path], capture_output=True, text=True)
    return "FAILS: " + run.stdout.strip() if run.returncode else "passes"


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def compare(args, scratch):
    earlier, plan_path = scratch / "earlier", scratch / "plan.json"
    earlier.mkdir()
    archive = subprocess.check_output(["git", "archive", args.commit, "controller"], cwd=CHECKOUT)
    subprocess.run(["tar", "x"], input=archive, cwd=earlier, check=True)
    python(CHECKOUT, "-m", "controller.solvers.precompile").wait()
    versions = {args.commit: earlier, "now": CHECKOUT}

    row("Problem", "Limit s", "Code", "Cost", "Bound", "Gap", "Time s", "Ended", "MB", "Check")
    print("|---|---:|---|---:|---:|---:|---:|---|---:|---|")
    for entry in args.problems:
        name, _, limits = entry.rpartition(":")
        path = Path(name).resolve()
        text = path.read_text()
        is_new = any(f'"{key}"' in text for key in NEW_KEYS)
        # Checking survival takes a linear program for each site, which is too slow beyond this.
        checks = args.check and not ('"survive"' in text and len(text) > 1e6)
        for limit in limits.split(","):
            for version, folder in list(versions.items())[is_new:]:
                cells = solve(folder, path, limit, plan_path)
                checked = checks and folder == CHECKOUT and cells[0] != "no plan"
                verdict = check(args.check, path, plan_path) if checked else ""
                row(path.stem, limit, version, *cells, verdict)
    for version, folder in versions.items() if args.lose_site else ():
        words = __file__, "--only-lose-site", args.lose_site.resolve()
        cells = json.loads(python(folder, *words, stdout=subprocess.PIPE).communicate()[0])
        row(f"{args.lose_site.stem}, warm, a site lost", WARM_LIMIT, version, *cells, "", "")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM.json:SECONDS,...")
    parser.add_argument("--commit", default="28e321d")
    parser.add_argument("--check", metavar="PROGRAM", help="also run: PROGRAM problem plan")
    parser.add_argument("--lose-site", type=Path, metavar="PROBLEM.json")
    parser.add_argument("--only-lose-site", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.only_lose_site:
        return after_losing_a_site(args.only_lose_site)
    with tempfile.TemporaryDirectory() as scratch:
        compare(args, Path(scratch))


if __name__ == "__main__":
    main()
