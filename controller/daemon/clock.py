"""The daemon's sense of time, which the demo replaces."""

import time


class Clock:
    def __init__(self) -> None:
        self._offset = time.time() - time.monotonic()

    def now(self) -> float:
        """Steady seconds. They start at the Unix time, so that stored ones outlive a restart."""
        return self._offset + time.monotonic()

    def wall(self) -> float:
        """Unix time, which may jump."""
        return time.time()


class SteppedClock(Clock):
    """Stands still until it is moved, so that no machine is too slow to keep up with it."""

    def __init__(self, start: float) -> None:
        self._now = start

    def now(self) -> float:
        return self._now

    def wall(self) -> float:
        return self._now

    def advance(self, seconds: float) -> None:
        self._now += seconds
