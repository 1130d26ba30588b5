"""Feedback that makes epsilon true: the factor by which each content's margins are widened.

The placement takes errors to be normal and independent between nodes. They are neither, so two
corrections are learned: how much the nodes at a site move together, and what is then still needed
for overload to come as often as was asked. The second is adaptive conformal inference, on the
logarithm of the factor: up a step for each overload, and down epsilon steps for each chance of one.
"""

import math

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.links import Links
from controller.base.snapshot import Snapshot, saved
from controller.control.forecast import tuning
from controller.control.forecast.base import ratio
from controller.control.load import site_load


class Margin:
    """Arrays are [content] unless they say otherwise."""

    def __init__(self, epsilon: float, sites: int, contents: int) -> None:
        self._aim = tuning.TARGET_SHARE * epsilon
        self._log = np.full(
            contents, tuning.HEAVY_TAIL * math.log10(tuning.NEUTRAL_EPSILON / epsilon)
        )
        self._chances = np.zeros(contents)
        self._streak = np.zeros((sites, contents), dtype=np.int64)
        self._squares = np.zeros((2, contents))
        """Of the sites' errors: as they were, and as they would be with independent nodes."""

    @property
    def factor(self) -> Floats:
        together, apart = (
            self._squares + tuning.CORRELATION_PRIOR_SAMPLES / tuning.CORRELATION_MEMORY
        )
        factor: Floats = np.exp(self._log) * np.sqrt(np.maximum(together / apart, 1))
        return factor

    def note_errors(self, error: Floats, std: Floats, links: Links, share: Floats) -> None:
        """`error` and `std` are [node, content], of a sample that was split by `share`."""
        error = error.clip(-tuning.CORRELATION_CLIP * std, tuning.CORRELATION_CLIP * std)
        weight = links.by_node(share**2)
        together = (site_load(links, share, error) ** 2).sum(axis=0)
        apart, unit = (weight * error**2).sum(axis=0), (weight * std**2).sum(axis=0)
        latest = np.array([ratio(together, unit), ratio(apart, unit)])
        self._squares += (apart > 0) * (latest - self._squares) / tuning.CORRELATION_MEMORY

    def note_overload(self, loaded: Bools, excess: Floats) -> None:
        """Both are [site, content]. A cell that is not `loaded` teaches nothing.

        `excess` is the load beyond the capacity, in standard deviations of the forecast.
        """
        self._streak = (self._streak + 1) * (loaded & (excess > 0))
        chances = loaded.sum(axis=0)
        weight = np.interp(excess, tuning.DEEP_OVERLOAD_STDS, (1, tuning.DEEP_OVERLOAD_WEIGHT))
        misses = weight.sum(axis=0, where=(self._streak > 0) & (self._streak <= tuning.MAX_STREAK))
        self._chances += chances
        boost = 1 + tuning.EARLY_BOOST / (1 + self._chances * self._aim / tuning.EARLY_OVERLOADS)
        scale = np.sqrt(tuning.REFERENCE_TARGET / self._aim / np.maximum(chances, 1))
        step = tuning.FEEDBACK_STEP * boost * scale
        self._log += step * (misses - self._aim * chances)
        self._log = self._log.clip(math.log(tuning.MIN_FACTOR), math.log(tuning.MAX_FACTOR))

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
