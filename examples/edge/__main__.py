"""Run the scenario: the story goes to stderr, and the results to stdout as Markdown."""

import asyncio
import logging
import signal
import sys

from controller.errors import OperationError
from examples.edge.scenario import Outcome, Pace, Scenario, share_error
from examples.edge.stack import Stack, check_programs

PACE = Pace(sample_period=1.0, hold=20.0)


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
    print("| Phase | Requests | Failed | Replicas at its end | Worst share error (points) |")
    print("|---|--:|--:|--:|--:|")
    errors = []
    for name, phase in outcome.phases.items():
        # The rise is over within a few samples, too few requests to have a share.
        errors += [] if name == "rise" else [share_error(phase.requests)]
        error = "–" if name == "rise" else f"{errors[-1]:.2f}"
        print(f"| {name} | {len(phase.requests):,} | {phase.failed} | {phase.replicas} | {error} |")
    samples = outcome.left_after / PACE.sample_period
    print(f"\nTraffic left the killed site {1000 * outcome.left_after:.0f} ms after its last will.")
    print(f"Errors that the sites' balancers hid by retrying: {len(outcome.balancer_errors)}.")
    for kind, size in outcome.agent_mib.items():
        print(f"Resident memory of one {kind} agent: {size:.0f} MiB.")
    failed = sum(phase.failed for name, phase in outcome.phases.items() if name != "site killed")
    return not failed and not outcome.balancer_errors and max(errors) <= 2 and samples <= 2


if __name__ == "__main__":
    sys.exit(main())
