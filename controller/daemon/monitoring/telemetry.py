"""What the daemon shows of itself. Written on the event loop; read by metrics, page and demo."""

import asyncio
import time
from collections import Counter, deque
from dataclasses import dataclass, field
from importlib.metadata import version
from typing import Literal

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Histogram,
    ProcessCollector,
    disable_created_metrics,
)

from controller.base.arrays import Floats
from controller.control.reasons import Reason
from controller.control.view import View
from controller.daemon.clock import Clock
from controller.daemon.history import Entry
from controller.daemon.monitoring.status.history import StatusHistory
from controller.protocol.overrides import Action

Role = Literal["starting", "leading", "standby", "shadow"]

VERSION = version("cdn-controller")
STUCK_AFTER = 120.0
"""Seconds without progress, as in the unit's WatchdogSec. A first step may have code to compile."""

_LAG_PERIOD = 0.05


@dataclass(frozen=True)
class RoundReport:
    trigger: str
    """A `loop.Trigger`."""
    method: str
    outcome: str
    """The solver's own word for how it ended, or `failed`."""
    verdict: str
    """A `loop.Verdict`."""
    seconds: float


@dataclass
class Telemetry:
    clock: Clock
    role: Role = "starting"
    connected: bool = False
    view: View | None = None
    last_heard: Floats = field(default_factory=lambda: np.empty(0))
    """[node], in step with `view`: `clock.now()` of the latest counters; NaN if none came."""
    last_progress: float = 0.0
    """`time.monotonic()` when the control task last came round. It does so each second."""

    needs_broker: bool = True
    source: str | None = None
    """The name of the source of demand that is asked, if there is one."""
    source_problem: str | None = None
    """What was wrong with its last answer."""

    received: Counter[str] = field(default_factory=Counter)
    """By `messages.Kind`."""
    published: Counter[str] = field(default_factory=Counter)
    """By `messages.Kind`."""
    refused: Counter[str] = field(default_factory=Counter)
    """By reason."""
    unknown_names: set[tuple[str, str]] = field(default_factory=set)
    """What each is, and its name: any text that a sender chose."""
    problems: dict[str, list[str]] = field(default_factory=dict)
    """By access node, mostly in the words of its agents."""

    samples: int = 0
    rounds: Counter[str] = field(default_factory=Counter)
    """By verdict."""
    triggers: Counter[str] = field(default_factory=Counter)
    solves: Counter[tuple[str, str]] = field(default_factory=Counter)
    """By method and outcome."""
    last_round: RoundReport | None = None
    decisions: deque[tuple[float, Reason]] = field(default_factory=lambda: deque(maxlen=2000))
    """With their Unix times, oldest first."""
    operations: deque[Entry] = field(default_factory=lambda: deque(maxlen=200))
    """The rest of the history, oldest first."""
    overrides: list[tuple[Action, str | None]] = field(default_factory=list)
    """Those that stand, each with the reason why it does not fit the config, if it does not."""
    overrides_shared: bool = True
    leader: str | None = None
    """The other controller that was last heard to lead."""
    reload_error: str | None = None
    """Why the last reload failed, until one succeeds."""
    state_saved: bool = True
    history: StatusHistory = field(default_factory=StatusHistory)

    def __post_init__(self) -> None:
        self.started = self.clock.now()
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        """The metrics that are kept as they happen. The others are read off the fields above."""
        ProcessCollector(namespace="cdn", registry=self.registry)
        self._solve_seconds = Histogram(
            "cdn_solve_duration_seconds",
            "Time that a solve took.",
            buckets=(0.01, 0.03, 0.1, 0.3, 1, 3, 10, 20, 30, 45, 60, 120),
            registry=self.registry,
        )
        self._lag_seconds = Histogram(
            "cdn_event_loop_lag_seconds",
            "How late a timer fired. Messages and scrapes wait as long.",
            buckets=(0.002, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10),
            registry=self.registry,
        )

    @property
    def lacks_broker(self) -> bool:
        return self.needs_broker and not self.connected

    def stuck(self) -> str | None:
        """Says so if the control task has stopped coming round."""
        idle = time.monotonic() - self.last_progress
        return f"the control loop has been stuck for {idle:.0f} s" if idle > STUCK_AFTER else None

    def counters_age(self) -> Floats:
        """[node]: seconds since its counters last came, or since the start if none have."""
        return self.clock.now() - np.nan_to_num(self.last_heard, nan=self.started)

    async def measure_lag(self) -> None:
        """Runs until it is cancelled."""
        while True:
            due = time.monotonic() + _LAG_PERIOD
            await asyncio.sleep(_LAG_PERIOD)
            self._lag_seconds.observe(max(0.0, time.monotonic() - due))

    def note_sample(self) -> None:
        """Called once a sample, after `view` has taken it in."""
        self.samples += 1
        if self.view:
            self.history.add(self.view, self.clock.now())

    def note_round(self, report: RoundReport) -> None:
        self.rounds[report.verdict] += 1
        self.triggers[report.trigger] += 1
        self.solves[report.method, report.outcome] += 1
        self._solve_seconds.observe(report.seconds)
        self.last_round = report
