"""Which of the ordered replicas can serve, and which have taken too long."""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Ints
from controller.base.snapshot import Snapshot, saved
from controller.control.rollout.observed import NEVER, Observed

_INSTANT = 1e-6
"""A warm-up of three samples ends at the third sample, however the sums of floats round."""


class SiteState(NamedTuple):
    ready: Ints
    """[site, content]"""
    online: Bools
    """[site]"""
    stalled: Bools
    """[site, content]: replicas did not become ready in time."""

    @property
    def impaired(self) -> Bools:
        """[site, content]: where an order for more replicas would not be met."""
        return self.stalled | ~self.online[:, None]


class Readiness:
    """All arrays are [site, content] unless they say otherwise."""

    def __init__(self, sites: int, contents: int, warmup: float, timeout: float) -> None:
        self._warmup, self._timeout = warmup, timeout
        cells = sites, contents
        self.ready: Ints = np.zeros(cells, dtype=np.int64)
        self.online: Bools = np.ones(sites, dtype=bool)
        """[site]"""
        self.waiting_since = np.full(cells, np.nan)
        """When the oldest wait without progress began."""
        self._heard = np.zeros(sites, dtype=bool)
        self._retry_at = np.full(cells, np.nan)
        self._cut_epoch = np.full(cells, NEVER)
        self._cut_to = np.zeros(cells, dtype=np.int64)
        self._warming: list[tuple[float, Ints]] = []
        """Until each time, no more can be warm than were ordered before a certain addition."""

    @property
    def stalled(self) -> Bools:
        """Where replicas did not come, and no more should be planned for now."""
        stalled: Bools = ~np.isnan(self._retry_at)
        return stalled

    @property
    def next_warm(self) -> float | None:
        return self._warming[0][0] if self._warming else None

    def note_order(
        self, before: Ints, after: Ints, observed: Observed, epoch: int, now: float
    ) -> None:
        if (after > before).any():
            self._warming.append((now + self._warmup, before))
        cut = after < before
        unconfirmed = observed.site_epoch[:, None] < self._cut_epoch
        self._cut_to[cut] = np.where(unconfirmed, np.minimum(self._cut_to, after), after)[cut]
        self._cut_epoch[cut] = epoch

    def adopt(self, site: int, replicas: Ints) -> None:
        self.ready = self.ready.copy()
        self.ready[site] = replicas
        self._cut_epoch[site] = NEVER
        self._warming = [(until, self.ready) for until, _ in self._warming[-1:]]

    def trust_warmup(self, ordered: Ints, now: float) -> None:
        self._expire(now)
        self.ready = np.minimum.reduce([ordered, *(before for _, before in self._warming)])

    def update_from_status(self, observed: Observed, ordered: Ints, now: float) -> None:
        self._expire(now)
        reported = np.where(observed.heard[:, None], observed.ready, self.ready)
        # After 3 → 0 → 2, a status from before the cut still says 3, and those three are going.
        outdated = observed.heard[:, None] & (observed.site_epoch[:, None] < self._cut_epoch)
        reported = np.where(outdated, np.minimum(reported, self._cut_to), reported)
        ready = np.minimum(reported, ordered) * observed.online[:, None]

        arrived = observed.online & observed.heard & ~(self.online & self._heard)
        progress = (ready > self.ready) | arrived[:, None]
        self.ready, self.online, self._heard = ready, observed.online.copy(), observed.heard.copy()
        self._time_out(ordered > ready, progress, now)

    def _expire(self, now: float) -> None:
        self._warming = [entry for entry in self._warming if entry[0] > now + _INSTANT]

    def _time_out(self, missing: Bools, progress: Bools, now: float) -> None:
        waiting = missing & self.online[:, None]
        self.waiting_since[waiting & (progress | np.isnan(self.waiting_since))] = now
        self.waiting_since[~waiting] = np.nan
        self._retry_at[progress | (self._retry_at <= now)] = np.nan
        overdue = now - self.waiting_since > self._warmup + self._timeout
        self._retry_at[overdue & ~self.stalled] = now + self._timeout

    def snapshot(self) -> Snapshot:
        cell = "site", "content"
        return {
            "ready": saved(self.ready, *cell),
            "online": saved(self.online, "site"),
            "heard": saved(self._heard, "site"),
            "waiting_since": saved(self.waiting_since, *cell),
            "retry_at": saved(self._retry_at, *cell),
            "cut_epoch": saved(self._cut_epoch, *cell),
            "cut_to": saved(self._cut_to, *cell),
            "warm_at": saved(self._warming[-1][0] if self._warming else 0.0),
        }

    def restore(self, snapshot: Snapshot, now: float) -> None:
        values = {key: entry.values for key, entry in snapshot.items()}
        self.ready, self.online, self._heard = values["ready"], values["online"], values["heard"]
        self._cut_epoch, self._cut_to = values["cut_epoch"], values["cut_to"]
        # The clock may have been set back since, which must not stretch a wait.
        self.waiting_since = np.minimum(values["waiting_since"], now)
        self._retry_at = np.minimum(values["retry_at"], now + self._timeout)
        self._warming = [(min(float(values["warm_at"]), now + self._warmup), self.ready)]
