"""When a solve must stop: at a time, after an amount of work, or when it is told to."""

import math
import time
from collections.abc import Callable

from controller.control.placement.problem import Outcome


class Budget:
    """A unit of work is one allocation for each content."""

    def __init__(
        self,
        seconds: float | None = None,
        work: float | None = None,
        stopping: Callable[[], bool] = bool,
    ) -> None:
        self._began = time.monotonic()
        self._seconds = math.inf if seconds is None else seconds
        self._work = math.inf if work is None else work
        self._done = 0.0
        self._whole: Budget | None = None
        self._stopping = stopping

    def part(self, share: float, work: float = math.inf) -> "Budget":
        """A share of what is left, and no more than `work`. What it spends, this spends too."""
        part = Budget(share * self.seconds, min(share * self.work, work), self._stopping)
        part._whole = self
        return part

    def spend(self, work: float) -> None:
        self._done += work
        if self._whole:
            self._whole.spend(work)

    def reserve(self, seconds: float) -> None:
        self._seconds -= seconds

    @property
    def seconds(self) -> float:
        """Time left."""
        if self._stopping():
            return 0.0
        return max(self._seconds - (time.monotonic() - self._began), 0.0)

    @property
    def work(self) -> float:
        """Work left."""
        return max(self._work - self._done, 0.0)

    @property
    def spent(self) -> bool:
        return self.work < 1e-9 or not self.seconds

    def outcome(self) -> Outcome:
        if self._stopping():
            return "interrupted"
        return "work_limit" if self.work < 1 else "time_limit"
