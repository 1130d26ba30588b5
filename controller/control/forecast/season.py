"""What each series tends to do at each time of a repeating cycle."""

import numpy as np

from controller.base.arrays import Bools
from controller.base.snapshot import AxisArray, Snapshot, saved
from controller.control.forecast import tuning
from controller.control.forecast.base import SERIES, Reals, compact, zeros

HOUR, DAY, WEEK = 3600.0, 86_400.0, 604_800.0

_VALUES = tuning.SEASON_MAX * (np.arange(256).astype(np.int8) / np.float32(127)) ** 3
"""What each byte of a table stands for: fine steps near zero, and coarse ones for spikes."""


class Season:
    """The mean of a signal in each slot of a cycle. It is zero until the cycle has come round."""

    def __init__(self, shape: tuple[int, int], cycle: float, slots: int) -> None:
        self._width = cycle / slots
        self._table = np.zeros((slots, *shape), np.int8)
        self._visits = np.zeros(slots)
        self._open = 0
        """The slot being filled, counted from the epoch."""
        self._sum, self._count = zeros(*shape), zeros(*shape)
        self._decoded: tuple[int, Reals] | None = None
        """The slot that was read last, as most reads are of the same one."""

    def slot(self, wall: float) -> int:
        return int(wall // self._width)

    def at(self, wall: float) -> Reals:
        slot = self.slot(wall) % len(self._table)
        if self._decoded is None or self._decoded[0] != slot:
            self._decoded = slot, _VALUES.take(self._table[slot])
        return self._decoded[1]

    def update(self, signal: Reals, seen: Bools, wall: float) -> None:
        if self.slot(wall) != self._open:
            self._close()
            self._open = self.slot(wall)
        self._sum += seen * signal
        self._count += seen

    def _close(self) -> None:
        if not self._count.any():
            return
        slot = self._open % len(self._table)
        self._visits[slot] += 1
        mean = _VALUES.take(self._table[slot])
        gain = (self._count > 0) / min(self._visits[slot] + 1, tuning.SEASON_CYCLES)
        mean += gain * (self._sum / np.maximum(self._count, 1) - mean)
        if not self._table.flags.writeable:
            self._table = self._table.copy()
        self._table[slot] = np.rint(127 * np.cbrt(mean / tuning.SEASON_MAX).clip(-1, 1))
        self._sum[:] = self._count[:] = 0
        self._decoded = None

    def snapshot(self) -> Snapshot:
        # The tables are most of the state, so one is shared with its snapshots until it changes.
        self._table.flags.writeable = False
        return {
            "table": AxisArray(("slot", *SERIES), self._table),
            "visits": saved(self._visits, "slot"),
            "open": saved(self._open),
            "sum": compact(self._sum),
            "count": compact(self._count),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._table, self._visits = snapshot["table"].values, snapshot["visits"].values
        self._open, self._decoded = int(snapshot["open"].values), None
        self._sum, self._count = snapshot["sum"].values, snapshot["count"].values
