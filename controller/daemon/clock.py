"""The daemon's sense of time, which the demo speeds up."""

import time


class Clock:
    def __init__(self, speed: float = 1.0, start: float | None = None) -> None:
        """With `start`, the calendar begins at that Unix time instead of following the system's."""
        self.speed = speed
        self._own_calendar = start is not None or speed != 1
        self._start = time.time() if start is None else start
        self._began = time.monotonic()

    def now(self) -> float:
        """Steady seconds. They start at the Unix time, so that stored ones outlive a restart."""
        return self._start + (time.monotonic() - self._began) * self.speed

    def wall(self) -> float:
        """Unix time, which may jump."""
        return self.now() if self._own_calendar else time.time()

    def until(self, moment: float) -> float:
        """Real seconds until `now` reaches `moment`."""
        return max(0.0, moment - self.now()) / self.speed


class SteppedClock(Clock):
    """Stands still until it is moved, so that no machine is too slow to keep up with it."""

    def __init__(self, start: float) -> None:
        super().__init__(start=start)
        self._now = start

    def now(self) -> float:
        return self._now

    def advance(self, seconds: float) -> None:
        self._now += seconds
