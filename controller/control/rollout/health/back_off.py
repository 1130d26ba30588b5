"""A wait that doubles each time that the same thing fails again."""

import numpy as np

from controller.base.arrays import Bools
from controller.base.snapshot import Snapshot, saved


class BackOff:
    """One wait for each element of an array, which has the named `axes`."""

    def __init__(self, shape: tuple[int, ...], axes: tuple[str, ...], first: float, longest: float):
        self._axes, self._first, self._longest = axes, first, max(longest, first)
        self._until = np.full(shape, np.nan)
        self._length = np.zeros(shape)
        self._ended = np.full(shape, -np.inf)

    @property
    def active(self) -> Bools:
        active: Bools = ~np.isnan(self._until)
        return active

    def start(self, where: Bools, now: float) -> None:
        """Count a failure. The earlier ones are forgotten once the longest wait passes without."""
        if where.any():
            relapse = self.active | (now - self._ended < self._longest)
            length = (2 * self._length * relapse).clip(self._first, self._longest)
            self._length[where] = length[where]
            self.renew(where, now)

    def renew(self, where: Bools, now: float) -> None:
        """The failure still lasts, so the wait begins again."""
        self._until[where] = now + self._length[where]

    def due(self, now: float) -> Bools:
        due: Bools = self._until <= now
        return due

    def end(self, where: Bools, now: float) -> None:
        where = where & self.active
        self._until[where], self._ended[where] = np.nan, now

    def snapshot(self) -> Snapshot:
        return {
            "retry_at": saved(self._until, *self._axes),
            "retry_after": saved(self._length, *self._axes),
            "retried_at": saved(self._ended, *self._axes),
        }

    def restore(self, snapshot: Snapshot, now: float) -> None:
        # The clock may have been set back since, which must not stretch a wait.
        self._until = np.minimum(snapshot["retry_at"].values, now + self._longest)
        self._ended = np.minimum(snapshot["retried_at"].values, now)
        self._length = snapshot["retry_after"].values
