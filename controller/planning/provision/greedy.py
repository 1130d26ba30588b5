"""The paper's two-level greedy search: over sites, and within that over each object's replicas."""

import math
from collections.abc import Callable

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.planning.facility import describe, route_each
from controller.planning.program import Program
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.search import Search

_BETTER = 1 - 1e-9

Choose = Callable[[Bools, float], tuple[Bools, float] | None]
"""Given sets [choice, site] and a cost to beat, returns the cheapest set and its cost."""


def greedy(
    instance: ProvisionInstance, search: Search[Shares], *, interchange: bool = False
) -> None:
    """Drops only. With `interchange`, it adds and swaps too once no drop helps."""
    transport = _Transport(instance)

    def choose(choices: Bools, cost: float) -> tuple[Bools, float] | None:
        best = None
        for sites in choices:
            if search.done:
                return None
            if (shares := _place(instance, transport, sites, interchange)) is not None:
                search.offer(shares, instance.cost(shares))
                # A site is charged for even if it stays empty, so that dropping it is a saving.
                idle = instance.startup @ (sites & ~instance.leased(shares))
                if (total := instance.cost(shares) + idle) < cost * _BETTER:
                    best, cost = (sites, total), total
        return best

    _descend(instance.usable, choose, interchange)


def _descend(allowed: Bools, choose: Choose, interchange: bool) -> bool:
    """From all of `allowed`, makes the best move while one saves. False if it cannot start."""
    single = np.eye(len(allowed), dtype=bool)
    step = choose(allowed[None], math.inf)
    started = step is not None
    while step:
        held, cost = step
        drops, adds = held ^ single[held], single[allowed & ~held]
        step = choose(drops, cost)
        if interchange and not step:
            swaps = (drops[:, None] | adds).reshape(-1, len(held))
            step = choose(np.concatenate([held | adds, swaps]), cost)
    return started


def _place(
    instance: ProvisionInstance, transport: "_Transport", sites: Bools, interchange: bool
) -> Shares:
    """Objects in order of demand, each in the capacity that is left. None if one does not fit."""
    if not instance.might_suffice(sites):
        return None
    spare = instance.capacity * sites
    entries = []
    for index in np.argsort(-instance.rate, kind="stable"):
        transport.begin(index, spare)
        if not _descend(spare > 1e-9 * instance.capacity, transport.choose, interchange):
            return None
        spare = np.maximum(spare - transport.routing @ instance.demand[index], 0)
        site, customer = np.nonzero(transport.routing * instance.demand[index])
        entries.append(
            (np.full(len(site), index), customer, site, transport.routing[site, customer])
        )
    row, customer, site, share = map(np.concatenate, zip(*entries, strict=True))
    return instance.shares(row, customer, site, share, len(entries))


class _Transport:
    """The constrained transport problem of one object, (10) and (11).

    Without capacity it has a direct solution. That is a bound which rules out most choices, and
    is the answer whenever it fits, so few choices need the linear program.
    """

    def __init__(self, instance: ProvisionInstance) -> None:
        self._instance = instance
        self._unit_cost = np.ascontiguousarray(instance.unit_cost.T)
        self._distance = np.ascontiguousarray(np.where(instance.reach, instance.distance, -1).T)
        self._cost, self._excess = np.empty((2, *self._distance.shape))
        self.routing: Floats = np.zeros_like(self._cost)
        """[site, customer]: the shares of the last choice."""

    def begin(self, index: int, spare: Floats) -> None:
        instance = self._instance
        self._demand, self._spare = instance.demand[index], spare
        self._fixed = instance.size[index] * instance.storage
        self._program: Program | None = None
        wants = self._demand, instance.mix[index], instance.finite_limit[index]
        describe(self._unit_cost, self._distance, *wants, self._cost, self._excess)

    def choose(self, choices: Bools, cost: float) -> tuple[Bools, float] | None:
        customers = np.arange(len(self._demand))
        ends = np.zeros((len(choices), 3, len(customers)), np.int64)
        weight = np.zeros(len(choices))
        floors = route_each(self._fixed, self._cost, self._excess, choices, ends, weight)
        best = None
        for at in np.argsort(floors):
            if not floors[at] < cost * _BETTER:
                break
            routing, value = np.zeros_like(self._cost), floors[at]
            routing[ends[at, 0], customers] = weight[at]
            routing[ends[at, 1], customers] += 1 - weight[at]
            if (routing @ self._demand > self._spare * (1 + 1e-9)).any():
                routing, value = self._within_capacity(choices[at], value)
            if value < cost * _BETTER:
                best, cost, self.routing = (choices[at], value), value, routing
        return best

    def _within_capacity(self, stored: Bools, floor: float) -> tuple[Floats, float]:
        sites, customers = np.indices(self._cost.shape)
        rate = self._demand.sum()
        if self._program is None:
            self._program = program = Program(floor)
            usable = (self._distance >= 0) & (self._demand > 0)
            share = program.add_variables(self._cost * usable, usable)
            program.add_rows(len(sites), (sites, share, self._demand / rate))
            asked = self._demand > 0
            program.add_rows(len(asked), (customers, share, 1), lower=asked, upper=asked)
            program.add_rows(1, (0, share, self._excess * usable), upper=0)
        self._program.set_row_limits(sites[:, 0], self._spare * stored / rate)
        if not self._program.solve():
            return self.routing, math.inf
        routing = self._program.values.reshape(sites.shape) * stored[:, None]
        routing[routing < 1e-10] = 0
        routing /= routing.sum(axis=0).clip(1e-100)
        return routing, self._fixed @ stored + self._program.objective
