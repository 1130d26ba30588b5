"""Search simulated schedules of faults for a breach of safety or liveness.

python -m benchmarks.faults.search [--schedules 10000] [--seed 0] [--reverts] [--log]
"""

import argparse
import contextlib
import itertools
import statistics
import sys
import time
from collections.abc import Iterator

from tests.system.reverts import REVERTS, reverted
from tests.system.search import SCHEDULES_PER_SEED, search

_MOST_BREACHES = 20
"""Each takes a while to shrink, and so many mostly have a common cause."""


def breaches(first_seed: int, schedules: int, played: dict) -> Iterator[Exception]:
    """One seed after another, until so many different schedules have been `played` to the end.

    A breach ends only its own seed, which is not counted: shrinking plays many that are alike.
    """
    for number in itertools.count(first_seed):
        if len(played) >= schedules:
            return
        before = len(played)
        try:
            search(number, played, min(schedules, SCHEDULES_PER_SEED))
        except Exception as breach:
            while len(played) > before:
                played.popitem()
            breach.add_note(f"Found with --seed {number}.")
            yield breach
        print(f"seed {number}: {len(played):,} schedules so far", file=sys.stderr)


def show(breach: Exception, log: bool) -> None:
    if log:
        print(*getattr(breach, "log", ()), sep="\n")
    notes = [note for note in breach.__notes__ if not note.startswith(("Falsif", "Failing"))]
    print(f"{type(breach).__name__}: {breach}", *notes, sep="\n", end="\n\n", flush=True)


def without_each_fix(first_seed: int, schedules: int, log: bool) -> int:
    missed = 0
    for name in REVERTS:
        began = time.process_time()
        with reverted(name):
            breach = next(breaches(first_seed, schedules, {}), None)
        result = "found" if breach else "NOT FOUND"
        print(f"If {name}: {result} in {time.process_time() - began:.0f} CPU s", flush=True)
        if breach:
            show(breach, log)
        missed += not breach
    return missed


def as_it_is(first_seed: int, schedules: int, log: bool) -> int:
    played: dict = {}
    found = 0
    # Ctrl-C still gives the figures so far.
    with contextlib.suppress(KeyboardInterrupt):
        for breach in itertools.islice(breaches(first_seed, schedules, played), _MOST_BREACHES):
            show(breach, log)
            found += 1
    if times := sorted(played.values()):
        faults = sum(len(story) - 1 for story in played)
        print("| Schedules | Faults | Breaches | Recovery: median | 99% | Longest | CPU |")
        print("|---" * 7 + "|")
        print(
            f"| {len(times):,} | {faults:,} | {found} | {statistics.median(times):.0f} s "
            f"| {times[len(times) * 99 // 100]} s | {times[-1]} s "
            f"| {time.process_time() / 60:.1f} min |"
        )
    return int(found > 0 or len(played) < schedules)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--schedules", type=int, default=10_000, help="the fewest to play")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument("--reverts", action="store_true", help="take out five fixes, one at a time")
    parser.add_argument("--log", action="store_true", help="print the messages before a breach")
    options = parser.parse_args()
    if options.schedules < 1:
        parser.error("--schedules must be at least 1")
    run = without_each_fix if options.reverts else as_it_is
    return run(options.seed, options.schedules, options.log)


if __name__ == "__main__":
    sys.exit(main())
