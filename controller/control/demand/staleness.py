"""Silence is not zero: the replicas that must stay because their demand cannot be seen."""

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.links import Links
from controller.base.snapshot import Snapshot, saved
from controller.control.load import site_load

_NEW = 10
"""Samples for which a series has the wide margin of a new one."""


class Staleness:
    def __init__(self, links: Links, contents: int, patience: int) -> None:
        """`patience`: samples for which adopted replicas wait for a node that never reports."""
        nodes, sites = links.nodes, links.sites
        self._links, self._patience = links, patience
        self.last: Floats = np.full((nodes, contents), np.nan)
        """[node, content]: the latest measured rate, however old."""
        self.fresh: Bools = np.zeros((nodes, contents), dtype=bool)
        """[node, content]: measured in the latest sample."""
        self._samples = np.zeros((nodes, contents), dtype=np.int8)
        self._claims = np.zeros((nodes, sites), dtype=bool)
        """Sites with adopted replicas that each node may have been using."""
        self._waited = 0
        self._per_request = np.zeros((sites, contents))
        """The replicas that a request a second had there, when its nodes were last all heard."""
        self._inherited = np.zeros((sites, contents)), np.zeros((len(links), contents))
        """The capacity that was adopted, and the split over it."""
        self._presumed = np.zeros((nodes, contents))
        """NaN from an adoption until the content's first counters."""

    @property
    def known(self) -> Bools:
        return ~np.isnan(self.last)

    @property
    def presumed(self) -> Floats:
        """[node, content]: for a node that is still waited for, what its adopted split may carry.

        Taken for none, its part of the replicas would be given to the nodes that reported first.
        """
        waited_for = ~self.known & self.patient
        return np.where(waited_for & (self._presumed > 0), self._presumed, 0.0)

    @property
    def cut_short(self) -> Bools:
        """[node, content]: fell silent while it was new, so no sample will narrow its margin."""
        short: Bools = self.known & ~self.fresh & (self._samples < _NEW)
        return short

    @property
    def patient(self) -> bool:
        """Whether agents that have not been heard since the start or the adoption may yet be."""
        return self._waited <= self._patience

    @property
    def samples_since_adoption(self) -> int:
        return self._waited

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
        self._samples += self.fresh & (self._samples < _NEW)
        self._waited += bool(self.fresh.any())
        self._presume()

    def adopt(self, claims: Bools, capacity: Floats, share: Floats) -> None:
        """`capacity` [site, content] and `share` are what an earlier run has left in force."""
        self._claims, self._waited, self._inherited = claims, 0, (capacity, share)
        self._presumed = np.full_like(self.last, np.nan)
        self._presume()

    def _presume(self) -> None:
        """Each unknown node gets as much as fits, beside the known ones, at all of its sites."""
        if (due := np.isnan(self._presumed) & self.known.any(axis=0)).any():
            links, (capacity, share) = self._links, self._inherited
            spare = (capacity - site_load(links, share, np.nan_to_num(self.last))).clip(min=0)
            unknown = site_load(links, share, (~self.known).astype(np.float64))
            each = np.divide(spare, unknown, out=np.zeros_like(spare), where=unknown > 0)
            fits = np.full_like(self.last, np.inf)
            np.minimum.at(fits, links.node, np.where(share > 0, each[links.site], np.inf))
            self._presumed = np.where(due, np.nan_to_num(fits, posinf=0), self._presumed)

    def floor(self, replicas: Ints, share: Floats, capacity: Floats | float = np.inf) -> Ints:
        """The part of `replicas` [site, content] that serves nodes which are silent.

        `capacity` [content] is one replica's. It counts where they fell silent before an adoption.
        """
        if self.fresh.all():
            return np.zeros_like(replicas)
        # Not a share of today's replicas, which would grow as the other nodes' demand falls.
        silent = site_load(self._links, share, np.nan_to_num(self.last) * ~self.fresh)
        per_request = np.where(self._per_request > 0, self._per_request, 1 / capacity)
        needed = np.ceil(np.minimum(silent * per_request, replicas) - 1e-9)
        unknown = np.broadcast_to(~self.fresh.any(axis=0), replicas.shape)
        if self.patient:
            unknown = unknown | (self._claims.T @ ~self.known)
        floor: Ints = np.where(unknown, replicas, needed).astype(np.int64)
        return floor

    def snapshot(self) -> Snapshot:
        return {
            "last": saved(self.last, "node", "content"),
            "fresh": saved(self.fresh, "node", "content"),
            "samples": saved(self._samples, "node", "content"),
            "claims": saved(self._claims, "node", "site"),
            "per_request": saved(self._per_request, "site", "content"),
            "presumed": saved(self._presumed, "node", "content"),
            "waited": saved(self._waited),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self.last, self.fresh = snapshot["last"].values, snapshot["fresh"].values
        self._claims, self._waited = snapshot["claims"].values, int(snapshot["waited"].values)
        self._per_request = snapshot["per_request"].values
        self._presumed, self._samples = snapshot["presumed"].values, snapshot["samples"].values
