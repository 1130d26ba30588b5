"""One step of the Lagrangian iteration, for every cell of some contents at once.

A cell is a (content, site). Its replica count is a mix of two neighbouring whole numbers, which
makes the relaxation tighter than one with fractional replicas. The three whole numbers nearest to
the count are the cell's levels. Each level has its own `fill`, the shares that it would take at
the rewards on offer, and its own `worth`, the price on load at which that fill just fits.

Level k lives in row k mod 3, so when a count drifts only the level with no weight is replaced.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from controller.base.arrays import Floats, Ints
from controller.solvers.decomposition.bound import content_bounds
from controller.solvers.scaled import Model

# Single precision halves the time. The bound is worked out afresh in double.
Singles = NDArray[np.float32]

_REWARD_STEP = 0.15
_REPLICA_STEP = 0.5
_INERTIA = 0.25
"""Resistance of a share to change. Without it, a node with no variance would be all or nothing."""
_NEAR_MISS = 0.1
_REVIEW_EVERY = 16
_ROWS = np.arange(3)[:, None]


@dataclass(frozen=True)
class DualState:
    """Where the iteration stands, in terms that carry over to a problem with other demand."""

    reward: Floats
    """[content, node], for each replica's worth of load."""
    replicas: Floats
    """[cell]"""
    size: Floats
    """[content, node]: the demand that those replicas are for."""
    worth: Singles
    """[level, cell]"""
    arcs: Ints
    fill: Singles
    """[level, entry of `arcs`]"""
    blend: Floats
    """[content, site, step]: how often each step has been the cell's worst."""


