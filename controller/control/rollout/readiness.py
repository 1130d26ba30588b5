"""How many of the ordered replicas are ready, by their site's own account."""

import numpy as np

from controller.base.arrays import Ints
from controller.base.snapshot import Snapshot, saved
from controller.control.rollout.observed import NEVER, Observed

_INSTANT = 1e-6
"""A warm-up of three samples ends at the third sample, however the sums of floats round."""


class Readiness:
    """All arrays are [site, content]."""

    def __init__(self, sites: int, contents: int, warmup: float) -> None:
        self._warmup = warmup
        cells = sites, contents
        self.ready: Ints = np.zeros(cells, dtype=np.int64)
        """While an agent is away, what it said last."""
        self.replayed = np.zeros(sites, dtype=bool)
        """[site]: its status may be one that a crashed broker has kept, and not its agent's."""
        self._cut_epoch = np.full(cells, NEVER)
        self._cut_to = np.zeros(cells, dtype=np.int64)
        self._cut_pending = np.zeros(sites, dtype=bool)
        """[site]: its agent has yet to confirm a removal."""
        self._replayed_up_to = np.full(sites, NEVER)
        """[site]: a status up to this epoch may come from before our present connection."""
        self._warming: list[tuple[float, Ints]] = []
        """Until each time, no more can be warm than were ordered before a certain addition."""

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
        self._cut_pending |= cut.any(axis=1)

    def reconnected(self, epoch: int) -> None:
        """Every site is about to be sent an order above `epoch`."""
        self._replayed_up_to[:] = epoch

    def adopt(self, site: int, replicas: Ints) -> None:
        self.ready = self.ready.copy()
        self.ready[site] = replicas
        self._cut_epoch[site] = self._replayed_up_to[site] = NEVER
        self._warming = [(until, self.ready) for until, _ in self._warming[-1:]]

    def trust_warmup(self, ordered: Ints, now: float) -> None:
        self._expire(now)
        self._cut_pending[:] = False
        self.ready = np.minimum.reduce([ordered, *(before for _, before in self._warming)])

    def update_from_status(self, observed: Observed, ordered: Ints, now: float) -> None:
        self._expire(now)
        connected = observed.connected[:, None]
        reported = np.where(connected, observed.ready, self.ready)
        # A broker that has crashed replays an old store, so a loss counts once the site repeats it.
        epoch = observed.site_epoch
        self.replayed = (epoch != NEVER) & (epoch <= self._replayed_up_to)
        reported = np.maximum(reported, self.ready * self.replayed[:, None])
        # After 3 → 0 → 2, a status from before the cut still says 3, and those three are going.
        outdated = connected & (epoch[:, None] < self._cut_epoch)
        reported = np.where(outdated, np.minimum(reported, self._cut_to), reported)
        self.ready = np.minimum(reported, ordered)
        self._cut_pending = np.where(observed.connected, outdated.any(axis=1), self._cut_pending)

    def _expire(self, now: float) -> None:
        self._warming = [entry for entry in self._warming if entry[0] > now + _INSTANT]

    def snapshot(self) -> Snapshot:
        cell = "site", "content"
        return {
            "ready": saved(self.ready, *cell),
            "cut_epoch": saved(self._cut_epoch, *cell),
            "cut_to": saved(self._cut_to, *cell),
            "cut_pending": saved(self._cut_pending, "site"),
            "replayed_up_to": saved(self._replayed_up_to, "site"),
            "warm_at": saved(self._warming[-1][0] if self._warming else 0.0),
        }

    def restore(self, snapshot: Snapshot, now: float) -> None:
        values = {key: entry.values for key, entry in snapshot.items()}
        self.ready = values["ready"]
        self._cut_epoch, self._cut_to = values["cut_epoch"], values["cut_to"]
        self._cut_pending, self._replayed_up_to = values["cut_pending"], values["replayed_up_to"]
        # The clock may have been set back since, which must not stretch a wait.
        self._warming = [(min(float(values["warm_at"]), now + self._warmup), self.ready)]
