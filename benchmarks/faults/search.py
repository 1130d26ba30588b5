"""Search simulated schedules of faults for a breach of safety or liveness.

python -m benchmarks.faults.search [--seeds 0:100] [--reverts] [--log]
"""

import argparse
import contextlib
import statistics
import sys
import time

from tests.system.reverts import REVERTS, reverted
from tests.system.search import SCHEDULES_PER_SEED, search


def first_breach(seeds: range, played: dict) -> Exception | None:
    for number in seeds:
        try:
            search(number, played)
        except Exception as breach:
            breach.add_note(f"Resume with --seeds {number}:{seeds.stop}.")
            return breach
        print(f"seed {number}: {len(played):,} schedules so far", file=sys.stderr)
    return None


def show(breach: Exception, log: bool) -> None:
    if log:
        print(*getattr(breach, "log", ()), sep="\n")
    notes = [note for note in breach.__notes__ if not note.startswith("Falsifying")]
    print(f"{type(breach).__name__}: {breach}", *notes, sep="\n", end="\n\n", flush=True)


def without_each_fix(seeds: range, log: bool) -> int:
    missed = 0
    for name in REVERTS:
        began = time.process_time()
        with reverted(name):
            breach = first_breach(seeds, {})
        result = "found" if breach else "NOT FOUND"
        print(f"If {name}: {result} in {time.process_time() - began:.0f} CPU s")
        if breach:
            show(breach, log)
        missed += not breach
    return missed


def as_it_is(seeds: range, log: bool) -> int:
    played: dict = {}
    if breach := first_breach(seeds, played):
        show(breach, log)
        return 1
    times = sorted(played.values())
    faults = sum(len(story) - 1 for story in played)
    print("| Schedules | Faults | Breaches | Recovery: median | 99% | Longest | CPU |")
    print("|---" * 7 + "|")
    print(
        f"| {len(times):,} | {faults:,} | 0 | {statistics.median(times):.0f} s "
        f"| {times[len(times) * 99 // 100]} s | {times[-1]} s "
        f"| {time.process_time() / 60:.1f} min |"
    )
    return 0


def seed_range(text: str) -> range:
    with contextlib.suppress(ValueError):
        first, end = map(int, text.split(":"))
        if first < end:
            return range(first, end)
    raise argparse.ArgumentTypeError("expected FIRST:END with FIRST below END, as in 0:100")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--seeds",
        type=seed_range,
        default="0:100",
        help=f"each plays {SCHEDULES_PER_SEED} schedules",
    )
    parser.add_argument("--reverts", action="store_true", help="take out five fixes, one at a time")
    parser.add_argument("--log", action="store_true", help="print the messages before a breach")
    options = parser.parse_args()
    return (without_each_fix if options.reverts else as_it_is)(options.seeds, options.log)


if __name__ == "__main__":
    sys.exit(main())
