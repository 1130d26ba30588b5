"""Run the scenario: the story goes to stderr, and the results to stdout as Markdown."""

import asyncio
import logging
import signal
import sys

from controller.errors import OperationError
from examples.edge.scenario import Outcome, Pace, Scenario
from examples.edge.stack import BARE, GUIDED, Stack, check_programs

PACE = Pace(sample_period=1.0, hold=10.0)


def main() -> int:
    logging.getLogger("controller").setLevel(logging.ERROR)
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    try:
        check_programs()
        with Stack(PACE.sample_period, PACE.solver) as stack:
            _say(f"Status page: http://127.0.0.1:{stack.ports['controller']}/")
            _say(f"Configs and logs, until the end: {stack.folder}")
            _say("Each site shows its ready replicas and its share of the requests.\n")
            outcome = asyncio.run(Scenario(stack, PACE, _say).run())
    except OperationError as error:
        _say(f"demo-edge: {error}")
        return 1
    except KeyboardInterrupt:
        return 130
    _say("")
    return 0 if _report(outcome) else 1


def _say(text: str) -> None:
    print(text, file=sys.stderr)


def _report(outcome: Outcome) -> bool:
    print(
        f"| Phase | Requests | Failed at {GUIDED} | Failed at {BARE} | Last failure (s) "
        "| Replicas at its end | Share error (points) | Load error (%) |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    for name, phase in outcome.phases.items():
        last, share, load = (
            "–" if figure is None else f"{figure:.2f}"
            for figure in (phase.failed_for, phase.share_error, phase.load_error)
        )
        print(
            f"| {name} | {len(phase.requests):,} | {phase.failed(GUIDED)} | {phase.failed(BARE)} "
            f"| {last} | {phase.replicas} | {share} | {load} |"
        )
    print(f"\nErrors that the sites' balancers hid by retrying: {len(outcome.balancer_errors)}.")
    for kind, size in outcome.agent_mib.items():
        print(f"Resident memory of one {kind} agent: {size:.0f} MiB.")
    for promise in outcome.broken_promises():
        _say(f"demo-edge: {promise}")
    return not outcome.broken_promises()


if __name__ == "__main__":
    sys.exit(main())
