"""Scale-down waits, so that a dip between two peaks removes nothing."""

import numpy as np

from controller.base.arrays import Ints


class ScaleDownDelay:
    """Remembers what recent plans wanted."""

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._plans: list[tuple[float, Ints]] = []

    def note(self, replicas: Ints, now: float) -> Ints:
        """Record a plan. Returns the most that it, or any plan within the delay, wanted."""
        self._plans = [(at, plan) for at, plan in self._plans if now - at < self._delay]
        self._plans.append((now, replicas))
        most: Ints = np.maximum.reduce([plan for _, plan in self._plans])
        return most
