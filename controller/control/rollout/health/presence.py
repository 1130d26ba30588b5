"""What the absence of a site's agent means. A lost agent is not a lost site."""

import numpy as np

from controller.base.arrays import Bools
from controller.base.snapshot import Snapshot, saved


class Presence:
    """All arrays are [site]. An absence is first given a grace, and then has three grades:

    - `away`: the site takes no orders, so only the replicas that it has count.
    - `doubted`: no proxy says that it serves either, so they are replaced if that can be done.
    - `offline`: a second grace has passed, and most other agents are still here. So the fault is
      the site's and not the broker's, and even the origin is the better place for its traffic.
    """

    def __init__(self, managed: Bools, grace: float, forget_after: float = np.inf) -> None:
        self._managed, self._grace, self._forget_after = managed, grace, forget_after
        self.away = self.doubted = self.offline = np.zeros_like(managed)
        self.overdue = np.zeros_like(managed)
        """Absent for longer than the grace, whatever the reason."""
        self.long_gone = np.zeros_like(managed)
        """The same, for longer than `forget_after`."""
        self.troubled = False
        """Some agent is absent."""
        self.wake_at: float | None = None
        self._heard = np.zeros_like(managed)
        self._absent_since = np.full(len(managed), np.nan)
        self._singled_out_since = np.full(len(managed), np.nan)
        self._vouched_at = np.full(len(managed), -np.inf)

    def reconnected(self) -> None:
        """We were away ourselves, so every agent gets its time to come back."""
        self._absent_since[:] = self._singled_out_since[:] = np.nan

    def presume(self, has_replicas: Bools) -> None:
        """Replicas show that a site has had an agent, even if that was before our time."""
        self._heard = self._heard | (has_replicas & self._managed)

    def update(
        self, connected: Bools, vouched: Bools, now: float, replayed: Bools | bool = False
    ) -> None:
        """`vouched`: a proxy finds the site up. `replayed`: its status proves no connection."""
        absent = self._managed & ~connected
        self._heard = self._heard | connected
        self._vouched_at[vouched] = now
        if not (self.troubled or absent.any()):
            return
        self.troubled = bool(absent.any())
        unvouched = ~vouched & (now - self._vouched_at >= self._grace)

        # Once any agent is known to exist, so may the others, until they have been singled out.
        expected = self._heard | (self._heard.any() & ~self.away)
        witnesses = self._managed & expected & ~(self.offline & absent)
        vanished = (witnesses & absent).sum()
        remaining = (witnesses & ~(absent | replayed)).sum()
        together = vanished > max(remaining, 1)
        # With every agent gone there is no better site to turn to, and the grace starts only
        # when the first one is back.
        singled_out = absent & ~(together & (remaining == 0))
        self._absent_since = np.where(absent, np.fmin(self._absent_since, now), np.nan)
        since = np.where(singled_out, np.fmin(self._singled_out_since, now), np.nan)
        self._singled_out_since = since

        first, second = since + self._grace, since + 2 * self._grace
        self.overdue = absent & (self.overdue | (now >= self._absent_since + self._grace))
        self.long_gone = self._absent_since < now - self._forget_after
        self.away = absent & (self.away | self.offline | (now >= first))
        self.doubted = self.away & unvouched
        self.offline = self.doubted & (self.offline | ((now >= second) & ~together))
        self.wake_at = min((at for at in (*first, *second) if at > now), default=None)

    def snapshot(self) -> Snapshot:
        return {
            "online": saved(~self.offline, "site"),
            "heard": saved(self._heard, "site"),
            "away": saved(self.away, "site"),
        }

    def restore(self, snapshot: Snapshot, now: float) -> None:
        self.offline = self.doubted = ~snapshot["online"].values & self._managed
        self._heard, self.away = snapshot["heard"].values, snapshot["away"].values & self._managed
        self.overdue = self.away | self.offline
        # The proxies' word is not stored, and needs time to arrive.
        self._vouched_at[~self.offline] = now
        self.troubled = True
