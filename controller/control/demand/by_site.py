"""One reporter's counts by site, turned into the shares that its proxy really served."""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints


class SiteCounts(NamedTuple):
    cells: Ints
    """Flat indices into [site, content], in rising order."""
    counts: Floats
    contents: Bools
    """[content]: counted by site at all."""


class SiteShares:
    """Holds only the cells that a proxy names, since a node reaches few of the sites."""

    def __init__(self, contents: int) -> None:
        self._contents = contents
        self._last: SiteCounts | None = None
        self._gains: list[tuple[Ints, Floats]] = []
        self._requests = np.zeros(contents)
        self._latest: tuple[list[tuple[Ints, Floats]], Floats] = [], self._requests

    def report(self, counts: SiteCounts | None, gained: Floats) -> None:
        """`gained` [content]: the requests since the report before; 0 where that is unknown."""
        last, self._last = self._last, counts
        if counts is None:
            self._gains, self._requests = [], np.zeros_like(self._requests)
            self._latest = [], self._requests
        if counts is None or last is None:
            return
        # A site that a report names for the first time has had its first requests.
        growth = counts.counts.copy()
        _, new, old = np.intersect1d(counts.cells, last.cells, True, return_indices=True)
        growth[new] -= last.counts[old]
        content = counts.cells % self._contents
        # Retries count twice, but no true count falls, or outgrows the requests several times.
        wrong = (growth < 0) | (growth > 4 * gained[content] + 100)
        valid = counts.contents & last.contents & (gained > 0)
        valid[content[wrong]] = False
        kept = valid[content] & (growth > 0)
        self._gains.append((counts.cells[kept], growth[kept]))
        self._requests = self._requests + gained * valid

    def sample(self) -> tuple[Ints, Floats, Bools] | None:
        """The cells of the latest shares, their values, and the [content] that is known."""
        if self._gains:
            self._latest = self._gains, self._requests
            self._gains, self._requests = [], np.zeros_like(self._requests)
        gains, requests = self._latest
        if not gains:
            return None
        cells, growth = (np.concatenate(part) for part in zip(*gains, strict=True))
        content = cells % self._contents
        total = np.maximum(np.bincount(content, growth, self._contents), requests)
        return cells, growth / total[content], requests > 0
