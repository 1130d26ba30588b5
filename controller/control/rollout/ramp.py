"""Slows the moves that fill a cold cache or empty a drained site."""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.links import Links
from controller.base.snapshot import Snapshot, saved


class Ramp:
    """Arrays are [site, content] unless they say otherwise."""

    def __init__(self, links: Links, draining: Bools, contents: int, duration: float) -> None:
        """`draining` is [site]."""
        self._links, self._draining, self._duration = links, draining[:, None], duration
        cells = len(draining), contents
        self._ends = np.full(cells, np.nan)
        """When the ramp under way is over."""
        self._used_at = np.full(cells, -np.inf)
        self._stepped = np.full(contents, np.nan)

    def step(self, sent: Floats, wanted: Floats, cached: Bools, stale: Bools, now: float) -> Floats:
        """The split that is due at `now`, on the way from `sent` to `wanted`.

        Only the `stale` contents move.
        A site keeps what it has warmed only while there is a replica to hold it, where `cached`.
        """
        links = self._links
        used, needed = links.by_site(sent > 0), links.by_site(wanted > 0)
        self._used_at = np.where(cached, np.where(used, now, self._used_at), -np.inf)
        # A cache that has had no traffic for as long as a ramp is taken to be cold.
        cold = needed & (now - self._used_at >= self._duration)
        leaving = self._draining & links.by_site(wanted < sent)
        before = np.fmin(self._stepped, now)
        self._stepped[stale] = now

        begun = (cold | leaving) & np.isnan(self._ends)
        self._ends[(self._ends <= now) | ~(used | needed)] = np.nan
        self._ends[begun] = now + self._duration
        ramping = ~np.isnan(self._ends)
        if not ramping.any():
            return np.where(stale, wanted, sent)

        # Each step closes the part of the gap that its time is of the time that is left.
        start = np.maximum(before, self._ends - self._duration)
        pace = np.where(ramping, (now - start) / (self._ends - start), 1.0)
        slowed = np.where(self._draining[links.site], wanted < sent, wanted > sent)
        link, content = np.nonzero(slowed & ramping[links.site])
        slowest = np.ones((links.nodes, len(stale)))
        np.minimum.at(slowest, (links.node[link], content), pace[links.site[link], content])
        part = slowest[links.node]
        return np.where(stale, np.where(part < 1, sent + part * (wanted - sent), wanted), sent)

    def snapshot(self) -> Snapshot:
        cell = "site", "content"
        return {
            "ends": saved(self._ends, *cell),
            "used_at": saved(self._used_at, *cell),
        }

    def restore(self, snapshot: Snapshot, now: float) -> None:
        self._ends = np.minimum(snapshot["ends"].values, now + self._duration)
        self._used_at = np.minimum(snapshot["used_at"].values, now)
