"""What the daemon shows of itself. Written on the event loop; read by metrics, page and demo."""

from collections import Counter, deque
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from controller.arrays import Floats
from controller.daemon.clock import Clock
from controller.loop import Reason, View

Role = Literal["starting", "leading", "standby", "shadow"]


@dataclass(frozen=True)
class RoundReport:
    trigger: str
    """A `loop.core.Trigger`."""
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

    received: Counter[str] = field(default_factory=Counter)
    """By `messages.Kind`."""
    published: Counter[str] = field(default_factory=Counter)
    """By `messages.Kind`."""
    refused: Counter[str] = field(default_factory=Counter)
    """By reason."""
    unknown_names: set[tuple[str, str]] = field(default_factory=set)
    """What each is, and its name: any text that a sender chose."""

    samples: int = 0
    rounds: Counter[str] = field(default_factory=Counter)
    """By verdict."""
    last_round: RoundReport | None = None
    decisions: deque[tuple[float, Reason]] = field(default_factory=lambda: deque(maxlen=200))
    """With their Unix times, oldest first."""
    reload_error: str | None = None
    """Why the last reload failed, until one succeeds."""
    state_saved: bool = True

    def note_sample(self) -> None:
        """Called once a sample, after `view` has taken it in."""
        self.samples += 1

    def note_round(self, report: RoundReport) -> None:
        self.rounds[report.verdict] += 1
        self.last_round = report
