"""A fair plan from NumPy alone, to have in hand while Numba compiles."""

import numpy as np

from controller.base.arrays import Floats
from controller.errors import InputError
from controller.planning.provision.columns import Columns, fit
from controller.planning.provision.first_plan import first_plan
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.provision.routing import blend, cheapest_routing
from controller.planning.search import Search

_MOST_OBJECTS = 5_000
"""With more, compiling is the quicker way to a good plan."""


def rough(instance: ProvisionInstance, search: Search[Shares]) -> None:
    """Leases the sites that are cheapest for their capacity, with some to spare."""
    outlay = instance.startup + instance.capacity * instance.serving
    order = np.argsort(outlay / instance.room, kind="stable")
    before = np.cumsum(instance.capacity[order]) - instance.capacity[order]
    cheap = np.isin(np.arange(len(order)), order[before < 1.2 * instance.rate.sum()])
    sites = instance.completed(cheap, outlay)
    _fit(instance.at(sites), search)
    # On sites that barely meet the limits, each object needs most of them. More may cost less.
    if instance.startup @ ~sites < instance.costs(search.best)["storage"]:
        _fit(instance, search)


def _fit(instance: ProvisionInstance, search: Search[Shares]) -> None:
    def propose(price: Floats) -> Columns:
        return Columns.of(instance, _spread(instance, instance.unit_cost + price))

    try:
        start = first_plan(instance)
    except InputError:
        return
    search.offer(start, instance.cost(start))
    if len(instance.objects) > _MOST_OBJECTS:
        return
    columns = Columns.of(instance, start)
    columns += Columns.of(instance, cheapest_routing(instance, instance.unit_cost))
    free = np.zeros(len(instance.sites))
    fit(instance, columns + propose(free), free, propose, 6, search)


def _spread(instance: ProvisionInstance, unit_cost: Floats) -> Shares:
    """Customers use the nearest replica. Those that save most distance for their cost are added."""
    demand = instance.demand
    far = 1e6 * (instance.distance.max() + 1)
    distance = np.where(instance.reach, instance.distance, far)
    sites = np.flatnonzero(instance.usable)
    site = np.zeros(demand.shape, np.int64)
    way, paid = np.full(demand.shape, far), np.zeros(demand.shape)
    late = np.arange(len(demand))
    for _ in sites:
        mix, now, rate, cost = instance.mix[late], way[late], demand[late], paid[late]
        beyond = (mix * now).sum(axis=1) - instance.finite_limit[late]
        worth = np.zeros((len(late), len(sites)))
        for at, new in enumerate(sites):
            saved = np.maximum(now - distance[:, new], 0)
            extra = (rate * (saved > 0) * (unit_cost[:, new] - cost)).sum(axis=1)
            extra += instance.size[late] * instance.storage[new]
            worth[:, at] = np.minimum((mix * saved).sum(axis=1), beyond) / extra.clip(1e-100)
        choice = sites[worth.argmax(axis=1)]
        row, customer = np.nonzero(distance.T[choice] < now)
        site[late[row], customer] = choice[row]
        way[late[row], customer] = distance[customer, choice[row]]
        paid[late[row], customer] = unit_cost[customer, choice[row]]
        mean = (mix * way[late]).sum(axis=1)
        cut_off = ((way[late] == far) & (rate > 0)).any(axis=1)
        late = late[cut_off | (mean > instance.finite_limit[late] * (1 + 1e-9))]
        if not late.size:
            break
    site[late] = distance.argmin(axis=1)
    return blend(instance, np.arange(len(site)), site, site, np.ones(len(site)))
