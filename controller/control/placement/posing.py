"""From the forecast to the demand that a solver is asked to place."""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.config import Network
from controller.control.forecast.calibrated import DemandForecast
from controller.control.load import site_load, site_std
from controller.control.routing.held import Held

_OF_PEAK = 0.6
"""Three equal sites keep two thirds of their capacity when one is lost. So with three in reach,
this spreads the replicas that bursts need anyway, and asks for no more."""


class Posed(NamedTuple):
    """The real nodes come first. After them, each of `held_sites` has a node that reaches it alone,
    and stands for the traffic that is held there. So no solver needs to know of held traffic.
    """

    nodes: tuple[str, ...]
    distance: Floats
    expected: DemandForecast
    held_sites: Ints
    left_out: Floats
    """[content]: demand so far beyond its share of the slots that it is not even asked about."""


def pose(
    network: Network,
    expected: DemandForecast,
    z: float,
    held: Held | None,
    cut_off: Bools,
    open: Bools,
) -> Posed:
    """`cut_off` is [node, site]. `open` [site, content] is where any replica may be placed."""
    names, distance = network.names, network.distance
    # A node with nowhere else to go keeps its replicas, or nothing would show that it is back.
    others = (np.isfinite(distance) & ~cut_off & open.any(axis=1)).any(axis=1, keepdims=True)
    distance = np.where(cut_off & others, np.inf, distance)

    sites, links = np.zeros(0, np.intp), network.links
    if held:
        share = held.share * open[links.site]
        sites = np.flatnonzero(links.by_site(share).any(axis=1))
        demand, mean, std = expected
        at_sites = (
            site_load(links, share, demand)[sites],
            np.array([site_load(links, share, step)[sites] for step in mean]),
            np.array([site_std(links, share, step)[sites] for step in std]),
        )
        parts = zip(expected, at_sites, strict=True)
        expected = DemandForecast(*(np.concatenate([a * held.free, b], -2) for a, b in parts))
        alone = np.where(sites[:, None] == np.arange(len(names.sites)), 0.0, np.inf)
        distance = np.vstack([distance, alone])
    nodes = (*names.nodes, *(f"traffic held at {names.sites[j]}" for j in sites))
    fair = _within_fair_share(network, np.isfinite(distance), expected, z)
    return Posed(nodes, distance, fair, sites, (expected.demand - fair.demand).sum(axis=0))


def reserve(posed: Posed, z: float) -> Floats:
    """[node, content]: the rate that must outlast the loss of a site.

    It is the forecast demand, or most of the peak where demand comes in bursts. A node's part of
    the peak is its part of the variance at the sites that it reaches.
    """
    demand, mean, std = posed.expected
    reach = np.isfinite(posed.distance)
    variance = (std**2).max(axis=0)
    pool = reach @ np.sqrt(reach.T @ variance) / reach.sum(axis=1, keepdims=True).clip(min=1)
    peak = mean.max(axis=0) + z * variance / pool.clip(min=1e-300)
    rate: Floats = np.maximum(demand, _OF_PEAK * peak)
    return rate


def _within_fair_share(
    network: Network, reach: Bools, expected: DemandForecast, z: float
) -> DemandForecast:
    """Cut each series that would fill its sites by itself to what the other contents leave.

    A solver that cannot place everything may give one content's absurd demand the slots of all.
    """
    need = (expected.mean + z * expected.std).max(axis=0) / network.capacity
    slots = reach @ network.max_replicas
    if (need.sum(axis=0).sum() <= slots[slots > 0]).all():
        return expected

    def nearby(need: Floats) -> Floats:
        """[node, content]: what falls on its sites, if each node spreads over all of its own."""
        spread: Floats = (reach * network.max_replicas).T @ (need / slots.clip(min=1)[:, None])
        return reach @ spread

    # Max-min fairness: the level at which the needs in a node's reach, cut to it, fill the slots.
    # Each is given one replica more, since pools at several sites all round up.
    ranked = np.sort(np.ceil(nearby(need)), axis=1)
    ranked += ranked > 0
    smaller = ranked.cumsum(axis=1) - ranked
    level = ((slots[:, None] - smaller) / np.arange(ranked.shape[1], 0, -1)).max(axis=1)[:, None]
    over = (need > level) & (slots > 0)[:, None]
    # Held traffic has nowhere else to go, so the others must, unless it could never fit.
    held = slice(len(network.names.nodes), None)
    over[held] &= expected.demand[held] / network.capacity > slots[held, None]
    if not over.any():
        return expected
    left = np.maximum(level - nearby(need * ~over), level / 2)
    part = need / nearby(need * over).clip(min=1e-9)
    limit = np.where(over, left * part * network.capacity, np.inf)
    mean = np.minimum(expected.mean, limit)
    std = np.minimum(expected.std, (limit - mean) / max(z, 1e-9))
    return DemandForecast(np.minimum(expected.demand, limit), mean, std)