class DualIteration:
    """Methods replace arrays and never write into them, so a shallow copy is a snapshot."""

    def __init__(self, model: Model, price: Floats, guess: DualState | None = None) -> None:
        self.model = model
        nodes, sites = model.distance.shape
        self._weight = model.size + 0.05 * sites / nodes
        self._lower, self._upper = model.at_least.ravel(), model.at_most.ravel()
        self._age = 4 * _REVIEW_EVERY if guess else 0
        guess = guess or self._cheapest_sites(price)
        self._reward = np.minimum(guess.reward * self._weight, model.origin_cost)
        self._worth, self._arcs, self._fill = guess.worth, guess.arcs, guess.fill
        fill = self._by_site(self._fill.mean(axis=0))
        before, now = ((size[:, None] @ fill).ravel() + 0.1 for size in (guess.size, model.size))
        self.replicas: Floats = (guess.replicas * now / before).clip(self._lower, self._upper)
        self._blend = guess.blend
        if self._blend.shape[2] != model.mean.shape[1]:
            self._blend, self._age = np.zeros((*model.held.shape, model.mean.shape[1])), 0
        self._review()
        self._share = self._fill.mean(axis=0)
        self._short = np.zeros_like(self._reward)

    def guess(self) -> DualState:
        reward = self._reward / self._weight
        return DualState(
            reward, self.replicas, self.model.size, self._worth, self._arcs, self._fill, self._blend
        )

    def step(self, price: Floats, pull: float = 0.0, tilt: Floats | float = 0.0) -> None:
        """`pull` draws counts to whole numbers, and `tilt` [cell] leans them up or down."""
        self._age += 1
        if self._age % _REVIEW_EVERY == 0:
            self._review()
        middle = self._middle()
        level = middle - 1 + (_ROWS + 1 - middle) % 3
        cost = self.model.replica_cost(level.reshape(3, *self.model.held.shape), price)
        scale = np.tile(price_scale(self.model, price), len(self.model.held))
        net = self._refill(level, scale) - cost.reshape(3, -1)
        below, at, above = net[(middle - 1 + _ROWS) % 3, np.arange(middle.size)]

        count, offset = self.replicas, self.replicas - middle
        pace = _REPLICA_STEP * np.maximum(count, 1) / scale
        up = count + pace * (above - at) + pull * (np.maximum(offset, 0) - 0.5) + tilt
        down = count + pace * (at - below) + pull * (np.minimum(offset, 0) + 0.5) + tilt
        rises = (up > middle) & ((offset >= 0) | (down >= middle))
        stride = np.maximum(0.3, 0.1 * middle)
        move = _between(np.where(rises, up, np.minimum(down, middle)) - count, -stride, stride)
        self.replicas = _between(count + move, self._lower, self._upper)

        # A large count can stride past its levels. The outer level's fill is then stretched.
        within = _between(self.replicas, middle - 1, middle + 1)
        mix = np.maximum(1 - np.abs(level - within), 0) * (level > 0)
        mix *= 1 + (self.replicas - within) / middle
        self._share = np.einsum("ka,ka->a", self._spread(mix), self._fill)
        served = np.bincount(self._source, self._share, self._reward.size)
        short = self.model.servable - served.reshape(self._reward.shape)
        # Looking one step ahead is what makes a primal-dual iteration settle and not circle.
        rise = self._reward_step * (2 * short - self._short)
        self._reward = _between(self._reward + rise, 0, self.model.origin_cost)
        self._short = short

    def bounds(self, price: Floats) -> Floats:
        worths = self._worth.astype(np.float64)
        return content_bounds(self.model, self._reward, price, worths, *self._blended())

    def shares(self) -> Floats:
        """[content, node, site]"""
        return self._by_site(self._share)

    def worth(self) -> Floats:
        """[content, site]: the price on load at the level nearest to the count."""
        worth = self._worth[self._middle() % 3, np.arange(self.replicas.size)]
        return worth.reshape(self.model.held.shape).astype(np.float64)

    def _middle(self) -> Ints:
        middle: Ints = np.maximum(np.rint(self.replicas), 1).astype(np.int64)
        return middle

    def _refill(self, level: Ints, scale: Floats) -> Floats:
        """Move each level's fill and worth one step. Returns what the level earns."""
        profit = self._reward.astype(np.float32).take(self._source) - self._travel
        worth = self._worth
        bend = self._bend()
        wish = (profit + self._inertia * self._fill - self._spread(worth) * self._mean) / bend
        self._fill = fill = wish.clip(0, 1)
        self._margin = np.sqrt(self._total(self._variance * fill * fill))

        # Level 0 earns nothing, but its row is kept fit for the level that will replace it.
        room = np.maximum(level, 0.7)
        excess = self._total(self._mean * fill) + self._margin - room
        slope = self._total((wish == fill) * self._mean_squared / bend)
        self._worth = np.maximum(worth + excess / (2 * slope + 4 * room / scale), 0).astype(
            np.float32
        )
        income: Floats = (self._total(profit * fill) - worth * excess) * (level > 0)
        return income

    def _review(self) -> None:
        """Weigh each cell's steps, and keep only the arcs that are in use or nearly worth using."""
        model = self.model
        contents, steps, nodes = model.mean.shape
        site, node = model.arcs
        if steps > 1:
            share = self._by_site(self._fill.mean(axis=0) + 1e-6)
            load = model.mean @ share + np.sqrt(model.variance @ share**2)
            worst = load.argmax(axis=1)[:, :, None] == np.arange(steps)
            pace = max(1 / (1 + self._age / _REVIEW_EVERY), 0.1)
            self._blend = self._blend + pace * (worst - self._blend)
        mean, variance = self._blended()

        self._stake = np.maximum(self._weight, self._reward)
        worth = self._worth.min(axis=0).reshape(contents, -1)[:, site]
        wanted = (self._reward + _NEAR_MISS * self._stake)[:, node] > model.travel + worth * mean
        wanted.put(self._arcs[self._fill.any(axis=0)], True)
        wanted &= model.at_most[:, site] > 0
        fill = np.zeros((3, wanted.size), np.float32)
        fill[:, self._arcs] = self._fill
        self._arcs = arcs = np.flatnonzero(wanted)
        self._fill = fill.take(arcs, axis=1)

        content, arc = np.divmod(arcs, max(site.size, 1))
        self._source = content * nodes + node[arc]
        self._count = np.bincount(content * model.slots.size + site[arc], None, self.replicas.size)
        self._used = np.flatnonzero(self._count)
        self._first = (self._count.cumsum() - self._count)[self._used]
        self._mean, self._variance, self._travel = (
            values.take(arcs).astype(np.float32) for values in (mean, variance, model.travel)
        )
        self._mean_squared = self._mean**2
        self._inertia = (_INERTIA * self._stake.take(self._source)).astype(np.float32)
        self._margin = np.sqrt(self._total(self._variance * (self._fill**2 + 1e-3)))

        # A node with many sites to choose from answers a change of reward strongly.
        open_part = np.minimum(self.replicas + 0.2, 1).repeat(self._count)
        response = np.bincount(
            self._source, open_part / self._bend().mean(axis=0), contents * nodes
        )
        caution = 1 / (_REWARD_STEP * self._stake) + response.reshape(contents, nodes)
        self._reward_step = 1 / caution

    def _bend(self) -> Singles:
        """[level, arc]: how fast the cost of a share rises with the share."""
        bend: Singles = self._spread(self._worth / (self._margin + 1e-3)) * self._variance
        bend += self._inertia
        return bend

    def _blended(self) -> tuple[Floats, Floats]:
        """Mean and variance [content, arc] at each cell's blend of the steps."""
        model = self.model
        site, node = model.arcs
        if model.mean.shape[1] == 1:
            return model.mean[:, 0, node], model.variance[:, 0, node]
        margin = self._blend @ np.sqrt(model.variance)
        return (self._blend @ model.mean)[:, site, node], margin[:, site, node] ** 2

    def _cheapest_sites(self, price: Floats) -> DualState:
        """Send each node, whole, to the site that is cheapest if replicas come in fractions."""
        model = self.model
        contents, steps, nodes = model.mean.shape
        site, node = model.arcs
        sites = model.slots.size
        load = (2 * model.mean.max(axis=1) + model.size) / 3 * model.servable
        asking = np.where(model.at_most > 0, model.maintain + price, np.inf)
        offers = np.full((contents, nodes, sites), np.inf)
        offers[:, node, site] = model.travel + (load[:, node] + 1e-12) * asking[:, site]
        cheapest = offers.argmin(axis=2)
        cell = cheapest + sites * np.arange(contents)[:, None]
        arcs = np.flatnonzero(cheapest[:, node] == site)
        return DualState(
            reward=offers.min(axis=2) / self._weight,
            replicas=np.bincount(cell.ravel(), load.ravel(), contents * sites).astype(np.float64),
            size=model.size,
            worth=np.tile((model.maintain + price).astype(np.float32), (3, contents)),
            arcs=arcs,
            fill=np.ones((3, arcs.size), np.float32),
            blend=np.zeros((contents, sites, steps)),
        )

    def _by_site(self, values: Singles) -> Floats:
        site, node = self.model.arcs
        dense = np.zeros((*self._reward.shape, self.model.slots.size))
        content, arc = np.divmod(self._arcs, max(site.size, 1))
        dense[content, node[arc], site[arc]] = values
        return dense

    def _total(self, values: Singles) -> Singles:
        """[level, arc] summed to [level, cell]."""
        total = np.zeros_like(self._worth)
        total[:, self._used] = np.add.reduceat(values, self._first, axis=1)
        return total

    def _spread(self, values: Singles | Floats) -> Singles:
        """[level, cell] copied out to [level, arc]."""
        return values.astype(np.float32, copy=False).repeat(self._count, axis=1)


def price_scale(model: Model, price: Floats) -> Floats:
    """[site]: 1, or more where slots are dear. Steps in cost grow with it, to keep their effect."""
    scale: Floats = np.maximum(model.maintain + price, 1.0)
    return scale


def _between(values: Floats, lower: Floats | Ints | float, upper: Floats | Ints) -> Floats:
    """`np.clip`, without the overhead that matters on a small network."""
    clipped: Floats = np.minimum(np.maximum(values, lower), upper)
    return clipped
