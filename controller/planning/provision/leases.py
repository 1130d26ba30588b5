"""The search for the sites to lease: Benders decomposition, with cuts from `pricing`."""

import math
import time

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.planning.provision.columns import Columns, fit
from controller.planning.provision.first_plan import has_plan
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.provision.knapsack import cheapest_cover
from controller.planning.provision.master import Master
from controller.planning.provision.pricing import ColumnPool, SitePrices, adjust, priced
from controller.planning.search import NEGLIGIBLE, Search

# The softness of each round of price steps. Prices move far while it is high.
_FROM_SCRATCH = tuple(np.geomspace(0.1, 0.004, 20))
_FROM_NEARBY = (0.05, 0.04, 0.025, 0.015, 0.008, 0.004)
_WHILE_DIVING = (0.04, 0.03, 0.015, 0.006)

_QUICK = 3
"""Nodes in the search for each object that are enough to find its columns, not to bound them."""
_MASTER_SECONDS = 2.0
_BALANCING_OBJECTS = 1500


class Leases:
    def __init__(self, instance: ProvisionInstance, search: Search[Shares]) -> None:
        self._instance = instance
        self._search = search
        self._pool = ColumnPool(instance, Columns.of(instance, search.best))
        self._master = Master(instance, search.state.cost)
        self._usable = instance.usable
        self._thorough = int(np.clip(1e9 / instance.flows, 100, 1000))
        self._deepest = self._thorough
        self._tried: set[bytes] = set()
        self._least_tried = math.inf
        """The least bound of the sets of sites that the master no longer considers."""
        self._rng = np.random.default_rng(0)
        self._dives = 0
        self._consulted = False
        self.exhausted = False
        """No other set of sites can beat the best plan."""
        rent = np.zeros((len(instance.objects), len(instance.sites)))
        self.prices = SitePrices(instance.startup / instance.room, rent)
        """The best that are known for the relaxation."""
        self.leased: Floats = self._usable.astype(float)
        """[site]: the share that the relaxation leases."""

    def relax(self, *, afresh: bool = True) -> None:
        """Solves the relaxation in which part of a site may be leased, and rounds that off."""
        self._ascend(_FROM_SCRATCH if afresh else _FROM_NEARBY)
        self._round_off(self.prices, self.leased)
        self._search.prove(self._least(self.prices, self._thorough))

    def tighten(self) -> None:
        """Goes on with the relaxation, for a better bound. Each time it searches deeper."""
        self._ascend(_FROM_SCRATCH[len(_FROM_SCRATCH) // 2 :])
        self._deepest = min(3 * self._deepest, 5000)
        self._search.prove(self._least(self.prices, self._deepest))

    def dive(self) -> None:
        """Decides a few sites at a time, and prices the rest again, down to a whole set.

        Each dive after the first starts by turning against the best plan at one site.
        """
        instance, rng = self._instance, self._rng
        prices, leased, best = self.prices, self.leased, self._best()
        least, most = leased > 0.98, (leased > 0.01) | best
        if self._dives:
            least = best & (least | (rng.random(len(best)) < 0.3))
            odds = np.abs(best - leased) + 0.01 * self._usable
            site = rng.choice(len(odds), p=odds / odds.sum())
            least[site] = most[site] = not best[site]
        self._dives += 1
        while instance.might_suffice(most) and self._search.remaining:
            for softness in _WHILE_DIVING:
                placed = self._estimate(prices, most)
                unpaid = instance.startup - prices.income(instance)
                if placed + unpaid @ np.where(unpaid < 0, most, least) >= self._cutoff:
                    return
                prices, leased = self._adjusted(prices, softness, least, most)
            doubt = np.flatnonzero((leased > 0.05) & (leased < 0.95))
            if len(doubt) <= 1:
                self._round_off(prices, leased)
                return
            ranked = doubt[np.argsort(-leased[doubt])]
            least = leased >= leased[ranked[len(ranked) // 5]]
            if instance.might_suffice(leased > 0.01):
                most = leased > 0.01

    def consult(self, *, nearby: bool = False) -> None:
        """Tries the set of sites that looks best to the master, or the best near the plan's."""
        instance, search = self._instance, self._search
        if not nearby and not self._consulted:
            # Where leases are most of the cost, low prices leave the master the most to go by.
            for share in (0, 0.5):
                self._cut(
                    SitePrices(self.prices.load * share, self.prices.rent * share), self._thorough
                )
            self._consulted = True
        deadline = time.monotonic() + min(_MASTER_SECONDS, search.remaining)
        while (seconds := deadline - time.monotonic()) > 0:
            sets, bound = self._master.propose(seconds, self._best() if nearby else None)
            search.prove(min(bound, self._least_tried))
            self.exhausted |= bound >= self._cutoff
            for sites in sets:
                if not instance.might_suffice(sites):
                    self._master.demand_more_than(sites)
            if self.exhausted or not sets:
                return
            if instance.might_suffice(sets[0]):
                self._examine(sets[0])
                return

    def lease(self, sites: Bools, prices: SitePrices) -> None:
        """Plans for exactly these sites, unless a bound shows that it would be in vain."""
        instance, pool = self._instance, self._pool
        if sites.tobytes() in self._tried or not instance.might_suffice(sites):
            return
        self._tried.add(sites.tobytes())
        no_rent = np.zeros_like(prices.rent)
        prices = SitePrices(prices.load, no_rent)

        def unpaid() -> float:
            return float((instance.startup - prices.income(instance)) @ sites)

        def bound() -> float:
            return float(pool.place(prices, sites, self._thorough)[1].sum() + unpaid())

        for softness in _FROM_NEARBY:
            hopeless = self._estimate(prices, sites) + unpaid() >= self._cutoff
            if hopeless and (least := bound()) >= self._cutoff:
                break
            prices = SitePrices(self._adjusted(prices, softness, sites, sites)[0].load, no_rent)
        else:
            load = self._fit(sites, prices)
            least = bound()
            if load is not None and least < self._cutoff:
                prices = SitePrices(load, no_rent)
                least = max(least, bound())
            if load is None and not has_plan(instance.at(sites)):
                least = math.inf
        self._least_tried = min(self._least_tried, least)
        self._master.exclude(sites)

    def _fit(self, sites: Bools, prices: SitePrices) -> Floats | None:
        """In a large catalogue the most requested objects are usually enough to balance sites."""
        instance, pool = self._instance, self._pool

        def propose(load: Floats) -> Columns:
            return pool.place(SitePrices(load, prices.rent), sites, _QUICK)[0]

        best, columns = propose(prices.load), pool.cheapest(prices, sites, 4)
        ranked, balancing = np.argsort(-instance.rate), _BALANCING_OBJECTS
        while True:
            fixed = best[ranked[balancing:]]
            if (fixed.load.sum(axis=0) <= instance.capacity).all():
                load = fit(instance, columns, prices.load * sites, propose, 15, self._search, fixed)
                if load is not None or not fixed:
                    return load
            balancing *= 3

    def _ascend(self, schedule: tuple[float, ...]) -> None:
        for softness in schedule:
            self._search.prove(self._least(self.prices, _QUICK))
            self.prices, self.leased = self._adjusted(
                self.prices, softness, np.zeros_like(self._usable), self._usable
            )

    def _estimate(self, prices: SitePrices, sites: Bools) -> float:
        """The priced cost of good columns: no bound, but much nearer the truth than a quick one."""
        return float(priced(self._pool.place(prices, sites, _QUICK)[0], prices).sum())

    def _best(self) -> Bools:
        return self._instance.leased(self._search.best)

    def _round_off(self, prices: SitePrices, leased: Floats) -> None:
        instance = self._instance
        reluctance = (1.01 - leased) * (instance.startup + 1e-6 * self._search.state.cost)
        enough = cheapest_cover(reluctance, instance.capacity, instance.rate.sum())
        for sites in (leased > 0.5, enough):
            self.lease(instance.completed(sites & self._usable, reluctance), prices)

    def _examine(self, sites: Bools) -> None:
        # A cut made a little way towards the relaxation says more about other sets of sites.
        leased = (0.8 * sites + 0.2 * self.leased).clip(1e-9) * self._usable
        prices = self.prices
        for softness in _FROM_NEARBY:
            prices = self._adjusted(prices, softness, leased, leased)[0]
            self._pool.place(prices, self._usable, _QUICK)
        placed, unpaid = self._cut(prices, self._thorough)
        if placed + unpaid @ sites < self._cutoff:
            self.lease(sites, prices)

    @property
    def _cutoff(self) -> float:
        return self._search.cost / (1 + max(self._search.gap, NEGLIGIBLE / 2))

    def _adjusted(
        self, prices: SitePrices, softness: float, least: Floats | Bools, most: Floats | Bools
    ) -> tuple[SitePrices, Floats]:
        sites = most > 0
        self._pool.trim(prices, sites)
        known = self._pool.columns[self._pool.columns.within(sites)]
        return adjust(
            self._instance, known, prices, softness, least.astype(float), most.astype(float)
        )

    def _cut(self, prices: SitePrices, effort: int) -> tuple[float, Floats]:
        """No plan costs less than the first, plus the second summed over its sites."""
        placed = float(self._pool.place(prices, self._usable, effort)[1].sum())
        income = prices.income(self._instance)
        if effort > _QUICK:
            self._master.add_cut(placed, income)
        return placed, self._instance.startup - income

    def _least(self, prices: SitePrices, effort: int) -> float:
        placed, unpaid = self._cut(prices, effort)
        return placed + float(np.minimum(unpaid, 0).sum())
