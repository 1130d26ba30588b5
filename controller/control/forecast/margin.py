"""Feedback that makes epsilon true: the factor by which each content's margins are widened.

The placement takes errors to be normal and independent between nodes. They are neither, so two
corrections are learned: how much the nodes at a site move together, and what is then still needed
for overload to come as often as was asked. The second is adaptive conformal inference, on the
logarithm of the factor: up a step for each overload, and down epsilon steps for each chance of one.
"""

import math

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.snapshot import Snapshot, saved
from controller.control.forecast.base import ratio

_AIM = 0.72
"""Of epsilon. Overloads come in clusters, and aiming at the limit would break it half the time."""
_NARROWEST, _WIDEST = 0.3, 6.0
_HEAVY_TAIL = 0.1
"""Real tails are heavy, so the factor starts this much higher for each tenfold smaller epsilon."""
_STEP = 0.022
"""At an epsilon of 1%. Rarer overloads must each teach more."""
_EARLY_BOOST, _EARLY_OVERLOADS = 4.0, 5.0
"""Steps are larger until about this many overloads were to be expected."""
_DEEP = 0.8, 2.0
"""An overload this many deviations deep counts up to twice, as heavy tails are slow to learn."""
_STREAK = 3
"""Overloads in a row beyond this are one surge, waiting for its replicas, and teach nothing new."""
_MEMORY = 200
"""Samples over which common movement is measured."""
_PRIOR = 5 / _MEMORY
"""Five samples' worth of belief that there is none."""


class Margin:
    """Arrays are [content] unless they say otherwise."""

    def __init__(self, epsilon: float, sites: int, contents: int) -> None:
        self._aim = _AIM * epsilon
        self._log = np.full(contents, _HEAVY_TAIL * math.log10(0.1 / epsilon))
        self._chances = np.zeros(contents)
        self._streak = np.zeros((sites, contents), dtype=np.int64)
        self._squares = np.zeros((2, contents))
        """Of the sites' errors: as they were, and as they would be with independent nodes."""

    @property
    def factor(self) -> Floats:
        together, apart = self._squares + _PRIOR
        factor: Floats = np.exp(self._log) * np.sqrt(np.maximum(together / apart, 1))
        return factor

    def note_errors(self, error: Floats, std: Floats, share: Floats) -> None:
        """`error` and `std` are [node, content], of a sample that was split by `share`."""
        error = error.clip(-3 * std, 3 * std)
        weight = np.einsum("ijc,ijc->ic", share, share)
        together = (np.einsum("ijc,ic->jc", share, error) ** 2).sum(axis=0)
        apart, unit = (weight * error**2).sum(axis=0), (weight * std**2).sum(axis=0)
        latest = np.array([ratio(together, unit), ratio(apart, unit)])
        self._squares += (apart > 0) * (latest - self._squares) / _MEMORY

    def note_overload(self, loaded: Bools, excess: Floats) -> None:
        """Both are [site, content]. A cell that is not `loaded` teaches nothing.

        `excess` is the load beyond the capacity, in standard deviations of the forecast.
        """
        self._streak = (self._streak + 1) * (loaded & (excess > 0))
        chances = loaded.sum(axis=0)
        weight = np.interp(excess, _DEEP, (1, 2))
        misses = weight.sum(axis=0, where=(self._streak > 0) & (self._streak <= _STREAK))
        self._chances += chances
        boost = 1 + _EARLY_BOOST / (1 + self._chances * self._aim / _EARLY_OVERLOADS)
        step = _STEP * boost * np.sqrt(0.01 / self._aim / np.maximum(chances, 1))
        self._log += step * (misses - self._aim * chances)
        self._log = self._log.clip(math.log(_NARROWEST), math.log(_WIDEST))

    def snapshot(self) -> Snapshot:
        return {
            "aim": saved(self._aim),
            "log": saved(self._log, "content"),
            "chances": saved(self._chances, "content"),
            "streak": saved(self._streak, "site", "content"),
            "squares": saved(self._squares, "tally", "content"),
        }

    def restore(self, snapshot: Snapshot) -> None:
        self._log, self._squares = snapshot["log"].values, snapshot["squares"].values
        self._streak = snapshot["streak"].values
        # The factor for another epsilon is a fair start, but one to leave quickly.
        if snapshot["aim"].values == self._aim:
            self._chances = snapshot["chances"].values
