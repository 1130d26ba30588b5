"""Run the scenario: the story goes to stderr, and the results to stdout as Markdown."""

import argparse
import asyncio
import logging
import signal
import sys

from controller.errors import OperationError
from examples.edge.cold_site import Trial, origin_peaks
from examples.edge.measures import origin_share
from examples.edge.scenario import Outcome, Pace, Scenario
from examples.edge.stack import BARE, GUIDED, Stack, check_programs

PACE = Pace(sample_period=1.0, hold=10.0)
TRIAL = Trial(sample_period=1.0, ramp=30.0, objects=200)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m examples.edge")
    choice = parser.add_mutually_exclusive_group().add_argument
    choice("--survive", type=int, choices=(0, 1), default=1, help="0 ends after the first fault")
    choice("--ramp", action="store_true", help="open a cold site, without a ramp and with one")
    args = parser.parse_args()
    logging.getLogger("controller").setLevel(logging.ERROR)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        check_programs()
        broken = _cold_site() if args.ramp else _faults(args.survive)
    except OperationError as error:
        broken = [str(error)]
    except KeyboardInterrupt:
        return 130
    for line in broken:
        _say(f"demo-edge: {line}")
    return 1 if broken else 0


def _faults(survive: int) -> list[str]:
    with Stack(PACE.sample_period, PACE.solver, survive=survive) as stack:
        _say(f"Status page: http://127.0.0.1:{stack.ports['controller']}/")
        _say(f"Configs and logs, until the end: {stack.folder}")
        _say("Each site shows its ready replicas and its share of the requests.\n")
        outcome = asyncio.run(Scenario(stack, PACE, _say).run(survive=bool(survive)))
    _say("")
    _report(outcome)
    return outcome.broken_promises()


def _cold_site() -> list[str]:
    with TRIAL.stack() as stack:
        sudden, ramped = asyncio.run(origin_peaks(stack, TRIAL, _say))
    print("| `rollout.ramp` | At the origin in the worst second (%) |\n|---|--:|")
    print(f"| 0 s | {sudden:.0f} |\n| {TRIAL.ramp:g} s | {ramped:.0f} |")
    return [] if ramped <= sudden / 2 else ["the ramp did not halve the peak at the origin"]


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _report(outcome: Outcome) -> None:
    print(
        f"| Phase | Requests | Failed at {GUIDED} | Failed at {BARE} | Last failure (s) "
        "| At the origin (%) | Overloaded | Replicas at its end "
        "| Share error (points) | Load error (%) |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|")
    for name, phase in outcome.phases.items():
        last, share, load = (
            "–" if figure is None else f"{figure:.2f}"
            for figure in (phase.failed_for, phase.share_error, phase.load_error)
        )
        print(
            f"| {name} | {len(phase.requests):,} | {phase.failed(GUIDED)} | {phase.failed(BARE)} "
            f"| {last} | {origin_share(phase.requests):.2f} | {phase.overloaded} "
            f"| {phase.replicas} | {share} | {load} |"
        )
    print(f"\nErrors that the sites' balancers hid by retrying: {len(outcome.balancer_errors)}.")
    for kind, size in outcome.agent_mib.items():
        print(f"Resident memory of one {kind} agent: {size:.0f} MiB.")


if __name__ == "__main__":
    sys.exit(main())
