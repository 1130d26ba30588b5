"""Ways to serve single objects, and the linear program that fits them into the sites' capacity."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import sparse

from controller.arrays import Bools, Floats, Ints
from controller.planning.program import Program
from controller.planning.provision.instance import Instance, Shares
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
    def of(cls, instance: Instance, shares: Shares) -> Self:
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
    """The cheapest blend of columns. A site may overflow, at `penalty` for each unit of rate.

    A blend of routings is a routing, so any blend without overflow is a plan. It pays for the
    replicas of all its columns, but a basic solution blends at most one object for each site.
    """

    def __init__(self, instance: Instance, columns: Columns, penalty: float) -> None:
        self._instance = instance
        self._program = program = Program(penalty * instance.rate.sum())
        sites = len(instance.sites)
        self._overflow = program.add_variables(penalty * instance.room, np.inf)
        self._sites = program.add_rows(sites, (np.arange(sites), self._overflow, -1), upper=1)
        self._objects = program.add_rows(len(instance.objects), lower=1, upper=1)
        self.columns = columns[np.arange(0)]
        self.add(columns)

    def add(self, columns: Columns) -> None:
        count = len(columns)
        owner = sparse.csr_array(
            (np.ones(count), (np.arange(count), columns.object)), (count, len(self._objects))
        )
        use = columns.load @ sparse.diags_array(1 / self._instance.room)
        self._program.add_variables(columns.cost, np.inf, column=sparse.hstack([use, owner]).T)
        self.columns += columns

    def set_penalty(self, penalty: float) -> None:
        self._program.set_costs(self._overflow, penalty * self._instance.room)

    def solve(self, seconds: float) -> bool:
        return self._program.solve(seconds)

    @property
    def objective(self) -> float:
        return self._program.objective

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
        return self._program.duals[self._objects]

    def shares(self) -> Shares:
        weight = self._program.values[len(self._overflow) :]
        used = np.flatnonzero(weight > 1e-11)
        owner = self.columns.object[used]
        weight = weight[used] / np.bincount(owner, weight[used])[owner]
        shape = len(self._objects), len(self.columns)
        return sparse.csr_array((weight, (owner, used)), shape) @ self.columns.shares


def fit(
    instance: Instance,
    columns: Columns,
    propose: Callable[[Floats], Columns],
    rounds: int,
    search: Search[Shares],
) -> Floats | None:
    """Column generation. Offers each plan that it meets, and returns the last one's prices.

    `propose` is given a price for load at each site, and returns columns that suit it.
    """
    # A modest penalty keeps the first prices from swinging far. It rises while sites overflow.
    penalty = search.state.cost / instance.rate.sum() or 1.0
    mixture = Mixture(instance, columns, penalty)
    found = None
    for _ in range(rounds):
        if not mixture.solve(search.remaining):
            break
        if mixture.fits:
            shares, found = mixture.shares(), mixture.load_price
            search.offer(shares, instance.cost(shares))
        price = mixture.load_price
        new = propose(price)
        gain = mixture.object_price[new.object] - new.cost - new.load @ price
        settled = gain.clip(0).sum() <= 1e-4 * mixture.objective
        if settled and mixture.fits:
            break
        if settled:
            penalty *= 10
            mixture.set_penalty(penalty)
        mixture.add(new[gain > 0])
    return found
