"""Routing by local moves, for a network whose linear programs would outlast a sample.

A site's pressure is how far it has eaten into its margin: 0 when its load with the margin just
fits, and 1 when the mean alone does. Traffic flows from high pressure to low until the pressures
are level, and then moves nearer wherever there is room. The passes are counted, so the time is
bounded, and the next sample carries on from where this one stopped.
"""

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.control.routing.traffic import DUST, MOVE_PRICE, Traffic, margin_slopes

_RELIEF_PASSES, _NEARING_PASSES, _FILLING_PASSES = 24, 4, 4
_LEVEL = 0.03
"""Pressures this close are not worth a move."""
_DETOUR = 0.1
"""The pressure that the longest trip is worth, in choosing where to move."""


def diffused(traffic: Traffic, split: Floats, min_shift: float) -> Floats:
    flow = _Flow(traffic, split)
    for _ in range(_RELIEF_PASSES):
        if not flow.relieve():
            break
    for _ in range(_NEARING_PASSES):
        if not flow.draw_nearer(min_shift):
            break
    flow.shed()
    for _ in range(_FILLING_PASSES):
        if not flow.take_back():
            break
    return flow.share.reshape(split.shape)


class _Flow:
    """Arrays are flat: a source is a (content, node), and an arc a (source, choice)."""

    def __init__(self, traffic: Traffic, split: Floats) -> None:
        self._traffic = traffic
        self._choices = split.shape[2]
        self.share = split.ravel().copy()
        self._mean, self._margin = traffic.mean.ravel(), traffic.margin.ravel()
        self._capacity = traffic.capacity.ravel()
        # An arc that cannot be used leads to one more cell, which never looks attractive.
        self._cell = np.where(traffic.usable, traffic.cell, self._capacity.size).ravel()
        self._length = np.tile(traffic.length.ravel(), len(split))
        full = traffic.full_margin(*traffic.load(split)).ravel()
        self._depth = np.maximum(full, 0.003 * self._capacity) + 1e-100
        self._measure()

    def relieve(self) -> bool:
        pressure = (self._site_mean + self._site_margin - self._capacity) / self._depth
        arcs = self._used[pressure[self._cell[self._used]] > _LEVEL / 10]
        # Any site with room is as good as another, so the nearest of them wins.
        to = self._best(arcs, np.maximum(pressure, -_DETOUR), _DETOUR)
        here, there = pressure[self._cell[arcs]], pressure[self._cell[to]]
        steep = here - there > _LEVEL
        arcs, to, here, there = arcs[steep], to[steep], here[steep], there[steep]
        level = np.maximum((here + there) / 2, 0)
        rise, fall = self._slopes(arcs, to)
        order = self._length[to] - self._length[arcs] + np.maximum(there, 0) / _DETOUR
        amount = self._granted(arcs, order, self.share[arcs], fall, here - level)
        return self._move(arcs, to, self._granted(to, order, amount, rise, level - there))

    def draw_nearer(self, min_shift: float) -> bool:
        room = (self._capacity - self._site_mean - self._site_margin) / self._depth
        arcs = self._used[self._used % self._choices > 0]
        to = self._best(arcs, np.where(room > _LEVEL, 0.0, 2.0), 1.0)
        detour = self._length[to] - self._length[arcs]
        gains = (detour < -MOVE_PRICE) & (room[self._cell[to]] > _LEVEL)
        arcs, to, whole = arcs[gains], to[gains], self.share[arcs[gains]]
        rise, _ = self._slopes(arcs, to)
        amount = self._granted(to, detour[gains], whole, rise, room[self._cell[to]])
        return self._move(arcs, to, amount * (amount >= np.minimum(min_shift, whole)))

    def shed(self) -> None:
        """Send to the origin the mean demand that is over a site's capacity, the farthest first."""
        over = (self._site_mean - self._capacity) / self._depth
        arcs = self._used[over[self._cell[self._used]] > 0]
        mean, limit = self._mean[arcs // self._choices], over[self._cell[arcs]]
        self.share[arcs] -= self._granted(arcs, -self._length[arcs], self.share[arcs], mean, limit)
        self._measure()

    def take_back(self) -> bool:
        """Fill any site that has room for more mean demand from what goes to the origin."""
        left = self._traffic.unserved(self.share.reshape(self._traffic.usable.shape)).ravel()
        sources = np.flatnonzero(left > DUST)
        room = (self._capacity - self._site_mean) / self._depth
        to = self._best(sources * self._choices, -room, _DETOUR)
        mean, limit = self._mean[sources], room[self._cell[to]]
        amount = self._granted(to, self._length[to], left[sources], mean, limit)
        self.share[to] += amount
        self._measure()
        return bool(amount.any())

    def _measure(self) -> None:
        self._used = used = np.flatnonzero(self.share != 0)
        share, cell, source = self.share[used], self._cell[used], used // self._choices
        size = self._capacity.size
        self._site_mean = np.bincount(cell, share * self._mean[source], size)
        self._site_margin = np.sqrt(np.bincount(cell, (share * self._margin[source]) ** 2, size))

    def _best(self, arcs: Ints, score: Floats, per_length: float) -> Ints:
        """For each arc, its source's arc with the least `score` [cell] plus weighted length."""
        source = arcs // self._choices
        cells = self._cell.reshape(-1, self._choices).take(source, axis=0)
        total = np.append(score, np.inf).take(cells)
        total += per_length * self._length.reshape(-1, self._choices).take(source, axis=0)
        best: Ints = source * self._choices + total.argmin(axis=1)
        return best

    def _slopes(self, arcs: Ints, to: Ints) -> tuple[Floats, Floats]:
        """The load that a whole share would bring to `to`, and take from `arcs`."""
        mean, margin = self._mean[arcs // self._choices], self._margin[arcs // self._choices]
        rise, _ = margin_slopes(self.share[to], margin, self._site_margin[self._cell[to]])
        _, fall = margin_slopes(self.share[arcs], margin, self._site_margin[self._cell[arcs]])
        return mean + rise, mean + fall

    def _granted(
        self, arcs: Ints, order: Floats, wanted: Floats, load: Floats, limit: Floats
    ) -> Floats:
        """Shares granted in `order`, each while its site's change in pressure is under `limit`."""
        cell = self._cell[arcs]
        rank = (cell + order / (2.5 + 2.5 * np.abs(order))).argsort()
        cell, wanted = cell[rank], wanted[rank]
        push = load[rank] / self._depth[cell]
        # Capped, so that one huge request does not swamp the running sum's precision.
        asked = np.minimum(wanted * push, np.maximum(limit[rank], 0))
        before = asked.cumsum() - asked
        before -= np.maximum.accumulate(np.where(np.diff(cell, prepend=-1) > 0, before, 0.0))
        fits = np.maximum(limit[rank] - before, 0) / (push + 1e-100)
        granted = np.empty_like(wanted)
        granted[rank] = np.where(fits > wanted - DUST, wanted, fits * (fits > DUST))
        return granted

    def _move(self, arcs: Ints, to: Ints, amount: Floats) -> bool:
        self.share[arcs] -= amount
        np.add.at(self.share, to, amount)
        self._measure()
        return bool(amount.any())
