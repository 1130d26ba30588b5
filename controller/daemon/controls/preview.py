"""What a change of overrides would move, at today's demand. A quick estimate, with no margin."""

from dataclasses import dataclass, replace

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import ORIGIN
from controller.config import Config, Network
from controller.control.forecast.calibrated import DemandForecast
from controller.control.load import site_load
from controller.control.placement.goal import Goal
from controller.control.placement.greedy import greedy, repaired
from controller.control.placement.shares import Shares
from controller.control.reasons import rate
from controller.control.routing.held import with_splits
from controller.control.view import View
from controller.formats.validation import listed

_NEGLIGIBLE = 1e-4
"""Of all demand."""
_LISTED_SITES = 12


@dataclass(frozen=True)
class Preview:
    lines: list[str]
    stranded: str | None = None
    """The traffic that the change would leave to the origin, in words."""


@dataclass(frozen=True)
class _Estimate:
    load: Floats
    """[site]"""
    replicas: Ints
    """[site, content]"""
    overflow: float
    served: Bools
    """[node, content]: some site in reach may hold it."""


def preview(view: View, wanted: Config) -> Preview:
    names, demand = view.network.names, np.nan_to_num(view.demand)
    view, wanted = _up_to_date(view), _steered_as(view.config, wanted)
    if waiting := _pins_beyond_capacity(view, Network.from_config(wanted), demand):
        return Preview(waiting)
    before = _estimate(view, view.config, demand)
    after = _estimate(view, wanted, demand)
    dust, now = _NEGLIGIBLE * demand.sum(), view.load.sum(axis=1)

    lines, added = [], (after.replicas - view.ready).clip(min=0).sum(axis=1)
    added[view.network.is_fixed] = 0  # Its caches exist, although none counts while it is drained.
    moved = [j for j in np.argsort(-abs(after.load - now)) if abs(after.load - now)[j] > dust]
    for j in moved[:_LISTED_SITES]:
        more = f", after about {added[j]:,} more replicas are ready" if added[j] > 1 else ""
        more = ", after one more replica is ready" if added[j] == 1 else more
        lines.append(f"{names.sites[j]}: {rate(now[j])} → {rate(after.load[j])}{more}")
    if moved[_LISTED_SITES:]:
        lines.append(f"and {len(moved) - _LISTED_SITES:,} more sites")
    if abs(after.overflow - view.overflow.sum()) > dust:
        lines.append(f"{ORIGIN}: {rate(view.overflow.sum())} → {rate(after.overflow)}")

    stranded, extra = None, after.overflow - before.overflow
    if (cut := before.served & ~after.served).any():
        nodes = listed(names.nodes[i] for i in np.flatnonzero(cut.any(axis=1)))
        contents = listed(names.contents[c] for c in np.flatnonzero(cut.any(axis=0)))
        stranded = f"no other site in reach could serve {contents} to {nodes}"
    elif extra > dust:
        stranded = f"{rate(extra)} would go to the origin"

    if np.isnan(view.demand).all():
        lines.append("No demand is known yet, so there is no telling what would move.")
    elif not lines:
        lines.append("No traffic has to move.")
    elif not stranded and after.overflow <= dust:
        lines.append("The sites can carry it.")
    return Preview(lines, stranded)


def _up_to_date(view: View) -> View:
    """Counts by site are up to two samples old, and so miss a split that has just been applied."""
    follows = np.array(view.evidence) == "measured"
    follows &= ~np.any(list(view.differences.values()), axis=0)
    follows &= view.epoch > 0
    return replace(
        view, share=np.where(follows[view.network.links.node, None], view.wanted, view.share)
    )


def _pins_beyond_capacity(view: View, network: Network, demand: Floats) -> list[str]:
    """The controller holds a new pin back for as long as it would overload a site."""
    links, names, share = network.links, network.names, network.pinned_share
    new = links.by_node(share != view.network.pinned_share) & network.pinned
    new &= links.by_node(abs(share - view.wanted) > _NEGLIGIBLE)
    load = site_load(links, share, demand)
    most = np.minimum(network.at_most, view.sites.limit) * network.capacity
    over = links.by_site(new[links.node] & (share > 0)) & (load > most * (1 + _NEGLIGIBLE))
    return [
        f"The pin waits, and moves nothing: {names.sites[j]} can serve {rate(most[j, c])} of "
        f"{names.contents[c]}, and would get {rate(load[j, c])}."
        for j, c in np.argwhere(over)
    ]


def _steered_as(config: Config, wanted: Config) -> Config:
    """`config` with the drains, pins and pause of `wanted`. It keeps the names of the view."""
    sites = {
        name: site.model_copy(update={"drain": wanted.sites.get(name, site).drain})
        for name, site in config.sites.items()
    }
    pins = {name: node.pinned_split for name, node in wanted.access_nodes.items()}
    nodes = {
        name: node.model_copy(update={"pinned_split": pins.get(name, {})})
        for name, node in config.access_nodes.items()
    }
    return config.model_copy(
        update={"sites": sites, "access_nodes": nodes, "paused": wanted.paused}
    )


def _estimate(view: View, config: Config, demand: Floats) -> _Estimate:
    network, sites = Network.from_config(config), view.sites
    links, closed = network.links, (network.at_most == 0) | (sites.limit == 0)
    barred = closed[links.site] | links.taken_from(sites.cut_off)[:, None] | ~links.reach[:, None]
    pinned = network.pinned & ~links.by_node((network.pinned_share > 0) & barred)
    held = with_splits(links, None, network.pinned_share, pinned)

    steady = DemandForecast(demand, demand[None], np.zeros_like(demand)[None])
    goal, floor = Goal(config, network), np.zeros_like(view.ready)
    problem = goal.round("sites", sites, steady, held, floor, view.response_size).problem
    problem = replace(problem, replicas=view.ready, survive=None)

    # Traffic stays where it is, unless it has to leave or an override has been holding it.
    afresh, freed = greedy(problem), _freed(view, config, network)[links.node]
    share = np.where(freed, afresh.shares.on_pairs(links.node, links.site), view.share)
    needed = np.ceil(site_load(links, share, demand) / network.capacity - _NEGLIGIBLE)
    plan = repaired(
        problem,
        np.maximum(view.ready, needed.astype(np.int64) * links.by_site(freed)),
        Shares.of_pairs(problem.names.shape, links.node, links.site, share),
    )
    carried, possible = (each.shares.load(problem.demand).sum() for each in (plan, afresh))
    if carried < possible * (1 - _NEGLIGIBLE):
        plan = afresh
    load = plan.shares.load(problem.demand).sum(axis=1)
    overflow = demand.sum() - load.sum()
    overflow *= overflow > _NEGLIGIBLE * demand.sum()
    return _Estimate(load, plan.replicas, float(overflow), links.by_node(~barred))


def _freed(view: View, config: Config, network: Network) -> Bools:
    """[node, content]: has a choice under `config` that it lacks now."""
    reopened = (view.network.draining & ~network.draining)[network.links.site]
    resumed = view.config.paused and not config.paused
    unpinned = view.network.pinned & ~network.pinned
    freed: Bools = unpinned | network.links.by_node(reopened)[:, None] | resumed
    return freed
