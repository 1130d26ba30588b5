"""`cdn-controller simulate`: the daemon's loop and its rivals, over recorded or made-up demand."""

import argparse
import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, TextIO

from controller.base.atomic import replacing
from controller.cli._types import add_trace_values, positive_number, seconds
from controller.errors import InputError, OperationError, did_you_mean

if TYPE_CHECKING:
    from controller.config import Config
    from controller.simulation.runs import Run
    from controller.simulation.workloads import Workload

POLICIES = ("default", "paper", "hpa", "hubs", "static")
WORKLOADS = ("daily", "flash-crowd", "outage", "birth-death")

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", type=Path, metavar="FILE", help="the network (a workload has a built-in one)")
    demand = parser.add_mutually_exclusive_group(required=True)
    demand.add_argument("--trace", type=Path, metavar="FILE", help="recorded demand")
    demand.add_argument("--workload", choices=WORKLOADS, help="demand made up to fit the network")
    add_trace_values(parser)
    add("--duration", type=seconds, metavar="2d", help="simulate only this much time")
    add("--seed", type=_seed, default=0, metavar="N", help="of a workload (default: 0)")
    add(
        "--policy",
        type=_policies,
        action="extend",
        metavar="P[,P…]",
        help=f"any of {', '.join(POLICIES)}, side by side (default: default)",
    )
    add(
        "--sweep",
        action="append",
        default=[],
        metavar="KEY=V[,V…]",
        help="run once for each value of a setting, as in epsilon=0.05,0.01; may be repeated",
    )
    add("--hpa-target", type=_target, metavar="U", help="utilisation for hpa (default: 0.7)")
    add(
        "--report-delay",
        type=seconds,
        default=0.0,
        metavar="5s",
        help="how late the counters arrive, up to a sample period (default: 0)",
    )
    add("--json", action="store_true", help="print the figures as JSON")
    add("--decisions", type=Path, metavar="FILE", help="write each sample's replicas and split")
    add("--report", type=Path, metavar="FILE.html", help="write a page of charts")


def main(args: argparse.Namespace) -> int:
    from controller.base import logs
    from controller.simulation import console
    from controller.simulation.runs import play_all

    logs.configure("warning")
    runs = _runs(args)
    if args.decisions and len(runs) > 1:
        raise InputError(f"--decisions takes one run, and these options make {len(runs)}")
    files = [path for path in (args.config, args.trace, args.decisions, args.report) if path]
    if len(set(map(os.path.realpath, files))) < len(files):
        raise InputError("--config, --trace, --decisions and --report must be different files")
    _warn_of_limits(runs)

    # Both are opened first, so that a bad path is found before a long run and not after it.
    with _output(args.report) if args.report else nullcontext() as page:
        with (
            _output(args.decisions) if args.decisions else nullcontext() as decisions,
            console.progress(sum(run.samples for run in runs)) as advance,
        ):
            runs, results = play_all(runs, advance, decisions)
        if page:
            from controller.simulation.report import render

            page.write(render(args.workload or args.trace.name, runs, results))
    figures = [result.figures for result in results]
    if args.json:
        print(console.as_json(runs, figures, as_list=len(runs) > 1 or bool(args.sweep)))
    else:
        print(console.as_table(runs, figures))
    return 0


def _runs(args: argparse.Namespace) -> list["Run"]:
    from controller.simulation.rivals import HPA_TARGET, HpaSettings
    from controller.simulation.runs import Run
    from controller.simulation.sweep import seen_by_baselines, variants

    config, target = _config(args), args.hpa_target or HPA_TARGET
    configs = list(variants(config, args.sweep))
    if any(args.report_delay > variant.sample_period for _, variant in configs):
        raise InputError("--report-delay: expected at most one sample_period")
    # Made-up demand is fitted to the config as it was given, so that every variant faces the same.
    workloads = {
        period: _workload(args, config.model_copy(update={"sample_period": period}))
        for period in {variant.sample_period for _, variant in configs}
    }
    runs: dict[str, Run] = {}
    for policy in args.policy or ["default"]:
        for settings, variant in configs:
            shown = seen_by_baselines(settings) if policy in ("hpa", "static") else settings
            run = Run(
                policy,
                variant,
                workloads[variant.sample_period],
                shown,
                HpaSettings(target),
                args.report_delay,
            )
            runs.setdefault(run.label, run)
    return list(runs.values())


def _config(args: argparse.Namespace) -> "Config":
    from controller.config.load import load_config
    from controller.demo.scenario import built_in_day
    from controller.simulation.workloads import paper_network

    if args.config:
        return load_config(args.config)
    if args.trace:
        raise InputError("--trace needs the --config whose nodes and contents it names")
    return paper_network() if args.workload == "birth-death" else built_in_day().config


def _workload(args: argparse.Namespace, config: "Config") -> "Workload":
    from controller.simulation.console import what_was_read
    from controller.simulation.workloads import made_up, recorded

    if args.trace:
        workload = recorded(args.trace, config, args.duration, args.trace_values)
        print(what_was_read(workload.trace), file=sys.stderr)
        return workload
    if args.trace_values:
        raise InputError("--trace-values needs a --trace")
    return made_up(args.workload, config, args.duration, args.seed)


def _warn_of_limits(runs: list["Run"]) -> None:
    from controller.simulation.fleet import warmup_samples
    from controller.simulation.replay import SETTLING

    if (samples := min(run.samples for run in runs)) <= SETTLING:
        log.warning("only %d samples: the figures are of the second half, and say little", samples)
    for config in (run.config for run in runs):
        if config.rollout.warmup > (whole := warmup_samples(config) * config.sample_period) + 1e-6:
            log.warning("rollout.warmup is simulated as %gs, a whole number of samples", whole)
            break


@contextmanager
def _output(path: Path) -> Iterator[TextIO]:
    """A file that replaces `path` only once it is complete. A pipe or a link is written through."""
    direct = path.is_symlink() or (path.exists() and not path.is_file())
    try:
        with nullcontext(path) if direct else replacing(path) as draft:
            try:
                file = draft.open("w", encoding="utf-8")
            except OSError as error:
                raise InputError(f"{path}: cannot write: {error.strerror}") from None
            with file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise OperationError(f"{path}: cannot write: {error.strerror}") from None


def _policies(text: str) -> list[str]:
    names = [name.strip() for name in text.split(",")]
    for name in names:
        if name not in POLICIES:
            raise argparse.ArgumentTypeError(
                f"unknown policy {name!r}{did_you_mean(name, POLICIES)} "
                f"(allowed: {', '.join(POLICIES)})"
            )
    return names


def _seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of zero or more")
    return int(text)


def _target(text: str) -> float:
    if (target := positive_number(text)) > 1:
        raise argparse.ArgumentTypeError(f"{text!r} is above 1; write 70% as 0.7")
    return target
