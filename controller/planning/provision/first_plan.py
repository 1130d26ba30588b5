"""A first plan and a first bound, or else the reason why there is no plan."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from controller.errors import InputError, OperationError
from controller.planning.inputs import named
from controller.planning.program import Program
from controller.planning.provision.columns import Columns, Mixture
from controller.planning.provision.exact import Flows
from controller.planning.provision.instance import ProvisionInstance, Shares
from controller.planning.provision.knapsack import fractional_cover
from controller.planning.provision.routing import cheapest_routing


def first_plan(instance: ProvisionInstance) -> Shares:
    """Any plan at all, whatever it costs. Raises `InputError` if there is none."""
    _check_reach(instance)
    common = _common_split(instance)
    late = instance.too_far(instance.loads(common, weight=instance.distance).sum(1) / instance.rate)
    if not late.any():
        return common
    return _fit(instance, Columns.of(instance, common)[~late])


def has_plan(instance: ProvisionInstance) -> bool:
    try:
        first_plan(instance)
    except InputError:
        return False
    return True


def first_bound(instance: ProvisionInstance) -> float:
    """Each kind of cost at its least, whatever that does to the others."""
    routing = instance.costs(cheapest_routing(instance, instance.unit_cost))
    storage = instance.size.sum() * instance.storage.min()
    startup = fractional_cover(instance.startup, instance.capacity, instance.rate.sum())
    return float(routing["serving"] + routing["distance"] + storage + startup)


def _check_reach(instance: ProvisionInstance) -> None:
    cut_off = instance.demand.any(axis=0) & ~instance.reach.any(axis=1)
    if cut_off.any():
        names = named("customer", np.array(instance.customers, object)[cut_off])
        raise InputError(f"no plan exists: no site with capacity is within reach of {names}")
    least = instance.least_mean_distance(np.ones(len(instance.sites), bool))
    if (late := np.flatnonzero(instance.too_far(least))).size:
        names = named("object", [instance.objects[index] for index in late])
        raise InputError(
            f"no plan exists: {names} cannot meet max_mean_distance. Served from the nearest "
            f"sites, {instance.objects[late[0]]!r} travels {least[late[0]]:.6g} on average, "
            f"and its limit is {instance.limit[late[0]]:.6g}"
        )


def _common_split(instance: ProvisionInstance) -> Shares:
    """The shortest routing that fits the sites and treats all of a customer's objects alike."""
    whole = replace(instance.merged(np.zeros(len(instance.objects), int)), limit=np.array([np.inf]))
    program = Program(whole.rate[0] * whole.distance.mean())
    flows = Flows(program, whole)
    program.add_rows(len(whole.sites), flows.use, upper=1)
    program.set_costs(flows.share, flows.rate * whole.distance[flows.customer, flows.site])
    if not program.solve():
        raise _shortage(whole)
    split = flows.shares(program.values).tocoo()
    asked = instance.demand[:, split.col // len(instance.sites)] > 0
    row, entry = np.nonzero(asked)
    shape = len(instance.objects), instance.reach.size
    return sparse.csr_array((split.data[entry], (row, split.col[entry])), shape)


def _shortage(whole: ProvisionInstance) -> InputError:
    """Names customers who together ask for more than all the sites in their reach can serve."""
    program = Program(whole.rate[0])
    flows = Flows(program, whole)
    program.add_rows(len(whole.sites), flows.use, upper=1)
    program.set_costs(flows.share, 0)
    asking = np.flatnonzero(whole.demand[0])
    rate = whole.demand[0, asking]
    program.add_variables(rate, np.inf, column=sparse.eye_array(len(asking)))
    program.solve()
    # By max-flow min-cut, these are the customers for whom one more request is one more unserved.
    short = asking[program.duals[flows.requests] > rate / 2]
    sites = whole.reach[short].any(axis=0)
    return InputError(
        f"no plan exists: the demand of {named('customer', [whole.customers[c] for c in short])} "
        f"is {whole.demand[0, short].sum():.6g}, but the capacity within reach is "
        f"{whole.capacity @ sites:.6g}, at {named('site', np.array(whole.sites, object)[sites])}"
    )


def _fit(instance: ProvisionInstance, known: Columns) -> Shares:
    """Column generation on the overflow alone, for when capacity and distance pull apart."""

    def free(columns: Columns) -> Columns:
        return replace(columns, cost=np.zeros(len(columns)))

    nearest = Columns.of(instance, cheapest_routing(instance, instance.distance))
    mixture = Mixture(instance, free(known + nearest), instance.rate.sum())
    while mixture.solve(np.inf):
        if mixture.fits:
            return mixture.shares()
        price = mixture.load_price
        new = Columns.of(instance, cheapest_routing(instance, price[None, :]))
        value = new.load @ price
        helps = value < mixture.object_price - 1e-9 * instance.rate
        if value.sum() > price @ instance.capacity * (1 + 1e-9) or not helps.any():
            full = named("site", np.array(instance.sites, object)[price > 1e-9])
            pressing = [instance.objects[k] for k in np.argsort(-value) if value[k] > 0]
            raise InputError(
                f"no plan exists: to meet max_mean_distance, {named('object', pressing)} "
                f"would need more capacity than there is at {full}"
            )
        mixture.add(free(new[helps]))
    raise OperationError("HiGHS could not solve the program that looks for a first plan")
