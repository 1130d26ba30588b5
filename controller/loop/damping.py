"""When a change is worth making: scale-down waits, and a surge does not."""

import numpy as np

from controller.arrays import Floats, Ints

_SURGE = 0.1
"""Need beyond the planned capacity, as a share of it, that cannot wait for the next interval."""


class ScaleDownDelay:
    """Remembers what recent plans wanted, so that a dip between two peaks removes nothing."""

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._plans: list[tuple[float, Ints]] = []

    def note(self, replicas: Ints, now: float) -> Ints:
        """Record a plan. Returns the most that it, or any plan within the delay, wanted."""
        self._plans = [(at, plan) for at, plan in self._plans if now - at < self._delay]
        self._plans.append((now, replicas))
        most: Ints = np.maximum.reduce([plan for _, plan in self._plans])
        return most


def surging(need: Floats, capacity: Floats) -> bool:
    """Whether the `need` at some [site, content] has outgrown the `capacity` planned there."""
    return bool((need > capacity * (1 + _SURGE)).any())
