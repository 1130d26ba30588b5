"""The splits that each node was sent, has applied, and may still be using."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.links import Links
from controller.base.snapshot import AxisArray, Snapshot, saved
from controller.control.load import site_load
from controller.control.rollout.observed import NEVER

_LONGEST_HISTORY = 32


class _Replaced(NamedTuple):
    share: Floats
    """[each of the node's links, content]"""
    by: int
    """The epoch of the split after it. A node that has confirmed this is done with `share`."""
    at: float


class SplitsInForce:
    """Splits are [link, content], and never change in place."""

    def __init__(self, links: Links, contents: int, timeout: float) -> None:
        self._links, self._timeout = links, timeout
        cells = links.sites, contents
        self.share: Floats = np.zeros((len(links), contents))
        """The last split sent."""
        self.sent: Ints = np.full(links.nodes, NEVER)
        """[node]: its epoch."""
        self.confirmed: Ints = np.full(links.nodes, NEVER)
        """[node]: the highest epoch that all of its connected agents have shown at once."""
        self.in_use: Ints = np.zeros(cells, dtype=np.int64)
        """[site, content]: replicas that a split which may be in force counts on."""
        self.waiting_since = np.full(cells, np.nan)
        self._serving = np.zeros_like(self.in_use)
        self._barrier = np.full(cells, NEVER)
        """The epoch from which all splits do without the released replicas."""
        self._earlier: dict[int, list[_Replaced]] = {}
        """By node, oldest first: the replaced splits that may still be in force."""
        self._live_epoch: Ints = np.full(links.nodes, NEVER)
        self._applied: Floats | None = None
        self._listened_at = -np.inf
        """When a confirmation could last have reached us."""

    @property
    def applied(self) -> Floats:
        """For a node that has never confirmed, the split last sent."""
        if self._applied is None:
            behind = {i: s for i, s in self._unapplied() if self._live_epoch[i] != NEVER}
            self._applied = self.share.copy() if behind else self.share
            for node, split in behind.items():
                # Several splits that are remembered as one can sum to more than 1.
                total = split.share.sum(axis=0).clip(min=1)
                self._applied[self._links.rows(node)] = split.share / total
        return self._applied

    def unconfirmed_for(self, now: float) -> Floats:
        age = np.zeros(len(self.sent))
        for node, split in self._unapplied():
            age[node] = now - split.at
        return age

    def _unapplied(self) -> Iterator[tuple[int, _Replaced]]:
        """Each node that is behind, with the split that it has."""
        epochs = self._live_epoch.tolist() if self._earlier else []
        for node, history in self._earlier.items():
            if epochs[node] < history[-1].by:
                yield node, next(split for split in history if split.by > epochs[node])

    def reconnected(self, now: float) -> None:
        """The time for which we were away is not held against any node."""
        away, self._listened_at = max(now - self._listened_at, 0), now
        for history in self._earlier.values():
            history[:] = [split._replace(at=min(split.at + away, now)) for split in history]

    def note_applied(self, epochs: Ints, now: float) -> None:
        self._listened_at = now
        if (epochs != self._live_epoch).any():
            self._live_epoch, self._applied = epochs.copy(), None

    def note_confirmed(self, epochs: Ints) -> None:
        self.confirmed = np.maximum(self.confirmed, epochs)

    def note_splits(self, nodes: Bools, share: Floats, epoch: int, now: float) -> None:
        # The newest of each history is a view, since most are confirmed before the next split.
        # One that is not gets a copy, so that it does not keep every node's old split alive.
        for history in self._earlier.values():
            if history[-1].share.base is not None:
                history[-1] = history[-1]._replace(share=history[-1].share.copy())
        for node in np.flatnonzero(nodes).tolist():
            history = self._earlier.setdefault(node, [])
            if len(history) >= _LONGEST_HISTORY:
                older, newer = history[-2:]
                history[-2:] = [_Replaced(np.maximum(older.share, newer.share), newer.by, older.at)]
            history.append(_Replaced(self.share[self._links.rows(node)], epoch, now))
        self.share, self._applied = share, None
        self.sent[nodes] = epoch

    def note_serving(self, serving: Ints, epoch: int) -> None:
        """The splits up to `epoch` were made for these replicas."""
        self._barrier[serving < self._serving] = epoch
        self._serving = serving
        self.in_use = np.maximum(self.in_use, serving)

    def adopt(self, splits: dict[int, tuple[int, Floats]], held: Bools, now: float) -> None:
        """Take over splits [site, content] that an earlier run sent, with their epochs.

        Nothing is known of those before them, which may have used any of `held` [site, content].
        """
        self.share, self._applied = self.share.copy(), None
        for node, (epoch, share) in splits.items():
            rows = self._links.rows(node)
            sites = self._links.site[rows]
            self.share[rows], self.sent[node] = share[sites], epoch
            may_use = held[sites] | (share[sites] > 0)
            # The first is the best guess at what a node that is behind has applied.
            earlier = share[sites], may_use.astype(float)
            self._earlier[node] = [_Replaced(each, epoch, now) for each in earlier]

    def addressed(self, cells: Bools) -> Bools:
        """Those `cells` [site, content] to which a split that may be in force sends traffic."""
        found = np.zeros_like(cells)
        if (contents := np.flatnonzero(cells.any(axis=0))).size:
            used = (self.share > 0)[:, contents] | (self._largest_earlier(contents) > 0)
            found[:, contents] = self._links.by_site(used)
        return found & cells

    def release(self, confirmed: Ints, load: Floats, now: float) -> None:
        """Lower `in_use` where the nodes have moved off.

        `confirmed` is each node's epoch. `load` is [node, content], in replicas' worth of demand.
        """
        epochs = confirmed.tolist() if self._earlier else []
        for node, history in list(self._earlier.items()):
            if history[0].by <= epochs[node]:
                history[:] = [split for split in history if split.by > epochs[node]]
                self._applied = None
            if not history:
                del self._earlier[node]

        released = self.in_use > self._serving
        if not released.any():
            self.waiting_since[:] = np.nan
            return
        awaited, needed = np.zeros(self.in_use.shape, bool), np.zeros(self.in_use.shape)
        if self._earlier and (contents := np.flatnonzero(released.any(axis=0))).size:
            excess = self._excess(confirmed, contents)
            awaited[:, contents] = self._links.by_site(excess > 0) & released[:, contents]
            needed[:, contents] = site_load(self._links, excess, load[:, contents])
        self.waiting_since = np.where(awaited, np.fmin(self.waiting_since, now), np.nan)

        # A silent agent's proxy goes on using its old split, so waiting ends but safety does not:
        # enough replicas stay for the traffic that it may still send.
        enough = self._serving + np.ceil(needed).clip(awaited, self.in_use).astype(np.int64)
        patient = now - self.waiting_since <= self._timeout
        self.in_use = np.where(patient, self.in_use, np.minimum(enough, self.in_use))

    def _excess(self, confirmed: Ints, contents: Ints) -> Floats:
        """[link, each of `contents`]: what nodes that are behind may send beyond the last split."""
        node, site = self._links.node, self._links.site
        excess = self._largest_earlier(contents)
        excess -= self.share[:, contents]
        behind = confirmed[node, None] < self._barrier[:, contents][site]
        # A history that was stored or cut short is coarser than the barrier.
        excess *= (excess > 0) & (behind | (self._serving[:, contents] == 0)[site])
        return excess

    def _largest_earlier(self, contents: Ints | slice) -> Floats:
        largest = np.zeros((len(self._links), self.share[:0, contents].shape[1]))
        for node, history in self._earlier.items():
            rows = largest[self._links.rows(node)]
            for split in history:
                np.maximum(rows, split.share[:, contents], out=rows)
        return largest

    def snapshot(self) -> Snapshot:
        cell, split = ("site", "content"), ("link", "content")
        since = np.full(len(self.sent), np.nan)
        for node, history in self._earlier.items():
            since[node] = history[0].at
        # The others are remembered as one, but a node that is stuck is planned for at this one.
        applied, until = np.zeros(self.share.shape), np.full(len(self.sent), NEVER)
        for node, replaced in self._unapplied():
            applied[self._links.rows(node)], until[node] = replaced.share, replaced.by
        return {
            "share": AxisArray(split, self.share),
            "earlier": AxisArray(split, self._largest_earlier(slice(None))),
            "earlier_since": saved(since, "node"),
            "applied": AxisArray(split, applied),
            "applied_until": saved(until, "node"),
            "listened_at": saved(self._listened_at),
            "sent": saved(self.sent, "node"),
            "confirmed": saved(self.confirmed, "node"),
            "in_use": saved(self.in_use, *cell),
            "serving": saved(self._serving, *cell),
            "barrier": saved(self._barrier, *cell),
            "waiting_since": saved(self.waiting_since, *cell),
        }

    def restore(self, snapshot: Snapshot, now: float) -> None:
        values = {key: entry.values for key, entry in snapshot.items()}
        self.share, self.sent, self._applied = values["share"], values["sent"], None
        self.confirmed = values["confirmed"]
        self.in_use, self._serving = values["in_use"], values["serving"]
        self._barrier, self.waiting_since = values["barrier"], values["waiting_since"]
        self._listened_at = min(float(values["listened_at"]), now)
        earlier, since = values["earlier"], values["earlier_since"]
        behind = self._links.by_node(np.asarray(earlier.any(axis=1))) | ~np.isnan(since)
        for node in np.flatnonzero(behind).tolist():
            rows, at = self._links.rows(node), np.fmin(since[node], now)
            history = self._earlier[node] = [_Replaced(earlier[rows], self.sent[node], at)]
            if (until := values["applied_until"][node]) != NEVER:
                history.insert(0, _Replaced(values["applied"][rows], until, at))
