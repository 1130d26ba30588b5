"""What the planners' benchmarks share."""

import time


def heading(*columns):
    print()
    row(*columns)
    print("|---" + "|---:" * (len(columns) - 1) + "|", flush=True)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def timed(solve, problem, **options):
    """The plan, and the seconds from the call to its return."""
    started = time.monotonic()
    plan = solve(problem, **options)
    return plan, time.monotonic() - started


def above(cost, reference):
    return f"{cost / reference - 1:.2%}" if reference else "–"
