"""The splits that each node was sent, has applied, and may still be using."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.base.snapshot import Snapshot, saved
from controller.control.rollout.observed import NEVER

_LONGEST_HISTORY = 32


class _Replaced(NamedTuple):
    share: Floats
    """[site, content]"""
    by: int
    """The epoch of the split after it. A node that has confirmed this is done with `share`."""
    at: float


@dataclass
class _History:
    """The replaced splits of one node that may still be in force, oldest first."""

    splits: list[_Replaced] = field(default_factory=list)
    largest: Floats = field(default_factory=lambda: np.zeros(()))
    """[site, content]: the largest share in any of them."""

    def add(self, replaced: _Replaced) -> None:
        if len(self.splits) >= _LONGEST_HISTORY:
            older, newer = self.splits[-2:]
            self.splits[-2:] = [_Replaced(np.maximum(older.share, newer.share), newer.by, older.at)]
        self.splits.append(replaced)
        self.largest = np.maximum(self.largest, replaced.share)

    def confirm(self, epoch: int) -> None:
        if self.splits[0].by <= epoch:
            self.splits = [split for split in self.splits if split.by > epoch]
            self.largest = reduce(np.maximum, (split.share for split in self.splits), np.zeros(()))


class SplitsInForce:
    def __init__(self, names: Names, timeout: float) -> None:
        nodes, sites, contents = names.shape
        self._timeout = timeout
        self.share: Floats = np.zeros(names.shape)
        """[node, site, content]: the last split sent."""
        self.sent: Ints = np.full(nodes, NEVER)
        """[node]: its epoch."""
        self.in_use: Ints = np.zeros((sites, contents), dtype=np.int64)
        """[site, content]: replicas that a split which may be in force counts on."""
        self.waiting_since = np.full((sites, contents), np.nan)
        self._serving = np.zeros_like(self.in_use)
        self._barrier = np.full((sites, contents), NEVER)
        """The epoch from which all splits do without the released replicas."""
        self._earlier: dict[int, _History] = {}
        """By node, while it has not confirmed its last split."""
        self._live_epoch: Ints = np.full(nodes, NEVER)
        self._applied: Floats | None = None

    @property
    def applied(self) -> Floats:
        """[node, site, content]. For a node that has never confirmed, the split last sent."""
        if self._applied is None:
            behind = {i: s for i, s in self._unapplied() if self._live_epoch[i] != NEVER}
            self._applied = self.share.copy() if behind else self.share
            for node, split in behind.items():
                # Several splits that are remembered as one can sum to more than 1.
                self._applied[node] = split.share / split.share.sum(axis=0).clip(min=1)
        return self._applied

    def unconfirmed_for(self, now: float) -> Floats:
        age = np.zeros(len(self.sent))
        for node, split in self._unapplied():
            age[node] = now - split.at
        return age

    def _unapplied(self) -> Iterator[tuple[int, _Replaced]]:
        """Each node that is behind, with the split that it has."""
        for node, history in self._earlier.items():
            if self._live_epoch[node] < history.splits[-1].by:
                yield node, next(s for s in history.splits if s.by > self._live_epoch[node])

    def note_applied(self, epochs: Ints) -> None:
        if (epochs != self._live_epoch).any():
            self._live_epoch, self._applied = epochs.copy(), None

    def note_splits(self, nodes: Bools, share: Floats, epoch: int, now: float) -> None:
        for node in np.flatnonzero(nodes).tolist():
            replaced = _Replaced(self.share[node].copy(), by=epoch, at=now)
            self._earlier.setdefault(node, _History()).add(replaced)
        self.share, self._applied = share, None
        self.sent[nodes] = epoch

    def note_serving(self, serving: Ints, epoch: int) -> None:
        """The splits up to `epoch` were made for these replicas."""
        self._barrier[serving < self._serving] = epoch
        self._serving = serving
        self.in_use = np.maximum(self.in_use, serving)

    def adopt(self, node: int, share: Floats, epoch: int, may_use: Bools, now: float) -> None:
        """Take over a split that was sent by an earlier run, of whose history nothing is known."""
        self.share, self._applied = self.share.copy(), None
        self.share[node], self.sent[node] = share, epoch
        self._earlier[node] = _History()
        self._earlier[node].add(_Replaced(may_use.astype(float), by=epoch, at=now))

    def addressed(self, cells: Bools) -> Bools:
        """Those `cells` [site, content] to which a split that may be in force sends traffic."""
        found = np.zeros_like(cells)
        if cells.any():
            found[cells] = (self.share[:, cells] + self._largest_earlier(cells)).any(axis=0)
        return found

    def release(self, applied: Ints, load: Floats, now: float) -> None:
        """Lower `in_use` where the nodes have moved off.

        `applied` is each node's epoch. `load` is [node, content], in replicas' worth of demand.
        """
        for node, history in list(self._earlier.items()):
            history.confirm(applied[node])
            if not history.splits:
                del self._earlier[node]
                self._applied = None

        cells = self.in_use > self._serving
        behind = applied[:, None] < np.minimum(self.sent[:, None], self._barrier[cells])
        # A history that was stored or cut short is coarser than the barrier.
        behind |= self._serving[cells] == 0
        excess = (self._largest_earlier(cells) - self.share[:, cells]).clip(min=0) * behind
        awaited = excess.any(axis=0)

        since = np.where(awaited, np.fmin(self.waiting_since[cells], now), np.nan)
        self.waiting_since[:] = np.nan
        self.waiting_since[cells] = since

        # A silent agent's proxy goes on using its old split, so waiting ends but safety does not:
        # enough replicas stay for the traffic that it may still send.
        needed = np.maximum(np.ceil((excess * load[:, cells.nonzero()[1]]).sum(axis=0)), awaited)
        enough = np.minimum(self._serving[cells] + needed, self.in_use[cells])
        patient = awaited & (now - since <= self._timeout)
        self.in_use[cells] = np.where(patient, self.in_use[cells], enough)

    def _largest_earlier(self, cells: Bools) -> Floats:
        """[node, cell]"""
        largest = np.zeros((len(self.sent), cells.sum()))
        for node, history in self._earlier.items() if largest.size else ():
            largest[node] = history.largest[cells]
        return largest

    def snapshot(self) -> Snapshot:
        cell = "site", "content"
        earlier, since = np.zeros_like(self.share), np.full(len(self.sent), np.nan)
        for node, history in self._earlier.items():
            earlier[node], since[node] = history.largest, history.splits[0].at
        return {
            "share": saved(self.share, "node", *cell),
            "earlier": saved(earlier, "node", *cell),
            "earlier_since": saved(since, "node"),
            "sent": saved(self.sent, "node"),
            "in_use": saved(self.in_use, *cell),
            "serving": saved(self._serving, *cell),
            "barrier": saved(self._barrier, *cell),
            "waiting_since": saved(self.waiting_since, *cell),
        }

    def restore(self, snapshot: Snapshot, now: float) -> None:
        values = {key: entry.values for key, entry in snapshot.items()}
        self.share, self.sent = values["share"], values["sent"]
        self.in_use, self._serving = values["in_use"], values["serving"]
        self._barrier, self.waiting_since = values["barrier"], values["waiting_since"]
        earlier, since = values["earlier"], values["earlier_since"]
        for node in np.flatnonzero(earlier.any(axis=(1, 2)) | ~np.isnan(since)).tolist():
            replaced = _Replaced(earlier[node].copy(), self.sent[node], np.fmin(since[node], now))
            self._earlier[node] = _History()
            self._earlier[node].add(replaced)
        self._applied = None
