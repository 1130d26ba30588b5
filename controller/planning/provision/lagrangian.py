"""The paper's Lagrangian heuristic: (5e) is priced, and the prices follow subgradient steps."""

import numpy as np

from controller.planning.program import Program
from controller.planning.provision.exact import Flows
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.provision.knapsack import cheapest_cover
from controller.planning.search import Search

_PATIENCE = 15
"""Steps without a better bound, after which their length is halved."""
_SHORTEST = 1e-3


def lagrangian(instance: ProvisionInstance, search: Search[Shares]) -> None:
    program = Program(search.state.cost)
    flows = Flows(program, instance)
    program.add_rows(len(instance.sites), flows.use, upper=1)
    storage = np.outer(instance.size, instance.storage)
    replica = np.ravel_multi_index((flows.object, flows.site), storage.shape)
    price = np.zeros(len(replica))  # μ × λ, since flows are shares and not rates
    length, best, stalled = 2.0, 0.0, 0
    while length > _SHORTEST and not search.done:
        # P1, (6) and (8): a leased site stores each object that is paid more than it costs.
        margin = storage - np.bincount(replica, price, storage.size).reshape(storage.shape)
        site_cost = instance.startup + np.minimum(margin, 0).sum(axis=0)
        leased = cheapest_cover(site_cost, instance.capacity, instance.rate.sum())
        stored = (margin < 0) & leased
        # P2, (7). Its routing is a plan, once each object is stored wherever it is served.
        program.set_costs(flows.share, flows.cost + price)
        if not program.solve(search.remaining):
            return
        shares = flows.shares(program.values)
        search.offer(shares, instance.cost(shares))
        bound = site_cost @ leased + program.objective
        search.prove(bound)

        stalled = 0 if bound > best * (1 + 1e-5) else stalled + 1
        best = max(best, bound)
        if stalled == _PATIENCE:
            length, stalled = length / 2, 0
        slope = program.values[flows.share] - stored.ravel()[replica]
        slope[(price == 0) & (slope < 0)] = 0
        if not slope.any():
            return
        price = np.maximum(price + length * (search.cost - bound) / (slope @ slope) * slope, 0)
