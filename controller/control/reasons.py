"""Why each change was made, in words for the operator."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import ORIGIN, Names
from controller.control.load import WHOLE, site_load, site_peak
from controller.control.placement.problem import Plan, Problem
from controller.control.rollout import Breach, Commands

_LISTED_SPLITS = 20
"""Beyond this many in one step, splits are summed up by content."""

Kind = Literal["replicas", "split", "overflow", "site", "solver", "withheld"]


@dataclass(frozen=True)
class Reason:
    kind: Kind
    text: str
    warning: bool = False
    site: str | None = None
    content: str | None = None
    node: str | None = None


def rate(value: float) -> str:
    return f"{value:,.0f}/s" if value >= 100 else f"{value:.3g}/s"


def for_replicas(
    problem: Problem, plan: Plan, before: Ints, after: Ints, causes: Mapping[str, Bools]
) -> Iterator[Reason]:
    """`causes` maps a phrase to the [site, content] cells that it explains."""
    changed = np.argwhere(after != before)
    if not len(changed):
        return
    forecast = site_load(plan.share, problem.demand)
    busiest = np.argmax((problem.mean + problem.z * problem.std).sum(axis=1), axis=0)
    mean, std = (
        np.take_along_axis(a, busiest[None, None], 0)[0] for a in (problem.mean, problem.std)
    )
    margin = (site_peak(plan.share, mean, std, problem.z) - forecast).clip(min=0)
    for j, c in changed:
        site, content = problem.names.sites[j], problem.names.contents[c]
        why = [f"forecast {rate(forecast[j, c])}, margin {rate(margin[j, c])}"]
        if not plan.share[:, j, c].any():
            why = ["no traffic is planned here"]
        why += [phrase for phrase, cells in causes.items() if cells[j, c]]
        text = f"{content} at {site} {before[j, c]} → {after[j, c]}: {'; '.join(why)}"
        yield Reason("replicas", text, site=site, content=content)


def for_overflow(names: Names, before: Floats, after: Floats) -> Iterator[Reason]:
    """Says when a content's planned overflow, in requests a second, starts or ends."""
    for c in np.flatnonzero((before > 0) != (after > 0)):
        content = names.contents[c]
        if after[c]:
            text = f"{content}: {rate(after[c])} goes to origin, as no site in reach has room"
        else:
            text = f"{content}: all demand fits at the sites again"
        yield Reason("overflow", text, warning=bool(after[c]), content=content)


def for_splits(names: Names, commands: Commands, ready: Ints, demand: Floats) -> Iterator[Reason]:
    before, after = commands.share_before[commands.nodes], commands.share[commands.nodes]
    changed = (before != after).any(axis=1)
    if changed.sum() > _LISTED_SPLITS:
        moved = (abs(after - before).sum(axis=1) / 2 * demand[commands.nodes]).sum()
        text = (
            f"{changed.sum():,} splits at {changed.any(axis=1).sum():,} access nodes revised, "
            f"moving {rate(moved)}: to fit the forecast to the replicas that are ready"
        )
        yield Reason("split", text)
        return
    for row, c in np.argwhere(changed):
        i, old, new = commands.nodes[row], before[row, :, c], after[row, :, c]
        node, content = names.nodes[i], names.contents[c]
        lost = [names.sites[j] for j in np.flatnonzero((old > 0) & (ready[:, c] == 0))]
        if lost:
            why = f"no replica is ready at {', '.join(lost)}"
        elif new.sum() < WHOLE:
            why = f"forecast {rate(demand[i, c])} does not fit the replicas that are ready"
        else:
            why = f"best fit for a forecast of {rate(demand[i, c])}"
        text = f"{content} from {node} {_shares(names, old)} → {_shares(names, new)}: {why}"
        yield Reason("split", text, content=content, node=node)


def for_sites(names: Names, was_online: Bools, online: Bools) -> Iterator[Reason]:
    for j in np.flatnonzero(was_online != online):
        news = "is back online" if online[j] else "is offline: its traffic moves at once"
        yield Reason("site", f"{names.sites[j]} {news}", not online[j], site=names.sites[j])


def for_stalls(names: Names, was_stalled: Bools, stalled: Bools) -> Iterator[Reason]:
    for j, c in np.argwhere(stalled & ~was_stalled):
        site, content = names.sites[j], names.contents[c]
        text = f"{content} at {site} did not become ready in time: placing it elsewhere"
        yield Reason("site", text, warning=True, site=site, content=content)


def for_breach(names: Names, breach: Breach) -> Reason:
    if breach.kind == "split":
        content = names.contents[breach.place]
        text = f"a new split of {content} is withheld and the last one stays: {breach.fault}"
        return Reason("withheld", text, warning=True, content=content)
    site = names.sites[breach.place]
    text = f"a new order for {site} is withheld and the last one stays: {breach.fault}"
    return Reason("withheld", text, warning=True, site=site)


def _shares(names: Names, share: Floats) -> str:
    parts = [f"{names.sites[j]} {share[j]:.0%}" for j in np.flatnonzero(share)]
    if share.sum() < WHOLE:
        parts.append(f"{ORIGIN} {1 - share.sum():.0%}")
    return f"({', '.join(parts)})"
