"""Sites that do not deliver: their replicas never become ready, stay lost, or keep crashing."""

import numpy as np

from controller.base.arrays import Bools, Ints
from controller.base.snapshot import Snapshot, saved
from controller.control.rollout.health.back_off import BackOff
from controller.control.rollout.timing import Timing

_LONGEST = 8
"""The longest back-off, in multiples of the first."""
_CRASHES, _CRASH_MEMORY = 2.0, 4
"""A site keeps crashing when it has lost its whole pool more than twice over, within about four
times as long as replicas may take to become ready."""


class Delivery:
    """All arrays are [site, content]."""

    def __init__(self, cells: tuple[int, int], timing: Timing) -> None:
        self._patience = timing.warmup + timing.ready_timeout
        self._time_to_replace = timing.warmup + min(timing.grace, timing.ready_timeout)
        first = max(timing.ready_timeout, timing.grace)
        self._memory = _CRASH_MEMORY * (timing.warmup + first)
        self._back_off = BackOff(cells, ("site", "content"), first, _LONGEST * first)
        self.waiting_since = np.full(cells, np.nan)
        """When the oldest wait without progress began."""
        self.delivered: Ints = np.zeros(cells, dtype=np.int64)
        """Where it is `stalled`: the most replicas that the site can be relied on for."""
        self._had: Ints = np.zeros(cells, dtype=np.int64)
        """The most replicas that have been ready, of those that are still ordered."""
        self._short_since = np.full(cells, np.nan)
        self.emptied = np.zeros(cells, dtype=bool)
        """It has lost every ready replica, unasked."""
        self._crashed = np.zeros(cells)
        self._crashing = np.zeros(cells, dtype=bool)
        self._crashed_at = -np.inf
        self._lacked_slots = np.zeros(cells, dtype=bool)
        """It is stalled although it delivered all that could be ordered."""
        self._slots_ordered: Ints = np.zeros(cells[0], dtype=np.int64)
        self.troubled = False
        """Some site is stalled."""

    @property
    def stalled(self) -> Bools:
        return self._back_off.active

    def reconnected(self) -> None:
        """No order could be sent while we were away, so each wait for a new replica starts anew."""
        self.waiting_since = np.full_like(self.waiting_since, np.nan)

    def update(
        self, before: Ints, ready: Ints, ordered: Ints, goal: Ints, asked: Bools, now: float
    ) -> None:
        """`before` was ready at the last update. Only a site that is `asked` [site] can be late."""
        lost = np.minimum(before, ordered) - ready
        crashing = lost > 0
        if crashing.any():
            fading = np.exp(min(self._crashed_at - now, 0) / self._memory) if self._memory else 0
            self._crashed = fading * self._crashed + crashing * lost / ordered.clip(min=1)
            self._crashed_at = now
            crashing &= self._crashed > _CRASHES

        # A goal that cannot even be ordered, as its slots never come free, is as good as late.
        # The site is not to blame for that, so it starts afresh once a slot is given up.
        slots_before, self._slots_ordered = self._slots_ordered, ordered.sum(axis=1)
        freed = self._lacked_slots & (self._slots_ordered < slots_before)[:, None]
        waiting, progress = (goal > ready) & asked[:, None], ready > before
        since = np.where(progress | freed, now, np.fmin(self.waiting_since, now))
        self.waiting_since = np.where(waiting, since, np.nan)
        late = now - self.waiting_since > self._patience

        # Traffic was counting on a replica that is lost, so it gets less time than a new one. An
        # emptied site is replaced at once, and keeps its order meanwhile.
        self._had = np.minimum(np.maximum(self._had, before), ordered)
        self.emptied = (self._had > 0) & (ready == 0)
        short = waiting & (ready < self._had) & ~self.emptied
        since = np.where(progress, now, np.fmin(self._short_since, now))
        self._short_since = np.where(short, since, np.nan)
        late |= now - self._short_since > self._time_to_replace
        if not (self.troubled or (late | crashing).any()):
            return

        # A site is tried again only once its content waits for no other. Otherwise the orders
        # would go round the bad sites, and never reach a good one further away.
        trying = (waiting & ~self.stalled).any(axis=0)
        retried = self._back_off.due(now) & ~trying
        self._back_off.end(retried | freed | (progress & ~self._crashing), now)
        failed = (late | crashing) & ~self.stalled
        self._back_off.start(failed, now)
        self._back_off.renew(self.stalled & failed.any(axis=0), now)
        self._crashing = self.stalled & (self._crashing | crashing)
        self._lacked_slots = np.where(failed, ready >= ordered, self._lacked_slots & self.stalled)
        self.delivered = np.where(failed, ready, np.minimum(self.delivered, ready))
        self.troubled = bool(self.stalled.any())

    def snapshot(self) -> Snapshot:
        cell = "site", "content"
        return self._back_off.snapshot() | {
            "waiting_since": saved(self.waiting_since, *cell),
            "delivered": saved(self.delivered, *cell),
            "had": saved(self._had, *cell),
            "short_since": saved(self._short_since, *cell),
            "crashed": saved(self._crashed, *cell),
            "crashed_at": saved(self._crashed_at),
            "crashing": saved(self._crashing, *cell),
        }

    def restore(self, snapshot: Snapshot, ready: Ints, now: float) -> None:
        self._back_off.restore(snapshot, now)
        self.waiting_since = np.minimum(snapshot["waiting_since"].values, now)
        self._had = snapshot["had"].values
        self._short_since = np.minimum(snapshot["short_since"].values, now)
        self.emptied = (self._had > 0) & (ready == 0)
        self._crashed, self._crashing = snapshot["crashed"].values, snapshot["crashing"].values
        self.delivered = np.where(self._crashing, snapshot["delivered"].values, ready)
        self._crashed_at, self.troubled = min(float(snapshot["crashed_at"].values), now), True
