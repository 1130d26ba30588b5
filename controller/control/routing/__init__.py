"""The fast loop: with the replicas fixed, revise the split for the latest demand."""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.compiled import promptly
from controller.base.links import Links
from controller.base.parallel import in_parts
from controller.control.load import LARGE
from controller.control.routing import damping
from controller.control.routing.balance import balance
from controller.control.routing.bandwidth import divide, sent, unlimited
from controller.control.routing.overflow import Overflow, fit
from controller.control.routing.traffic import (
    DUST,
    TOLERANCE,
    Traffic,
    Usage,
    layout_of,
    measure,
    no_usage,
    place_all,
)

__all__ = ["route"]

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_STEPS, _FEWEST_STEPS, _MOST_STEPS = 40_000, 200, 2_000
"""Chains of moves in one call, and their range for one content. They bound the time, and the next
sample carries on. Only margins and distance depend on them."""
_DIVISIONS = 3
"""How often the bandwidth is divided, since some contents do not use their part."""


def route(
    *,
    links: Links,
    capacity: Floats,
    mean: Floats,
    std: Floats,
    z: float,
    current: Floats,
    min_shift: float,
    contents: Bools | None = None,
    down: Bools | None = None,
    bits: Floats | None = None,
    bandwidth: Floats | None = None,
) -> Floats:
    """The split [link, content] that first limits overload, then distance.

    `capacity` is [site, content], in requests a second that are ready; `mean` and `std` are
    [node, content]. Only mean demand that fits nowhere goes to the origin. A node keeps its
    `current` split exactly, unless it would move by `min_shift` or more, or a smaller move is
    needed against overload. Only `contents` are revised. Nothing goes where `down` [link, content]
    is true. The mean load, at `bits` [content] a response, stays within `bandwidth` [site], and so
    does the margin where there is room.
    """
    usable = (capacity > 0).take(links.site, axis=0)
    usable &= links.reach[:, None]
    if down is not None:
        usable[down] = False
    if bits is None or bandwidth is None:
        bits, bandwidth = np.zeros(mean.shape[1]), np.full(links.sites, np.inf)
    traffic = Traffic(usable, _plain(capacity), _plain(mean), _plain(std), max(float(z), 0.0))
    chosen = np.ones(mean.shape[1], bool) if contents is None else contents
    limits = _plain(bits), _plain(bandwidth)
    return _Revision(links, traffic, _plain(current), float(min_shift), chosen, *limits).split()


def _plain(values: Floats) -> Floats:
    """Any other kind of array would have the kernels compiled again."""
    ready = values.dtype == np.float64 and values.flags.carray
    return values if ready else np.array(values, float, order="C")


