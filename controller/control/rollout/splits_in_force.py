"""Which replicas may still be getting traffic from a split that has been replaced."""

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.base.snapshot import Snapshot, saved
from controller.control.rollout.observed import NEVER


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
        self._earlier = np.zeros(names.shape)
        """The largest share in the earlier splits that a node may still be using."""
        self._unconfirmed = np.zeros(nodes, dtype=bool)

    def note_splits(self, nodes: Bools, share: Floats, epoch: int) -> None:
        self._earlier[nodes] = np.maximum(self._earlier[nodes], self.share[nodes])
        self._unconfirmed |= nodes
        self.share = share
        self.sent[nodes] = epoch

    def note_serving(self, serving: Ints, epoch: int) -> None:
        """The splits up to `epoch` were made for these replicas."""
        self._barrier[serving < self._serving] = epoch
        self._serving = serving
        self.in_use = np.maximum(self.in_use, serving)

    def adopt(self, node: int, share: Floats, epoch: int, may_use: Bools) -> None:
        """Take over a split that was sent by an earlier run, of whose history nothing is known."""
        self.share = self.share.copy()
        self.share[node], self.sent[node] = share, epoch
        self._earlier[node], self._unconfirmed[node] = may_use, True

    def release(self, applied: Ints, load: Floats, now: float) -> None:
        """Lower `in_use` where the nodes have moved off.

        `load` is [node, content], in replicas' worth of demand.
        """
        confirmed = self._unconfirmed & (applied >= self.sent)
        self._earlier[confirmed] = 0
        self._unconfirmed &= ~confirmed

        sites, contents = np.nonzero(self.in_use > self._serving)
        cells = sites, contents
        behind = applied[:, None] < np.minimum(self.sent[:, None], self._barrier[cells])
        excess = (self._earlier[:, sites, contents] - self.share[:, sites, contents]).clip(min=0)
        excess *= behind
        awaited = excess.any(axis=0)

        since = np.where(awaited, np.fmin(self.waiting_since[cells], now), np.nan)
        self.waiting_since[:] = np.nan
        self.waiting_since[cells] = since

        # A silent agent's proxy goes on using its old split, so waiting ends but safety does not:
        # enough replicas stay for the traffic that it may still send.
        needed = np.maximum(np.ceil((excess * load[:, contents]).sum(axis=0)), awaited)
        enough = np.minimum(self._serving[cells] + needed, self.in_use[cells])
        patient = awaited & (now - since <= self._timeout)
        self.in_use[cells] = np.where(patient, self.in_use[cells], enough)

    def snapshot(self) -> Snapshot:
        cell = "site", "content"
        return {
            "share": saved(self.share, "node", *cell),
            "earlier": saved(self._earlier, "node", *cell),
            "sent": saved(self.sent, "node"),
            "in_use": saved(self.in_use, *cell),
            "serving": saved(self._serving, *cell),
            "barrier": saved(self._barrier, *cell),
            "waiting_since": saved(self.waiting_since, *cell),
        }

    def restore(self, snapshot: Snapshot) -> None:
        values = {key: entry.values for key, entry in snapshot.items()}
        self.share, self._earlier, self.sent = values["share"], values["earlier"], values["sent"]
        self.in_use, self._serving = values["in_use"], values["serving"]
        self._barrier, self.waiting_since = values["barrier"], values["waiting_since"]
        self._unconfirmed[:] = True
