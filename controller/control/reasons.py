"""Why each change was made, in words for the operator."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import ORIGIN, Names
from controller.config import Network
from controller.control.load import WHOLE, site_load
from controller.control.placement.problem import Plan, Problem
from controller.control.placement.survival import Shortfall
from controller.control.rollout import Breach, Commands, SiteState

_LISTED_NAMES = 6
_LISTED_SPLITS = 20
"""Beyond this many in one step, splits are summed up by content."""

Kind = Literal["replicas", "split", "overflow", "survive", "site", "node", "solver", "withheld"]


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
    shares = plan.shares
    forecast, used = shares.load(problem.demand), shares.load(np.ones_like(problem.demand)) > 0
    busiest = np.argmax((problem.mean + problem.z * problem.std).sum(axis=1), axis=0)
    mean, std = (
        np.take_along_axis(a, busiest[None, None], 0)[0] for a in (problem.mean, problem.std)
    )
    margin = (shares.load(mean) + problem.z * np.sqrt(shares.variance(std)) - forecast).clip(min=0)
    for j, c in changed:
        site, content = problem.names.sites[j], problem.names.contents[c]
        why = [f"forecast {rate(forecast[j, c])}, margin {rate(margin[j, c])}"]
        if not used[j, c]:
            why = ["no traffic is planned here"]
        why += [phrase for phrase, cells in causes.items() if cells[j, c]]
        text = f"{content} at {site} {before[j, c]} → {after[j, c]}: {'; '.join(why)}"
        yield Reason("replicas", text, site=site, content=content)


def for_overflow(names: Names, before: Floats, after: Floats) -> Iterator[Reason]:
    """Says when a content's planned overflow, in requests a second, starts or ends.

    A plan leaves demand out to keep its margin, but a split fills that margin before it sheds.
    """
    for c in np.flatnonzero((before > 0) != (after > 0)):
        content = names.contents[c]
        if after[c]:
            text = (
                f"{content}: the sites in reach lack room for {rate(after[c])} of the forecast "
                "with its margin. What they cannot serve will go to the origin"
            )
        else:
            text = f"{content}: the forecast and its margin fit at the sites again"
        yield Reason("overflow", text, warning=bool(after[c]), content=content)


def for_survival(
    names: Names, before: Shortfall | None, after: Shortfall | None
) -> Iterator[Reason]:
    """Says when a plan first fails to survive the loss of a site, and when one does again."""
    if after and not before:
        site, node, content = (
            names.sites[after.site],
            names.nodes[after.node],
            names.contents[after.content],
        )
        text = (
            f"the loss of {site} would strand {rate(after.rate)}, most of it {content} from "
            f"{node}: the other sites in reach have too few slots or too little bandwidth"
        )
        yield Reason("survive", text, warning=True, site=site, content=content, node=node)
    elif before and not after:
        yield Reason("survive", "the loss of any one site can be survived again")


def for_splits(
    network: Network, commands: Commands, sites: SiteState, demand: Floats, first: Bools
) -> Iterator[Reason]:
    """`first`: each [node] that had no split, and so followed its proxy's own config."""
    if commands.share is commands.share_before:
        return
    names, links = network.names, network.links
    changed = links.by_node(commands.share != commands.share_before)
    if changed.sum() > _LISTED_SPLITS:
        difference = commands.share - commands.share_before
        moved = site_load(links, np.abs(difference, out=difference), demand).sum() / 2
        text = (
            f"{changed.sum():,} splits at {changed.any(axis=1).sum():,} access nodes revised, "
            f"moving {rate(moved)}: to fit the forecast to the replicas that are ready"
        )
        yield Reason("split", text)
        return
    for i, c in np.argwhere(changed):
        old, new = (links.at_sites(i, a[:, c]) for a in (commands.share_before, commands.share))
        node, content = names.nodes[i], names.contents[c]
        left = (old > 0) & (new == 0)
        down = left & links.at_sites(i, sites.checks.down[:, c]) if sites.checks else left & False
        if down.any():
            why = f"its proxy finds {_listed(names.sites, down)} down"
        elif (lost := left & (sites.ready[:, c] == 0)).any():
            why = f"no replica is ready at {_listed(names.sites, lost)}"
        elif network.pinned[i, c] and np.allclose(
            new, links.at_sites(i, network.pinned_share[:, c])
        ):
            why = "the split is pinned"
        elif (leaving := (new < old) & network.draining).any():
            why = f"{_listed(names.sites, leaving)} is being drained"
        elif new.sum() < WHOLE:
            why = f"forecast {rate(demand[i, c])} does not fit the replicas that are ready"
        else:
            why = f"best fit for a forecast of {rate(demand[i, c])}"
        was = "(no split yet)" if first[i] else _shares(names, old)
        text = f"{content} from {node} {was} → {_shares(names, new)}: {why}"
        yield Reason("split", text, content=content, node=node)


