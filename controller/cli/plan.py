"""`plan`: the offline planners."""

import argparse
import json
import math
import os
import sys
import time
from pathlib import Path

from controller import planning
from controller.base import logs
from controller.base.atomic import replacing
from controller.cli._types import positive_number, seconds, share
from controller.errors import InputError, OperationError

_PLANNERS = {
    "provision": (
        "which sites to lease, and what to store at each",
        "exact, lagrangian, greedy, greedy-interchange, cluster",
    ),
    "qos": (
        "where distance limits need a copy",
        "exact, lp, L-greedy-insert, L-greedy-delete, L-better-greedy (L is 0, 1, …); "
        "for a blind service also storage-dp, combined-dp, update-rule",
    ),
    "adaptive": ("which renditions to store where", "exact, plain-ranking, greedy-ranking"),
}
_WIDTH_IN_A_PIPE = 160
_START_AND_EXIT = 0.5
"""Seconds that Python needs before and after `main`."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    planners = parser.add_subparsers(dest="planner", metavar="PLANNER", required=True)
    for name, (summary, methods) in _PLANNERS.items():
        planner = planners.add_parser(name, help=summary, description=summary.capitalize() + ".")
        add = planner.add_argument
        add("file", type=Path, metavar="FILE", help="the problem, in YAML or JSON")
        add("--method", default="default", metavar="M", help=f"default, {methods}")
        add("--time-limit", type=seconds, default=60.0, metavar="SECONDS", help="default: 60")
        add("--gap", type=share, default=0.0, metavar="SHARE", help="stop once proven this near")
        add("--json", action="store_true", help="print the whole plan as JSON")

        add = planner.add_argument_group("what FILE leaves out").add_argument
        add("--config", type=Path, metavar="FILE", help="take the network from a daemon's config")
        add("--topology", type=Path, metavar="FILE", help="or from a GraphML or GML map")
        add("--trace", type=Path, metavar="FILE", help="take demand from a trace, as its mean")
        add("--trace-values", choices=("counts", "rates", "totals"), help="what its numbers are")
        add("--peak", action="store_true", help="use the trace's busiest sample instead")

        add = planner.add_argument_group("the plan as a config").add_argument
        add("--write-config", type=Path, metavar="FILE", help="write a config for the daemon")
        add("--pin", action="store_true", help="pin the replicas, so that the daemon adds none")
        add(
            "--replica-capacity",
            type=positive_number,
            default=100.0,
            metavar="RATE",
            help="for contents that --config does not have (default: 100 requests a second)",
        )


def main(args: argparse.Namespace) -> int:
    started = time.monotonic()
    logs.configure("warning", "text")
    _check_target(args)
    if args.trace_values and not args.trace:
        raise InputError("--trace-values needs a --trace")
    sources = None
    if args.config or args.topology or args.trace or args.peak:
        sources = planning.Sources.read(
            config=args.config,
            topology=args.topology,
            trace=args.trace,
            peak=args.peak,
            trace_values=args.trace_values,
        )
    problem = getattr(planning, f"load_{args.planner}")(args.file, sources)
    solve = getattr(planning, f"plan_{args.planner}")
    # The limit is on the whole command. Printing a plan takes about as long as reading its input.
    reading = time.monotonic() - started
    printing = min(reading, 0.05 * args.time_limit)
    time_limit = max(args.time_limit - reading - printing - _START_AND_EXIT, 1e-3)
    with _Progress(started) as progress:
        plan = solve(
            problem, method=args.method, time_limit=time_limit, gap=args.gap, progress=progress.show
        )

    if args.json:
        print(json.dumps(vars(plan) | {"gap": plan.gap}))
    else:
        from rich.console import Console

        from controller.planning import report

        console = Console(width=None if sys.stdout.isatty() else _WIDTH_IN_A_PIPE)
        with console.capture() as page:
            for part in getattr(report, args.planner)(problem, plan):
                console.print(part)
        print(
            "\n".join(line.rstrip() for line in page.get().splitlines()).replace("\n\n\n", "\n\n")
        )
    if args.write_config:
        text = planning.as_config(
            problem, plan, sources, replica_capacity=args.replica_capacity, pin=args.pin
        )
        _write(args.write_config, text)
    return 0


def _check_target(args: argparse.Namespace) -> None:
    """A slip here should cost neither a long search nor an input."""
    if (target := args.write_config) is None:
        return
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise InputError(f"{target}: cannot write a file there")
    inputs = filter(None, (args.file, args.config, args.topology, args.trace))
    if target.resolve() in [path.resolve() for path in inputs]:
        raise InputError(f"{target}: this is one of the inputs; write the config to another file")


def _write(target: Path, text: str) -> None:
    """A daemon that reloads meanwhile sees the old file or the new one."""
    target = target.resolve()
    try:
        if target.exists() and not target.is_file():
            target.write_text(text, encoding="utf-8")
        else:
            with replacing(target) as draft:
                draft.write_text(text, encoding="utf-8")
    except OSError as error:
        raise OperationError(f"{target}: {error.strerror}") from None


class _Progress:
    """One line that is rewritten on a terminal, and a line every five seconds elsewhere."""

    def __init__(self, started: float) -> None:
        self._started = started
        self._live = sys.stderr.isatty()
        self._due = started

    def __enter__(self) -> "_Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)

    def show(self, cost: float, bound: float) -> None:
        now = time.monotonic()
        state = f"cost {cost:.6g}, bound {bound:.6g}" if cost < math.inf else "no plan yet"
        if 0 < bound <= cost < math.inf:
            state += f", gap {cost / bound - 1:.2%}"
        line = f"{now - self._started:3.0f} s: {state}"
        if self._live:
            print(f"\r\x1b[K{line}", end="", file=sys.stderr, flush=True)
        elif now >= self._due:
            print(line, file=sys.stderr, flush=True)
            self._due = now + 4.9
