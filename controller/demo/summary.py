"""The figures that a demo ends with."""

from collections.abc import Iterator

from rich.text import Text

from controller.demo import words
from controller.demo.replay import Replay


def summary(replay: Replay) -> Text:
    history, period = replay.history, replay.trace.period
    extent = "all" if history.complete else f"{history.played:,} of"
    title = (
        f"Played {extent} {history.samples:,} samples: {words.span(history.played * period)} "
        f"of demand in {words.span(replay.pace.elapsed)}"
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
    score, history = replay.score, replay.history
    if not (score.demand and score.routed and score.replicas):
        return
    requests = score.demand * replay.trace.period
    peak = words.amount(history.demand[history.played - score.samples : history.played].max())
    yield "Requests", f"{requests:,.0f}", f"{peak}/s at the peak"
    yield "Unserved", f"{score.unserved / score.demand:.2%}", "over capacity, or sent to the origin"
    yield (
        "Overload",
        f"{score.overloaded / score.loaded:.2%}",
        f"of (site, content, sample); epsilon accepts {replay.config.epsilon * 100:g}%",
    )
    utilisation = (score.demand - score.unserved) / score.held_capacity
    yield "Utilisation", f"{utilisation:.0%}", "of the capacity held, warming replicas included"
    mean, fixed = score.replicas / score.samples, score.for_the_peak
    change = f"{abs(mean / fixed - 1):.0%} {'fewer' if mean <= fixed else 'more'}"
    yield "Replicas", f"{mean:,.1f}", f"on average, {change} than the peak's {fixed:,}"
    yield "Distance", words.amount(score.travel / score.routed), "for the average request"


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
    if not replay.score.samples:
        yield "It ended before any replica was ready, so there is no service to report."
    elif cold := replay.history.played - replay.score.samples:
        left_out = words.span(cold * replay.trace.period)
        yield f"The fleet starts empty, so the figures leave out the first {left_out}."
    if slowed := replay.pace.overall:
        yield words.slowed(slowed, replay.pace.wanted)