class _Revision:
    """One call of `route`. `share` is the split so far, and `usage` is always that of `share`."""

    def __init__(
        self,
        links: Links,
        traffic: Traffic,
        current: Floats,
        min_shift: float,
        chosen: Bools,
        bits: Floats,
        bandwidth: Floats,
    ) -> None:
        self.layout, self.traffic, self.current = layout_of(links), traffic, current
        self.min_shift, self.chosen, self.bits, self.bandwidth = min_shift, chosen, bits, bandwidth
        self.limited = bool(bandwidth.min(initial=np.inf) < np.inf and bits.any())
        self.share = current.copy()
        self.usage = no_usage(*traffic.capacity.shape)
        self.allowance = unlimited(*traffic.capacity.shape)
        self.wrong = np.zeros(traffic.mean.shape, bool)
        self.revised = np.zeros(len(chosen), bool)

    def split(self) -> Floats:
        usage, chosen = self.usage, self.chosen
        self._each(place_all, chosen, self.share, self.wrong, self.revised)
        self._measure(chosen | self.limited, self.share, usage)
        short = usage.load + np.sqrt(usage.variance) > self.traffic.capacity * (1 + TOLERANCE)
        self.revised |= chosen & (usage.detours | short.any(axis=0))
        self._balance()
        if self.revised.any():
            self._fit()
            self._undo_small_moves()
            self._undo_unless_better()
        return self.share

    def _balance(self) -> None:
        load, allowance = self.usage.load, self.allowance
        rounds = _DIVISIONS if self.limited else 1
        for _ in range(rounds):
            if self.limited:
                senders = load[self._short_of_bandwidth(self.usage)].any(axis=0) & (self.bits > 0)
                self.revised |= self.chosen & senders
            if not (count := int(self.revised.sum())):
                return
            self._divide_bandwidth()
            steps = min(max(_STEPS // count, _FEWEST_STEPS), _MOST_STEPS) // rounds
            self._each(balance, self.revised, allowance, steps, self.share)
            self._measure(self.revised, self.share, self.usage)
            if not self.limited or not (load > allowance.allowed - 2 * allowance.reserve).any():
                return

    def _fit(self) -> None:
        load, chosen, bandwidth = self.usage.load, self.chosen, self.bandwidth
        over = (load > self.traffic.capacity * (1 + DUST)).any()
        if not (over or (self.limited and (load @ self.bits > bandwidth).any())):
            return
        bits = self.bits * (chosen & self.limited)
        others = np.minimum(load, self.traffic.capacity) @ (self.bits - bits)
        order, left = (-bits).argsort(kind="stable"), np.maximum(bandwidth - others, 0)
        state = Overflow(order[chosen[order]], self.share, load, bits, left, self.revised)
        self._kernel(fit)(self.layout, self.traffic, state)
        self._measure(self.revised, self.share, self.usage)

    def _undo_small_moves(self) -> None:
        self._divide_bandwidth()
        known = self.usage, self.allowance, self.current, self.wrong, self.min_shift
        self._each(damping.undo_small_moves, self.revised, *known, self.share)
        self._measure(self.revised, self.share, self.usage)

    def _undo_unless_better(self) -> None:
        capacity, new, revised = self.traffic.capacity, self.usage, self.revised.nonzero()[0]
        old = no_usage(*capacity.shape)
        self._measure(self.revised | self.limited, self.current, old)
        goals, keep = np.zeros((len(self.bits), 2, 3)), np.asarray(self.wrong.any(axis=0))
        self._kernel(damping.judge)(revised, capacity, old, new, goals, keep)
        served, together = new.load.sum(axis=0), np.zeros_like(keep)
        if self.limited:
            # One content may have made way for another. Then they stand or fall together.
            load, variance = np.maximum(old.load, new.load), np.maximum(old.variance, new.variance)
            if self._short_of_bandwidth(Usage(load, variance, *new[2:])).any():
                together = self.revised & (self.bits > 0)
                keep[together] = keep[together].any() or self._better_together(together, goals, old)
        for c in revised:
            keep[c] = keep[c] or (not together[c] and damping.better(goals[c], served[c]))
        if (undone := self.revised & ~keep).any():
            np.copyto(self.share, self.current, where=undone)

    def _better_together(self, contents: Bools, goals: Floats, old: Usage) -> bool:
        if (old.load @ self.bits > self.bandwidth * (1 + TOLERANCE)).any():
            return True
        bits, served = self.bits * contents, self.usage.load.sum(axis=0) * contents
        total = goals[contents].sum(axis=0)
        total[:, 0] = bits @ goals[:, :, 0]
        requests_per_bit = served.sum() / (bits @ served + 1e-100)
        for n, usage in enumerate((old, self.usage)):
            mean, margin = self._kernel(sent)(usage, self.traffic.capacity, self.bits)
            risks = map(self._kernel(damping.risk), mean, margin, self.bandwidth)
            total[n, 1] += requests_per_bit * sum(risks)
        return damping.better(total, float(bits @ served))

    def _short_of_bandwidth(self, usage: Usage) -> Bools:
        """[site]: the mean with its margin does not fit."""
        mean, margin = self._kernel(sent)(usage, self.traffic.capacity, self.bits)
        return mean + margin > self.bandwidth * (1 + TOLERANCE)

    def _divide_bandwidth(self) -> None:
        if self.limited:
            limits = self.traffic.capacity, self.bits, self.bandwidth
            self._kernel(divide)(self.usage, *limits, self.revised, self.allowance)

    def _measure(self, contents: Bools, share: Floats, usage: Usage) -> None:
        self._each(measure, contents, share, max(self.min_shift, TOLERANCE), usage)

    def _each(self, kernel: Callable[..., None], contents: Bools, *arguments: Any) -> None:
        """Run a kernel that treats each of `contents` by itself."""

        def work(some: Ints) -> None:
            self._kernel(kernel)(some, self.layout, self.traffic, *arguments)

        if self.share.size < LARGE:
            work(contents.nonzero()[0])
        else:
            in_parts(work, contents.nonzero()[0])

    def _kernel(self, kernel: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        return promptly(kernel, self.share.size)
