"""What a change of overrides would move, at today's demand. A quick estimate, with no margin."""

from dataclasses import dataclass, replace

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import ORIGIN
from controller.config import Config, Network
from controller.control.forecast.calibrated import DemandForecast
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


def preview(view: View, wanted: Config, *, afresh: bool) -> Preview:
    """With `afresh` all traffic is placed anew. Otherwise only what has to move does."""
    names, demand = view.network.names, np.nan_to_num(view.demand)
    before = _estimate(view, view.config, demand, afresh=False)
    after = _estimate(view, _steered_as(view.config, wanted), demand, afresh=afresh)
    dust, now = _NEGLIGIBLE * demand.sum(), view.load.sum(axis=1)

    lines, added = [], (after.replicas - view.ready).clip(min=0).sum(axis=1)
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
        stranded = f"{rate(extra)} would go to the origin, as the sites cannot carry it"

    if np.isnan(view.demand).all():
        lines.append("No demand is known yet, so there is no telling what would move.")
    elif not lines:
        lines.append("No traffic has to move.")
    elif not stranded and after.overflow <= dust:
        lines.append("The sites can carry it.")
    return Preview(lines, stranded)


def _steered_as(config: Config, wanted: Config) -> Config:
    """`config` with the drains and pins of `wanted`. It keeps its names, which the view is in."""
    sites = {
        name: site.model_copy(update={"drain": wanted.sites.get(name, site).drain})
        for name, site in config.sites.items()
    }
    pins = {name: node.pinned_split for name, node in wanted.access_nodes.items()}
    nodes = {
        name: node.model_copy(update={"pinned_split": pins.get(name, {})})
        for name, node in config.access_nodes.items()
    }
    return config.model_copy(update={"sites": sites, "access_nodes": nodes})


def _estimate(view: View, config: Config, demand: Floats, *, afresh: bool) -> _Estimate:
    network, sites = Network.from_config(config), view.sites
    links, closed = network.links, (network.at_most == 0) | (sites.limit == 0)
    barred = closed[links.site] | links.taken_from(sites.cut_off)[:, None] | ~links.reach[:, None]
    pinned = network.pinned & ~links.by_node((network.pinned_share > 0) & barred)
    held = with_splits(links, None, network.pinned_share, pinned)

    steady = DemandForecast(demand, demand[None], np.zeros_like(demand)[None])
    goal, floor = Goal(config, network), np.zeros_like(view.ready)
    problem = goal.round("sites", sites, steady, held, floor, view.response_size).problem
    problem = replace(problem, replicas=view.ready, survive=None)

    plan = None
    if not afresh:
        share = Shares.of_pairs(problem.names.shape, links.node, links.site, view.share)
        plan = repaired(problem, view.ready, share)
    needed = problem.demand.sum() * (1 - _NEGLIGIBLE)
    if plan is None or plan.shares.load(problem.demand).sum() < needed:
        plans = filter(None, (plan, greedy(problem)))
        plan = max(plans, key=lambda each: each.shares.load(problem.demand).sum())
    load = plan.shares.load(problem.demand).sum(axis=1)
    overflow = demand.sum() - load.sum()
    overflow *= overflow > _NEGLIGIBLE * demand.sum()
    return _Estimate(load, plan.replicas, float(overflow), links.by_node(~barred))
