"""What `simulate` prints: progress on stderr, and figures on stdout."""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from controller.simulation.runs import Run
from controller.simulation.scores import Scores

HEADINGS = ("Overload", "Unserved", "Utilisation", "Distance", "Replicas", "Cost")


def cells(figures: Scores) -> list[str]:
    return [
        f"{figures.overload_rate:.2%}",
        f"{figures.unserved_fraction:.3%}",
        f"{figures.utilization:.1%}",
        f"{figures.mean_distance:,.1f}",
        f"{figures.mean_replicas:,.1f}",
        f"{figures.cost:,.1f}",
    ]


def as_table(runs: Sequence[Run], figures: Sequence[Scores]) -> str:
    rows = [["Policy", *HEADINGS]]
    rows += [[run.label, *cells(own)] for run, own in zip(runs, figures, strict=True)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([label.ljust(first), *map(str.rjust, rest, widths)]) for label, *rest in rows
    )


def as_json(runs: Sequence[Run], figures: Sequence[Scores], as_list: bool) -> str:
    entries = [
        {"policy": run.policy, **({"settings": run.settings} if as_list else {}), **own._asdict()}
        for run, own in zip(runs, figures, strict=True)
    ]
    return json.dumps(entries if as_list else entries[0])


@contextmanager
def progress(samples: int) -> Iterator[Callable[..., None]]:
    """A bar on a terminal. Anywhere else, a line for each tenth."""
    if sys.stderr.isatty():
        with Progress(console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("Simulating", total=samples)
            yield lambda count=1: bar.advance(task, count)
        return
    done = 0

    def advance(count: int = 1) -> None:
        nonlocal done
        done += count
        if 10 * done // samples > 10 * (done - count) // samples:
            print(f"simulated {done:,} of {samples:,} samples", file=sys.stderr, flush=True)

    yield advance
