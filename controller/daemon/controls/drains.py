"""Whether a drained site is known to serve nothing, and if not, what is still awaited."""

from collections.abc import Mapping
from itertools import compress

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.printable import printable
from controller.control.reasons import rate
from controller.control.rollout import Observed
from controller.control.view import View
from controller.formats.validation import listed


class DrainWatch:
    """One sample that looks clear is not enough, as its counters may be older than the shift. Every
    node that can reach the site must report again after it, and the site must still look clear.
    """

    def __init__(self) -> None:
        self._clear_since: dict[str, float] = {}
        self._proven: set[str] = set()

    def forget(self) -> None:
        """While nothing is heard from the fleet, or another controller steers it."""
        self._clear_since, self._proven = {}, set()

    def sample(self, view: View, observed: Observed, last_heard: Floats, now: float) -> None:
        names = view.network.names
        draining = compress(names.sites, view.network.draining)
        clear = [site for site in draining if not _obstacle(view, observed, site)]
        self._clear_since = {site: self._clear_since.get(site, now) for site in clear}
        self._proven = {
            site
            for site, since in self._clear_since.items()
            if (last_heard[_users(view, site)] > since).all()
        }

    def waiting_for(
        self, view: View, observed: Observed, site: str, lost: Mapping[str, list[str]]
    ) -> str | None:
        """`lost`: by node, the status topics of the agents that are gone."""
        if obstacle := _obstacle(view, observed, site):
            users = compress(view.network.names.nodes, _users(view, site))
            topics = [printable(topic) for node in users for topic in lost.get(node, ())]
            return f"{obstacle}; no agent is at {listed(topics)}" if topics else obstacle
        return None if site in self._proven else "the next counters to confirm it"


def unconfirmable(view: View, site: str) -> list[str]:
    """The nodes that report demand, but from which no proof of a split can come."""
    if view.config.rollout.confirm:
        return []
    blind = _users(view, site) & view.fresh.any(axis=1) & (np.array(view.evidence) == "sent")
    return list(compress(view.network.names.nodes, blind))


def _obstacle(view: View, observed: Observed, site: str) -> str | None:
    names, users = view.network.names, _users(view, site)
    j = names.site_index[site]
    for nodes, awaited in (
        (~view.fresh.any(axis=1), "counters from {}"),
        (view.differences["unconfirmed"], "{} to confirm the split"),
    ):
        if (nodes & users).any():
            return awaited.format(listed(compress(names.nodes, nodes & users)))
    if view.conditions[j] != "drained":
        if load := view.load[j].sum():
            return f"{rate(load)} to leave {site}"
        return f"every proxy to confirm a split without {site}"
    if (unsure := users & np.isin(view.evidence, ("none", "sent"))).any():
        return f"{listed(compress(names.nodes, unsure))} to confirm the split"
    if observed.connected[j] and (observed.ready[j] + observed.draining[j]).any():
        return f"the replicas at {site} to finish their requests"
    return None


def _users(view: View, site: str) -> Bools:
    """[node]: has the site in reach, or has had traffic there."""
    users: Bools = view.network.links.index[:, view.network.names.site_index[site]] >= 0
    return users