def for_health(names: Names, before: SiteState, after: SiteState) -> Iterator[Reason]:
    """Each change that a new plan should answer."""
    if not (before.troubled or after.troubled):
        return
    for j in np.flatnonzero((before.away != after.away) | (before.offline != after.offline)):
        if after.offline[j]:
            news = "is offline: its traffic moves at once"
        elif after.away[j]:
            news = "has lost its agent: its replicas go on serving, but it takes no orders"
        else:
            news = "is back online"
        yield Reason("site", f"{names.sites[j]} {news}", bool(after.away[j]), site=names.sites[j])

    known = (before.offline | after.offline)[:, None]
    for cells, news, warning in (
        (
            after.emptied & ~before.failing & ~known,
            "has lost every ready replica: placing it elsewhere",
            True,
        ),
        (
            after.failing & ~after.emptied & ~before.failing & ~known,
            "is down for every proxy: placing it elsewhere",
            True,
        ),
        (
            after.doubted & ~before.doubted & ~after.failing & ~known,
            "may be down: placing it elsewhere",
            True,
        ),
        (before.doubted & ~after.doubted, "has been steady: using it again", False),
        (
            after.stalled & ~before.stalled,
            "did not become ready in time, or stay so: placing it elsewhere",
            True,
        ),
        (before.stalled & ~after.stalled, "may be tried again", False),
    ):
        for j in np.flatnonzero(cells.any(axis=1)):
            site, one = names.sites[j], np.flatnonzero(cells[j])
            content = names.contents[one[0]] if len(one) == 1 else None
            text = f"{_listed(names.contents, cells[j])} at {site} {news}"
            yield Reason("site", text, warning, site=site, content=content)

    for links, news in (
        (
            after.cut_off & ~before.cut_off,
            "cannot be reached from {}: placing their replicas elsewhere",
        ),
        (before.cut_off & ~after.cut_off, "may be tried again from {}"),
    ):
        for j in np.flatnonzero(links.any(axis=0)):
            text = f"{names.sites[j]} {news.format(_listed(names.nodes, links[:, j]))}"
            yield Reason("site", text, bool((links & after.cut_off).any()), site=names.sites[j])


def for_stuck(names: Names, before: Bools, after: Bools) -> Iterator[Reason]:
    if (stuck := after & ~before).any():
        text = (
            f"no confirmation from {_listed(names.nodes, stuck)}: planning for the split in force"
        )
        yield Reason("node", text, warning=True)
    if (freed := before & ~after).any():
        yield Reason("node", f"{_listed(names.nodes, freed)} confirmed again")


def for_adoption(replicas: Ints) -> Reason:
    return Reason("site", f"adopted {replicas.sum()} live replicas at {len(replicas)} sites")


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


def _listed(names: tuple[str, ...], chosen: Bools) -> str:
    found = [names[at] for at in np.flatnonzero(chosen)]
    more = len(found) - _LISTED_NAMES
    return ", ".join(found[:_LISTED_NAMES]) + (f" and {more:,} more" if more > 0 else "")
