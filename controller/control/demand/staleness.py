"""Silence is not zero: the replicas that must stay because their demand cannot be seen."""

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.links import Links
from controller.base.snapshot import Snapshot, saved
from controller.control.load import site_load


class Staleness:
    def __init__(self, links: Links, contents: int, patience: int) -> None:
        """`patience`: samples for which adopted replicas wait for a node that never reports."""
        nodes, sites = links.nodes, links.sites
        self._links, self._patience = links, patience
        self.last: Floats = np.full((nodes, contents), np.nan)
        """[node, content]: the latest measured rate, however old."""
        self.fresh: Bools = np.zeros((nodes, contents), dtype=bool)
        """[node, content]: measured in the latest sample."""
        self._claims = np.zeros((nodes, sites), dtype=bool)
        """Sites with adopted replicas that each node may have been using."""
        self._waited = 0
        self._per_request = np.zeros((sites, contents))
        """The replicas that a request a second had there, when its nodes were last all heard."""

    @property
    def known(self) -> Bools:
        return ~np.isnan(self.last)

    def observe(self, rates: Floats, replicas: Ints, share: Floats) -> None:
        """`replicas` [site, content] and `share` are those in force."""
        falling_silent = self.fresh & np.isnan(rates)
        if falling_silent.any():
            last = np.nan_to_num(self.last)
            total, silent = (
                site_load(self._links, share, last),
                site_load(self._links, share, last * ~self.fresh),
            )
            ratio = np.divide(replicas, total, out=np.zeros_like(total), where=total > 0)
            self._per_request = np.where(silent > 0, self._per_request, ratio)
        self.fresh = ~np.isnan(rates)
        self.last = np.where(self.fresh, rates, self.last)
        self._waited += bool(self.fresh.any())

    def adopt(self, claims: Bools) -> None:
        self._claims, self._waited = claims, 0

    def floor(self, replicas: Ints, share: Floats) -> Ints:
        """The part of `replicas` [site, content] that serves nodes which are silent."""
        if self.fresh.all():
            return np.zeros_like(replicas)
        # Not a share of today's replicas, which would grow as the other nodes' demand falls.
        silent = site_load(self._links, share, np.nan_to_num(self.last) * ~self.fresh)
        needed = np.ceil(np.minimum(silent * self._per_request, replicas) - 1e-9)
        unknown = np.broadcast_to(~self.fresh.any(axis=0), replicas.shape)
        if self._waited <= self._patience:
            unknown = unknown | (self._claims.T @ ~self.known)
        floor: Ints = np.where(unknown, replicas, needed).astype(np.int64)
        return floor

    def snapshot(self) -> Snapshot:
        return {
            "last": saved(self.last, "node", "content"),
            "fresh": saved(self.fresh, "node", "content"),
            "claims": saved(self._claims, "node", "site"),
            "per_request": saved(self._per_request, "site", "content"),
            "waited": saved(self._waited),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self.last, self.fresh = snapshot["last"].values, snapshot["fresh"].values
        self._claims, self._waited = snapshot["claims"].values, int(snapshot["waited"].values)
        self._per_request = snapshot["per_request"].values
