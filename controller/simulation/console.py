"""What `simulate` prints: progress on stderr, and figures on stdout."""

import json
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime

import numpy as np
from rich.console import Console
from rich.progress import Progress

from controller.base.durations import format_duration
from controller.base.quantities import format_bandwidth
from controller.formats.trace import Trace
from controller.simulation.runs import Run
from controller.simulation.scores import Scores

HEADINGS = ("Overload", "Unserved", "Utilisation", "Distance", "Replicas", "Cost", "Site loss")


def what_was_read(trace: Trace) -> str:
    """Enough to notice a trace that was misread."""
    known = ~np.isnan(trace.rates)
    means = trace.rates.sum(axis=0, where=known) / known.sum(axis=0).clip(1)
    busiest = means.sum(axis=1).max()
    start = datetime.fromtimestamp(trace.start, UTC)
    span = format_duration(len(trace.rates) * trace.period)
    step = format_duration(trace.step or trace.period)
    return (
        f"trace: {span} from {start:%Y-%m-%dT%H:%M:%SZ}, in steps of {step}; "
        f"mean {_rate(means.sum())} requests/s, and {_rate(busiest)} at the busiest access node"
    )


def _rate(rate: float) -> str:
    return f"{rate:,.0f}" if rate >= 1000 else f"{rate:.4g}"


def cells(figures: Scores) -> list[str]:
    return [
        f"{figures.overload_rate:.2%}",
        f"{figures.unserved_fraction:.3%}",
        f"{figures.utilization:.1%}",
        f"{figures.mean_distance:,.1f}",
        f"{figures.mean_replicas:,.1f}",
        f"{figures.cost:,.1f}",
        f"{figures.site_loss:.1%}",
    ]


def as_table(runs: Sequence[Run], figures: Sequence[Scores]) -> str:
    rows = [["Policy", *HEADINGS]]
    rows += [[run.label, *cells(own)] for run, own in zip(runs, figures, strict=True)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = [
        "  ".join([label.ljust(first), *map(str.rjust, rest, widths)]) for label, *rest in rows
    ]
    notes = [note for run, own in zip(runs, figures, strict=True) for note in _notes(run, own)]
    return "\n".join([*lines, *[""] * bool(notes), *notes])


def _notes(run: Run, figures: Scores) -> Iterator[str]:
    if run.policy == "hubs":
        sites, window = ", ".join(run.hpa.sites or ()), format_duration(run.hpa.window)
        yield f"{run.label} chose {sites}, target {run.hpa.target:.0%}, window {window}"
    if peaks := figures.peak_bandwidth:
        limits = {name: site.max_bandwidth for name, site in run.config.sites.items()}
        site = max(peaks, key=lambda name: (peaks[name] / (limits[name] or np.inf), peaks[name]))
        limit = f", {peaks[site] / most:.0%} of max_bandwidth" if (most := limits[site]) else ""
        peak = format_bandwidth(float(f"{peaks[site]:.3g}"))
        yield f"{run.label} sent {site} {peak} at its peak{limit}"


def as_json(runs: Sequence[Run], figures: Sequence[Scores], as_list: bool) -> str:
    entries = []
    for run, own in zip(runs, figures, strict=True):
        entry = {"policy": run.policy, **({"settings": run.settings} if as_list else {})}
        entry |= own._asdict() | ({"hubs": run.hpa._asdict()} if run.policy == "hubs" else {})
        if not own.peak_bandwidth:
            del entry["peak_bandwidth"]
        entries.append(entry)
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
