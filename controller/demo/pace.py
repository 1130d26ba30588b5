"""When each sample of a replay is due, and the speed that is really reached."""

from collections import deque

from controller.formats.trace import Trace

_USUAL_SECONDS = 120.0
_MOST_SAMPLES_PER_SECOND = 15
_CATCH_UP = 0.5
"""Seconds of delay that are made up. More would show as a burst, so the rest is let go."""
_WINDOW = 5.0
_SLOW = 0.85


def default_speed(trace: Trace, duration: float | None) -> float:
    """The speed that plays a trace in two minutes, or in `duration` if that is longer."""
    samples_per_second = len(trace.rates) / max(_USUAL_SECONDS, duration or 0)
    return max(1.0, trace.period * min(samples_per_second, _MOST_SAMPLES_PER_SECOND))


class Pace:
    """Times are real seconds. A speed is simulated seconds for each of them."""

    def __init__(self, speed: float, period: float, now: float) -> None:
        self.wanted = speed
        self.due = now + period / speed
        """When the next sample should be played."""
        self.elapsed = 0.0
        """Set by `end`."""
        self._period = period
        self._began, self._samples = now, 0
        self._recent = deque([now])

    def note_sample(self, now: float) -> None:
        self.due = max(self.due + self._period / self.wanted, now - _CATCH_UP)
        self._samples += 1
        self._recent.append(now)
        while now - self._recent[1] > _WINDOW:
            self._recent.popleft()

    def end(self, now: float) -> None:
        self.elapsed = now - self._began

    @property
    def recent(self) -> float | None:
        """The speed of the last few seconds, if it fell short of the wanted one."""
        return self._if_slow(len(self._recent) - 1, self._recent[-1] - self._recent[0])

    @property
    def overall(self) -> float | None:
        """The speed of the whole replay, if it fell short of the wanted one."""
        return self._if_slow(self._samples, self._recent[-1] - self._began)

    def _if_slow(self, samples: int, seconds: float) -> float | None:
        simulated = samples * self._period
        if simulated / self.wanted >= _SLOW * seconds - _CATCH_UP:
            return None
        return simulated / seconds
