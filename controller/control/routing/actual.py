"""What the proxies really do with their traffic, as far as it is known.

A split is wanted, then sent, then applied, then measured. Everything that learns or reports takes
the last of these that is known.
"""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.names import Names
from controller.base.snapshot import Snapshot, saved
from controller.control.demand import Measured
from controller.control.load import site_load, split_distance
from controller.control.routing.held import Held

_TOLERANCE = 0.05
"""Whole weights, hashing and kept-alive connections explain a share that is off by this much."""
_CHANCE = 1.5
"""Over the root of the requests counted: three standard deviations of an even split."""
_SAMPLES = 3
"""A difference must last for this many, as a measurement may predate the split."""


class ActualSplits:
    def __init__(self, names: Names, period: float) -> None:
        nodes, sites, contents = names.shape
        self._period = period
        self._measured: Floats | None = None
        self.measured: Bools = np.zeros((nodes, contents), dtype=bool)
        """[node, content]: the latest sample was counted by site."""
        self.load: Floats = np.zeros((sites, contents))
        """[site, content]: the requests a second that were counted there."""
        self.deviation: Floats = np.zeros((nodes, contents))
        """[node, content]: the share that keeps going elsewhere than the applied split says."""
        self._strays = Held.nothing(names.shape)
        self._streak = np.zeros((nodes, contents), dtype=np.int64)
        self._moved = np.zeros((nodes, contents))
        self._earlier: tuple[Floats, Floats] | None = None

    def best(self, applied: Floats) -> Floats:
        """[node, site, content]: measured where it was, and `applied` elsewhere."""
        if self._measured is None:
            return applied
        return np.where(self.measured[:, None], self._measured, applied)

    def held(self, applied: Floats, stuck: Bools) -> Held:
        """The traffic that does not follow new splits. The `stuck` [node] follow none."""
        nodes = np.flatnonzero(stuck)
        share = applied[nodes]
        if self._measured is not None:
            share = np.where(self.measured[nodes, None], self._measured[nodes], share)
        return self._strays.with_splits(nodes, share, np.ones_like(self.measured[nodes]))

    def observe(
        self, rates: Floats, measured: Measured, applied: Floats, capacity: Floats
    ) -> tuple[Floats, Floats]:
        """Take in a sample. Returns the split and the `capacity` [site, content] that served it."""
        (before, capacity_before) = self._earlier or (applied, capacity)
        self._earlier = applied, capacity
        fresh, rates = ~np.isnan(rates), np.nan_to_num(rates)
        self._measured, self.measured = measured.share, measured.by_site & fresh
        # With no counters at all, nothing says that the traffic has left.
        self.load = self.load * ~fresh.any(axis=0)
        if measured.share is not None:
            self.load += site_load(measured.share, rates * self.measured)
        if measured.share is not None or self.deviation.any():
            self._compare(rates, fresh, applied, before)

        if not measured.age.any():
            return self.best(applied), capacity
        # A late report covers part of the period before. Set beside today's replicas, which were
        # ordered with that demand in view, it would show less overload than there was.
        age = measured.age[:, None]
        share = self.best(applied + age[:, None] * (before - applied))
        load, late = site_load(share, rates), site_load(share, rates * age)
        lateness = np.divide(late, load, out=np.zeros_like(load), where=load > 0)
        return share, capacity + lateness * (capacity_before - capacity)

    def _compare(self, rates: Floats, fresh: Bools, applied: Floats, before: Floats) -> None:
        self._moved /= 2
        if applied is not before:
            self._moved += split_distance(applied, before)
        best = self.best(applied)
        apart = split_distance(best, applied)
        noise = _TOLERANCE + _CHANCE / np.sqrt(np.maximum(rates * self._period, 1))
        # A split that has just changed explains a difference, but does not end a known one.
        off = apart > noise + self._moved * (self._streak < _SAMPLES)
        self._streak = np.where(fresh, (self._streak + 1) * off, self._streak)
        deviating = self._streak >= _SAMPLES
        self.deviation = np.where(fresh, apart * deviating, self.deviation)

        nodes = np.flatnonzero(deviating.any(axis=1))
        strays = (best[nodes] - applied[nodes]).clip(min=0) * deviating[nodes, None]
        _, old, new = np.intersect1d(self._strays.nodes, nodes, return_indices=True)
        strays[new] = np.where(fresh[nodes[new], None], strays[new], self._strays.share[old])
        free = np.ones_like(rates)
        free[nodes] = (1 - strays.sum(axis=1)).clip(min=0)
        self._strays = Held(nodes, strays, free)

    def snapshot(self) -> Snapshot:
        """Enough that a reload removes no replica which measured traffic needs."""
        return {"load": saved(self.load, "site", "content")}

    def restore(self, snapshot: Snapshot) -> None:
        self.load = snapshot["load"].values
