"""Which replica counts to try next: a best-first walk, guided and pruned by Benders cuts."""

import numpy as np

from controller.base.arrays import Floats, Ints

_SPAN = 3
"""How far from its start a count may go."""


class Frontier:
    """Holds, for each neighbour of the counts visited, the highest bound that any cut gives it.

    A neighbour has one replica more at one site, one fewer at another, or both.
    """

    def __init__(self, start: Ints, lower: Ints, upper: Ints) -> None:
        self.levels: Ints = start + np.arange(-_SPAN - 1, _SPAN + 2)[:, None]
        barred = (self.levels < lower) | (self.levels > upper)
        barred[[0, -1]] = True
        self._barrier = np.where(barred, np.inf, 0.0)
        self._sites = np.arange(start.size)
        self._cuts = np.zeros((0, *self.levels.shape))
        self._tried = {start.tobytes()}
        self.restart(start)

    def restart(self, counts: Ints) -> None:
        """Forget the walk, but not the cuts, and look around `counts`."""
        self._visited = np.zeros((0, counts.size), np.int64)
        self._seen: set[bytes] = set()
        self._bounds = np.zeros((0, counts.size + 1, counts.size + 1))
        self._visit(counts)

    def add(self, cuts: Floats) -> None:
        cuts = cuts + self._barrier
        self._cuts = np.concatenate([self._cuts, cuts])
        np.maximum(self._bounds, self._around(cuts, self._visited).max(axis=0), out=self._bounds)

    def propose(self, target: float, visits: int) -> tuple[Ints, float] | None:
        """Untried counts and their bound, if one under `target` is found in so many `visits`."""
        while True:
            place = np.unravel_index(self._bounds.argmin(), self._bounds.shape)
            bound = self._bounds[place]
            if bound == np.inf:
                return None
            moved = np.append(self._visited[place[0]], 0)
            moved[place[1]] += 1
            moved[place[2]] -= 1
            counts, key = moved[:-1], moved[:-1].tobytes()
            if bound < target and key not in self._tried:
                self._tried.add(key)
                return counts, float(bound)
            self._bounds[place] = np.inf
            if key not in self._seen and len(self._visited) < visits:
                self._visit(counts)
            elif bound >= target and len(self._visited) >= visits:
                return None

    def _visit(self, counts: Ints) -> None:
        self._seen.add(counts.tobytes())
        bounds = self._around(self._cuts, counts[None]).max(axis=0, initial=-np.inf)
        np.fill_diagonal(bounds[0], np.inf)
        self._visited = np.concatenate([self._visited, counts[None]])
        self._bounds = np.concatenate([self._bounds, bounds])

    def _around(self, cuts: Floats, counts: Ints) -> Floats:
        """[cut, counts, site that gains, site that loses], where the last site stands for none."""
        level = counts - self.levels[0]
        here = cuts[:, level, self._sites]
        gain, loss = np.zeros((2, *here.shape[:2], self._sites.size + 1))
        gain[..., :-1] = cuts[:, level + 1, self._sites] - here
        loss[..., :-1] = cuts[:, level - 1, self._sites] - here
        gain += here.sum(axis=2, keepdims=True)
        bounds: Floats = gain[..., :, None] + loss[..., None, :]
        return bounds
