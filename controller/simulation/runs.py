"""Several simulations side by side, one on each core."""

import multiprocessing
import os
import signal
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, TextIO

from controller.config import Config
from controller.simulation.hubs import tuned
from controller.simulation.replay import RunResult, replay, settling_samples
from controller.simulation.rivals import HpaSettings
from controller.simulation.workloads import Workload

if TYPE_CHECKING:
    from multiprocessing.sharedctypes import Synchronized

_played: "Synchronized[int]"
"""In a worker: the samples that all workers have played."""


@dataclass(frozen=True)
class Run:
    policy: str
    config: Config
    workload: Workload
    settings: dict[str, str] = field(default_factory=dict)
    """What a sweep has changed in the config."""
    hpa: HpaSettings = field(default_factory=HpaSettings)
    report_delay: float = 0.0

    @property
    def label(self) -> str:
        return " ".join([self.policy, *(f"{key}={value}" for key, value in self.settings.items())])

    @property
    def samples(self) -> int:
        return len(self.workload.trace.rates)

    def play(self, advance: Callable[[], object], decisions: TextIO | None = None) -> RunResult:
        return replay(
            self.config,
            self.workload,
            self.policy,
            hpa=self.hpa,
            report_delay=self.report_delay,
            decisions=decisions,
            advance=advance,
        )


def play_all(
    runs: Sequence[Run], advance: Callable[..., object], decisions: TextIO | None = None
) -> tuple[list[Run], list[RunResult]]:
    """The runs as they were played, and their results. `decisions` is for a single run.

    `advance` is told of the samples played: one, or as many as its argument.
    """
    first = [run for run in runs if run.policy != "hubs"]
    played = (
        [first[0].play(advance, decisions)]
        if first and decisions
        else _side_by_side(first, advance)
    )
    results = {run.label: result for run, result in zip(first, played, strict=True)}
    runs = [_with_hubs(run, results) if run.policy == "hubs" else run for run in runs]
    return runs, [results.get(run.label) or run.play(advance, decisions) for run in runs]


def _with_hubs(run: Run, results: dict[str, RunResult]) -> Run:
    """Tuned to serve as well as the controller did; with no such run, to all but `epsilon`."""
    controller = results.get(replace(run, policy="default").label)
    unserved = controller.figures.unserved_fraction if controller else run.config.epsilon
    settings = tuned(run.config, run.workload.trace, settling_samples(run.samples), unserved)
    return replace(run, hpa=settings)


def _side_by_side(runs: Sequence[Run], advance: Callable[..., object]) -> list[RunResult]:
    slow = sum(run.policy in ("default", "paper") for run in runs)
    workers = slow and min(slow, runs[0].config.solver.workers or os.cpu_count() or 1)
    if workers <= 1:
        return [run.play(advance) for run in runs]
    context = multiprocessing.get_context("spawn")
    played, told = context.Value("q", 0), 0
    with context.Pool(workers, _start_worker, (played,)) as pool:
        results = pool.map_async(_play, runs, chunksize=1)
        while not results.ready():
            results.wait(0.2)
            before, told = told, played.value
            advance(told - before)
        return results.get()


def _start_worker(played: "Synchronized[int]") -> None:
    global _played
    _played = played
    # Ctrl-C reaches the whole process group. The parent answers it, and ends the pool.
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _play(run: Run) -> RunResult:
    return run.play(_count)


def _count() -> None:
    with _played.get_lock():
        _played.value += 1
