"""The figures that a demo ends with."""

from collections.abc import Iterator

import numpy as np
from rich.text import Text

from controller.demo import formatting
from controller.demo.replay import Replay


def summary(replay: Replay) -> Text:
    history, period = replay.history, replay.trace.period
    extent = "all" if history.complete else f"{history.played:,} of"
    title = (
        f"Played {extent} {history.samples:,} samples: {formatting.span(history.played * period)} "
        f"of demand in {formatting.span(replay.pace.elapsed)}"
    )
    rows = [*_service(replay), *_work(replay)]
    width = max(len(figure) for _, figure, _ in rows)
    table = [
        Text.assemble(f"  {label:13}", (figure.rjust(width), "bold"), (f"  {note}".rstrip(), "dim"))
        for label, figure, note in rows
    ]
    notes = [Text(note, "dim") for note in _notes(replay)]
    return Text("\n").join([Text(title, "bold"), Text(), *table, Text(), *notes])


def _service(replay: Replay) -> Iterator[tuple[str, str, str]]:
    scored = slice(replay.history.cold, replay.history.played)
    demand, figures = replay.history.demand[scored], replay.tally.figures()
    if not demand.any():
        return
    requests, epsilon = demand.sum() * replay.trace.period, f"{replay.config.epsilon * 100:g}%"
    yield "Requests", f"{requests:,.0f}", f"{formatting.amount(demand.max())}/s at the peak"
    yield "Unserved", f"{figures.unserved_fraction:.2%}", "over capacity, or sent to the origin"
    yield (
        "Overload",
        f"{figures.overload_rate:.2%}",
        f"of the time, for a site and content; epsilon is {epsilon}",
    )
    yield "Site loss", f"{figures.site_loss:.2%}", "would be stranded if the worst site were lost"
    yield "Utilisation", f"{figures.utilization:.0%}", "of the capacity held, ready or warming"

    # The smallest fixed fleet that has room for each content's peak, wherever that falls.
    peaks = np.nansum(replay.trace.rates[scored], axis=1).max(axis=0)
    mean, fixed = figures.mean_replicas, int(np.ceil(peaks / replay.network.capacity).sum())
    change = f"{abs(mean / fixed - 1):.0%} {'fewer' if mean <= fixed else 'more'}"
    yield "Replicas", f"{mean:,.1f}", f"on average, {change} than the peak's {fixed:,}"
    yield "Distance", formatting.amount(figures.mean_distance), "for the average request"


def _work(replay: Replay) -> Iterator[tuple[str, str, str]]:
    telemetry = replay.daemon.telemetry
    received, published = telemetry.received, telemetry.published
    counters, commands = received["counters"], published["replicas"] + published["split"]
    statuses = received["site_status"] + received["access_status"]
    verdicts = ", ".join(f"{count:,} {word}" for word, count in telemetry.rounds.most_common())
    yield "Plans", f"{telemetry.rounds.total():,}", verdicts
    yield (
        "Messages",
        f"{counters + commands + statuses:,}",
        f"{counters:,} counters, {commands:,} commands, {statuses:,} statuses",
    )
    if refused := telemetry.refused:
        yield "Refused", f"{refused.total():,}", ", ".join(refused)


def _notes(replay: Replay) -> Iterator[str]:
    if not replay.history.warm:
        yield "It ended before any replica was ready, so there is no service to report."
    else:
        left_out = formatting.span(replay.history.cold * replay.trace.period)
        yield f"The fleet starts empty, so the figures leave out the first {left_out}."
    if slowed := replay.pace.overall:
        yield formatting.slowed(slowed, replay.pace.wanted)
