"""Ways to serve single objects, and the linear program that fits them into the sites' capacity."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import sparse

from controller.base.arrays import Bools, Floats, Ints
from controller.planning.program import Program
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.search import Search


@dataclass(frozen=True)
class Columns:
    """Each column routes all of one object's demand, within its distance limit."""

    object: Ints
    cost: Floats
    """Storage, serving and distance."""
    load: Shares
    """Sparse [column, site]."""
    shares: Shares

    @classmethod
    def of(cls, instance: ProvisionInstance, shares: Shares) -> Self:
        """One for each object."""
        load = instance.loads(shares)
        cost = instance.size * ((load > 0) @ instance.storage)
        cost += instance.loads(shares, weight=instance.unit_cost).sum(axis=1)
        return cls(np.arange(len(load)), cost, sparse.csr_array(load), shares)

    def __len__(self) -> int:
        return len(self.object)

    def __getitem__(self, which: Ints | Bools) -> Self:
        return type(self)(*(getattr(self, field.name)[which] for field in fields(self)))

    def __add__(self, other: Self) -> Self:
        return type(self)(
            np.concatenate([self.object, other.object]),
            np.concatenate([self.cost, other.cost]),
            sparse.vstack([self.load, other.load], format="csr"),
            sparse.vstack([self.shares, other.shares], format="csr"),
        )

    def within(self, sites: Bools) -> Bools:
        """[column]: whether it uses no other site."""
        return np.asarray(self.load @ ~sites == 0)


class Mixture:
    """The cheapest blend of columns. A site may overflow, at a price.

    A blend of routings is a routing, so any blend without overflow is a plan. It pays for the
    replicas of all its columns, but a basic solution blends at most one object for each site.
    """

    def __init__(
        self,
        instance: ProvisionInstance,
        columns: Columns,
        typical_cost: float,
        fixed: Columns | None = None,
    ) -> None:
        """The objects of `fixed` keep those columns, and stay out of the program."""
        self._instance = instance
        self._program = program = Program(typical_cost, grows=True)
        sites = len(instance.sites)
        self._overflow = program.add_variables(instance.room, np.inf)
        self._idle = program.add_variables(np.zeros(sites), np.inf)
        entries = (np.arange(sites), self._overflow, -1), (np.arange(sites), self._idle, 1)
        self._fixed = fixed = fixed or columns[np.arange(0)]
        taken = fixed.load.sum(axis=0) / instance.room
        self._sites = program.add_rows(sites, *entries, upper=1 - taken)
        self._free = np.setdiff1d(np.arange(len(instance.objects)), fixed.object)
        self._objects = program.add_rows(len(self._free), lower=1, upper=1)
        self._low = np.zeros(sites)
        self.columns = columns[np.arange(0)]
        self.add(columns)

    def add(self, columns: Columns) -> None:
        columns = columns[np.isin(columns.object, self._free)]
        count, row = len(columns), np.searchsorted(self._free, columns.object)
        owner = sparse.csr_array(
            (np.ones(count), (np.arange(count), row)), (count, len(self._objects))
        )
        use = columns.load @ sparse.diags_array(1 / self._instance.room)
        self._program.add_variables(columns.cost, np.inf, column=sparse.hstack([use, owner]).T)
        self.columns += columns

    def confine(self, low: Floats, high: Floats) -> None:
        """Keeps the price of load in a box: capacity can be sold at `low` and bought at `high`."""
        self._low = low
        self._program.set_costs(self._idle, -low * self._instance.room)
        self._program.set_costs(self._overflow, high * self._instance.room)

    def solve(self, seconds: float) -> bool:
        return self._program.solve(seconds)

    @property
    def is_unconfined(self) -> bool:
        return self.fits and not (self._low * (self._program.values[self._idle] > 1e-9)).any()

    @property
    def fits(self) -> bool:
        return bool(self._program.values[self._overflow].max() <= 1e-9)

    @property
    def load_price(self) -> Floats:
        """[site]: what one more unit of capacity would save."""
        return np.maximum(-self._program.duals[self._sites], 0) / self._instance.room

    @property
    def object_price(self) -> Floats:
        """[object]: a new column helps if, with its load priced in, it costs less than this."""
        price = np.full(len(self._instance.objects), -np.inf)
        price[self._free] = self._program.duals[self._objects]
        return price

    def shares(self) -> Shares:
        weight = self._program.values[2 * len(self._sites) :]
        used = np.flatnonzero(weight > 1e-11)
        owner = self.columns.object[used]
        weight = weight[used] / np.bincount(owner, weight[used])[owner]
        chosen = self.columns[used] + self._fixed
        weight = np.append(weight, np.ones(len(self._fixed)))
        shape = len(self._instance.objects), len(chosen)
        blend = sparse.csr_array((weight, (chosen.object, np.arange(len(chosen)))), shape)
        return blend @ chosen.shares


def fit(
    instance: ProvisionInstance,
    columns: Columns,
    price: Floats,
    propose: Callable[[Floats], Columns],
    rounds: int,
    search: Search[Shares],
    fixed: Columns | None = None,
) -> Floats | None:
    """Column generation from a guess at the `price` of load at each site.

    `propose` returns columns that suit such prices. Each plan that is met is offered to `search`,
    and the prices of the last are returned.
    """
    typical = columns.cost.mean() * len(instance.objects) or search.state.cost or 1.0
    mixture = Mixture(instance, columns, typical, fixed)
    # Left free, prices swing so far that the columns which suit them are of no use.
    leeway = 0.1 * typical / instance.rate.sum()
    found = None
    for left in reversed(range(rounds)):
        if not left and found is None:
            leeway *= 1e3
        mixture.confine(np.maximum(price - leeway, 0), price + leeway)
        if not mixture.solve(search.remaining):
            break
        price = mixture.load_price
        if mixture.fits:
            shares, found = mixture.shares(), price
            search.offer(shares, instance.cost(shares))
        if not left:
            break
        new = propose(price)
        gain = mixture.object_price[new.object] - new.cost - new.load @ price
        settled = gain.clip(0).sum() <= 2e-4 * search.state.cost
        if settled and mixture.is_unconfined:
            break
        leeway *= 1 if mixture.is_unconfined else 4 if settled else 1.5
        mixture.add(new[gain > 0])
    return found
