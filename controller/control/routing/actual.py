"""What the proxies really do with their traffic, as far as it is known.

A split is wanted, then sent, then applied, then measured. Everything that learns or reports takes
the last of these that is known.
"""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.links import Links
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
    """Splits are [link, content]."""

    def __init__(self, links: Links, contents: int, period: float) -> None:
        self._links, self._period = links, period
        series = links.nodes, contents
        self._measured: Floats | None = None
        self.measured: Bools = np.zeros(series, dtype=bool)
        """[node, content]: the latest sample was counted by site."""
        self.load: Floats = np.zeros((links.sites, contents))
        """[site, content]: the requests a second that were counted there."""
        self.unlinked: set[tuple[int, int]] = set()
        """The (node, site) out of reach that have been seen to carry traffic, and lack a link."""
        self.deviation: Floats = np.zeros(series)
        """[node, content]: the share that keeps going elsewhere than the applied split says."""
        self._strays: Held | None = None
        self._streak = np.zeros(series, dtype=np.int8)
        self._moved = np.zeros(series, dtype=np.float32)
        self._earlier: tuple[Floats, Floats] | None = None

    def best(self, applied: Floats) -> Floats:
        """Measured where it was, and `applied` elsewhere."""
        if self._measured is None:
            return applied
        if self.measured.all():
            return self._measured
        return np.where(self.measured[self._links.node], self._measured, applied)

    def held(self, applied: Floats, stuck: Bools, confirms: Bools, closed: Bools) -> Held | None:
        """The traffic that does not follow new splits. The `stuck` [node] follow none for now.

        What they send to a `closed` [site, content] needs room elsewhere, for when they do.
        """
        if not stuck.any():
            return self._strays
        links = self._links
        # The last measurement may be from before the split that a node has confirmed.
        follows = confirms[:, None] & (self._streak < _SAMPLES)
        best = np.where(follows[links.node], applied, self.best(applied))
        share, free = (self._strays.share, self._strays.free) if self._strays else (0.0, 1.0)
        leaving = best * closed[links.site]
        return Held(
            np.where(stuck[links.node, None], best - leaving, share),
            np.where(stuck[:, None], links.by_node(leaving), free),
        )

    def observe(
        self, rates: Floats, measured: Measured, applied: Floats, capacity: Floats
    ) -> tuple[Floats, Floats]:
        """Take in a sample. Returns the split and the `capacity` [site, content] that served it."""
        links, (before, capacity_before) = self._links, self._earlier or (applied, capacity)
        self._earlier = applied, capacity
        fresh = ~np.isnan(rates)
        rates = np.where(fresh, rates, 0.0)
        self._take(measured, rates, fresh)
        if self._measured is not None or self._strays:
            self._compare(rates, fresh, applied, before)
            # What was counted at a site that has since been lost was served before the loss.
            capacity = np.where((capacity == 0) & (self.load > 0), capacity_before, capacity)

        if not measured.age.any():
            return self.best(applied), capacity
        # A late report covers part of the period before. Set beside today's replicas, which were
        # ordered with that demand in view, it would show less overload than there was.
        age = measured.age[:, None]
        if applied is not before and not self.measured.all():
            applied = applied + age[links.node] * (before - applied)
        share = self.best(applied)
        load, late = site_load(links, share, rates), site_load(links, share, rates * age)
        lateness = np.divide(late, load, out=np.zeros_like(load), where=load > 0)
        return share, capacity + lateness * (capacity_before - capacity)

    def forget_strays(self, nodes: Bools) -> None:
        """These [node] were compared with a split that they never had, so nothing has strayed."""
        self._streak[nodes] = 0
        if (last := self._strays) and nodes.any():
            self.deviation = self.deviation * ~nodes[:, None]
            share = last.share * ~nodes[self._links.node, None]
            free = np.where(nodes[:, None], 1.0, last.free)
            self._strays = Held(share, free) if share.any() else None

    def _take(self, measured: Measured, rates: Floats, fresh: Bools) -> None:
        links, self._measured, self.measured = self._links, None, measured.by_site & fresh
        # With no counters at all, nothing says that the traffic has left.
        self.load = self.load * ~fresh.any(axis=0)
        if measured.shares:
            self._measured = np.zeros((len(links), rates.shape[1]))
        for node, (sites, share) in measured.shares.items():
            rows = links.index[node, sites]
            self.load[sites] += share * (rates[node] * self.measured[node])
            assert self._measured is not None
            self._measured[rows[rows >= 0]] = share[rows >= 0]
            if (stray := (rows < 0) & share.any(axis=1)).any():
                self.unlinked |= {(node, site) for site in sites[stray].tolist()}
                self.measured[node] &= ~share[stray].any(axis=0)

    def _compare(self, rates: Floats, fresh: Bools, applied: Floats, before: Floats) -> None:
        links, best = self._links, self.best(applied)
        self._moved /= 2
        if applied is not before:
            self._moved += split_distance(links, applied, before)
        apart = split_distance(links, best, applied)
        noise = _TOLERANCE + _CHANCE / np.sqrt(np.maximum(rates * self._period, 1))
        # A split that has just changed explains a difference, but does not end a known one.
        off = apart > noise + self._moved * (self._streak < _SAMPLES)
        self._streak = np.where(fresh, np.minimum(self._streak + 1, _SAMPLES) * off, self._streak)
        deviating = self._streak >= _SAMPLES
        self.deviation = np.where(fresh, apart * deviating, self.deviation)

        last, self._strays = self._strays, None
        if deviating.any():
            strays = (best - applied).clip(min=0) * deviating[links.node]
            if last:
                strays = np.where(fresh[links.node], strays, last.share)
            self._strays = Held(strays, (1 - links.by_node(strays)).clip(min=0))

    def snapshot(self) -> Snapshot:
        """Enough that a reload removes no replica which measured traffic needs."""
        return {"load": saved(self.load, "site", "content")}

    def restore(self, snapshot: Snapshot) -> None:
        self.load = snapshot["load"].values
