"""`cdn-controller solve`: one placement problem in, one plan out."""

import argparse
import json
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from controller.base import logs
from controller.cli._types import seconds, share

if TYPE_CHECKING:
    from controller.control.placement.problem import Plan, Problem


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", type=Path, metavar="PROBLEM.json")
    parser.add_argument(
        "--method",
        choices=("default", "paper", "greedy", "exact"),
        default="default",
        help="default: near-optimal, with a bound; paper: the iterated MIP of Lo Presti et al.; "
        "greedy: one pass; exact: proven optimal, for small networks",
    )
    parser.add_argument(
        "--time-limit",
        type=seconds,
        metavar="SECONDS",
        help="default: 10, or 60 for paper and exact; none with --work-limit",
    )
    parser.add_argument(
        "--work-limit",
        type=_count,
        metavar="N",
        help="stop after about N placements tried for each content; the plan then repeats exactly",
    )
    parser.add_argument(
        "--gap",
        type=share,
        metavar="SHARE",
        help="stop once proven this near the optimum (default: 0.002; exact ignores it)",
    )
    parser.add_argument("--workers", type=_count, metavar="N", help="default: one for each core")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="solve on this Dask cluster")


def main(args: argparse.Namespace) -> int:
    from controller.solvers.options import Options
    from controller.solvers.problem_json import plan_to_json, read_problem
    from controller.solvers.process.parent import SolverProcess

    logs.configure()
    time_limit = args.time_limit
    if time_limit is None and args.work_limit is None:
        time_limit = 60.0 if args.method in ("paper", "exact") else 10.0
    options = Options(
        method=args.method,
        time_limit=time_limit,
        work_limit=args.work_limit,
        gap=Options.gap if args.gap is None else args.gap,
        workers=args.workers,
        scheduler=args.scheduler,
    )
    # The child starts up while the file is read.
    with SolverProcess() as solver:
        problem = read_problem(args.problem)
        started = time.monotonic()
        solution = solver.solve(problem, options)
        elapsed = time.monotonic() - started

    plan = solution.plan
    report = {"gap": plan.gap, "method": solution.method, "outcome": solution.outcome}
    print(json.dumps(plan_to_json(problem, plan) | report))
    bound = "" if plan.gap is None else f", bound {plan.lower_bound:.6g}, gap {plan.gap:.2%}"
    print(f"cost {plan.cost:.6g}{bound}, {solution.outcome}, {elapsed:.2f} s", file=sys.stderr)
    overflow = (1 - plan.shares.placed) * problem.demand
    if overflow.sum() > 1e-6 * problem.demand.sum():
        print(f"{overflow.sum():.6g} requests/s fit nowhere and go to origin", file=sys.stderr)
    if problem.survives.any():
        _report_shortfall(problem, plan)
    return 0


def _report_shortfall(problem: "Problem", plan: "Plan") -> None:
    from controller.control.placement.survival import shortfall

    if short := shortfall(problem, plan.replicas):
        names = problem.names
        lost = f"losing {names.sites[short.site]} would leave {short.rate:.6g} requests/s"
        whose = f"{names.contents[short.content]} at {names.nodes[short.node]}"
        print(f"{lost} without capacity, most of it for {whose}", file=sys.stderr)


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)
