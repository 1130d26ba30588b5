"""Cost, bound and time of each placement method, beside SCIP on the whole cone program.

    python benchmarks/placement.py PROBLEM.json:SECONDS ... [--check PROGRAM] [--warm PROBLEM.json]

SECONDS is the default method's time limit. The other methods get --peer-limit. Every solve runs in
the solver's child process, as in the daemon, and times leave out its start.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from controller.base.links import Links
from controller.control.placement.greedy import repaired
from controller.control.placement.verify import faults
from controller.control.routing import route
from controller.solvers.precompile import compile_all
from controller.solvers.problem_json import plan_to_json, read_problem
from controller.solvers.process.parent import SolverFailed, SolverProcess
from controller.solvers.solve import Options, Solution

METHODS = ("default", "greedy", "paper", "scip")
_NO_PLAN = "SCIP found no plan in time"
LARGEST_FOR_PEERS = 200_000
"""(node, site, content) in reach. Beyond this, the peers are not run."""


def scip(problem, options, warm, report):
    from pyscipopt import Model, quicksum

    began = time.monotonic()
    nodes, sites, contents = map(range, problem.names.shape)
    reach = np.isfinite(problem.distance)
    model = Model()
    model.hideOutput()
    count, share = {}, {}
    for j in sites:
        for c in contents:
            held = int(problem.replicas[j, c])
            count[j, c] = n = model.addVar(
                vtype="I",
                lb=int(problem.at_least[j, c]),
                ub=int(problem.at_most[j, c]),
                obj=float(problem.maintain_cost[j]),
            )
            added, removed = (model.addVar(obj=k) for k in (problem.add_cost, problem.remove_cost))
            model.addCons(n == held + added - removed)
            near = np.flatnonzero(reach[:, j]).tolist()
            for i in near:
                travel = problem.distance_cost * problem.demand[i, c] * problem.distance[i, j]
                share[i, j, c] = model.addVar(ub=1, obj=float(travel))
                model.addCons(share[i, j, c] <= n)
            for mean, std in zip(problem.mean[:, :, c], problem.std[:, :, c], strict=True):
                mu = (mean / problem.capacity[c]).tolist()
                variance = ((problem.z * std / problem.capacity[c]) ** 2).tolist()
                margin = model.addVar()
                model.addCons(quicksum(mu[i] * share[i, j, c] for i in near) + margin <= n)
                model.addCons(
                    quicksum(variance[i] * share[i, j, c] ** 2 for i in near) <= margin**2
                )
        model.addCons(quicksum(count[j, c] for c in contents) <= int(problem.max_replicas[j]))
    for i in nodes:
        for c in contents:
            model.addCons(quicksum(share[i, j, c] for j in sites if reach[i, j]) == 1)
    model.setParam("limits/time", max(0.97 * options.time_limit - (time.monotonic() - began), 0))
    model.optimize()
    if not model.getNSols():
        raise TimeoutError(_NO_PLAN)

    replicas, shares = np.zeros_like(problem.replicas), np.zeros(problem.names.shape)
    for place, variable in count.items():
        replicas[place] = round(model.getVal(variable))
    for place, variable in share.items():
        shares[place] = model.getVal(variable)
    plan = repaired(problem, replicas, shares)
    plan = replace(plan, lower_bound=min(max(model.getDualbound(), 0), plan.cost))
    return Solution(plan, "exact", "optimal" if model.getStatus() == "optimal" else "time_limit")


def started(function=None):
    """A solver process that has finished starting."""
    solver = SolverProcess(function).__enter__()
    time.sleep(2)
    return solver


def timed(solver, problem, options):
    began = time.monotonic()
    solution = solver.solve(problem, options)
    return solution, time.monotonic() - began


def verdict(path, problem, plan, checker):
    if found := faults(problem, plan):
        return found[0]
    if not checker:
        return "passes"
    with tempfile.NamedTemporaryFile("w", suffix=".json") as file:
        json.dump(plan_to_json(problem, plan), file)
        file.flush()
        run = subprocess.run([sys.executable, checker, path, file.name], capture_output=True)
    return "FAILS: " + run.stdout.decode().strip() if run.returncode else "passes"


def row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def compare(args):
    row("Problem", "Method", "Limit s", "Cost", "Bound", "Gap", "Time s", "Ended", "Check")
    print("|---|---|---:|---:|---:|---:|---:|---|---|")
    for entry in args.problems:
        path, _, seconds = entry.rpartition(":")
        problem = read_problem(path)
        size = np.isfinite(problem.distance).sum() * len(problem.names.contents)
        for method in args.methods:
            if method not in ("default", "greedy") and size > LARGEST_FOR_PEERS:
                continue
            limit = float(seconds) if method == "default" else args.peer_limit
            label = Path(path).stem, method, "" if method == "greedy" else f"{limit:g}"
            solver = started(scip if method == "scip" else None)
            try:
                solution, took = timed(solver, problem, Options(method, limit))
            except SolverFailed as failure:
                ended = "time_limit" if _NO_PLAN in str(failure) else failure.cause
                row(*label, "no plan", "", "", "", ended, "")
                continue
            finally:
                solver.close()
            plan = solution.plan
            proof = ("", "") if plan.gap is None else (f"{plan.lower_bound:.1f}", f"{plan.gap:.2%}")
            check = verdict(path, problem, plan, args.check)
            row(*label, f"{plan.cost:.1f}", *proof, f"{took:.2f}", solution.outcome, check)


def after_drift(path, limit):
    """Each demand moves by 3% (one standard deviation) after a first solve."""
    first = read_problem(path)
    drift = np.random.default_rng(0).lognormal(0, 0.03, first.demand.shape)
    moved = replace(
        first, demand=first.demand * drift, mean=first.mean * drift, std=first.std * drift
    )
    print()
    row(f"{Path(path).stem}", "Replicas held", "Limit s", "Cost", "Gap", "Time s")
    print("|---|---|---:|---:|---:|---:|")
    for held in ("as before", "the first plan's"):
        solver = started()
        solution, took = timed(solver, first, Options(time_limit=limit))
        plan = solution.plan
        runs = [("warm, after drift", Options(time_limit=limit / 5))]
        runs += [
            ("cold, after drift", Options(time_limit=s, cold=True)) for s in (limit / 5, limit)
        ]
        row("cold, before drift", "as before", f"{limit:g}", *_figures(plan, took))
        problem = moved if held == "as before" else replace(moved, replicas=plan.replicas)
        for name, options in runs:
            solution, took = timed(solver, problem, options)
            row(name, held, f"{options.time_limit:g}", *_figures(solution.plan, took))
        solver.close()

    links = Links.of(moved.distance)
    current = plan.shares.on_pairs(links.node, links.site)
    began = time.monotonic()
    route(
        links=links,
        capacity=plan.replicas * moved.capacity,
        mean=moved.mean[-1],
        std=moved.std[-1],
        z=moved.z,
        current=current,
        min_shift=0.02,
    )
    print(f"\nRouting after the drift: {time.monotonic() - began:.2f} s")


def _figures(plan, took):
    return f"{plan.cost:.1f}", "" if plan.gap is None else f"{plan.gap:.3%}", f"{took:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", metavar="PROBLEM.json:SECONDS")
    parser.add_argument("--methods", nargs="+", choices=(*METHODS, "exact"), default=METHODS)
    parser.add_argument("--peer-limit", type=float, default=60)
    parser.add_argument("--check", metavar="PROGRAM", help="also run: PROGRAM problem plan")
    parser.add_argument("--warm", metavar="PROBLEM.json", help="time warm solves and routing")
    args = parser.parse_args()
    compile_all()
    if args.problems:
        compare(args)
    if args.warm:
        after_drift(args.warm, 10)


if __name__ == "__main__":
    # The solver's process imports `scip` by name, which it cannot do from `__main__`.
    sys.path.insert(0, str(Path(__file__).parent))
    import placement

    placement.main()
