"""What the agents say. Observed state only: nothing here is ever desired."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from controller.base.arrays import Bools, Ints
from controller.base.links import Links
from controller.base.names import Names

NEVER = -1
"""In place of an epoch: no command was sent, or none was confirmed."""


@dataclass(frozen=True, eq=False)
class ProxyChecks:
    """The proxies' health checks, as [link, content]. A change makes a new object.

    Both are true where the proxies of one node disagree, and neither where none checks.
    """

    links: Links
    up: Bools
    down: Bools

    @cached_property
    def any_up(self) -> Bools:
        """[site, content]"""
        return self.links.by_site(self.up)

    @cached_property
    def any_down(self) -> Bools:
        """[site, content]"""
        return self.links.by_site(self.down)


@dataclass
class Observed:
    heard: Bools
    """[site]: a status has arrived on our present connection to the broker."""
    online: Bools
    """[site]: true until the agent or its last will says otherwise."""
    site_epoch: Ints
    """[site]: the command that the site is working to."""
    ready: Ints
    """[site, content]"""
    draining: Ints
    """[site, content]"""
    node_epoch: Ints
    """[node]: the oldest split that one of the node's proxies may still use."""
    live_epoch: Ints
    """[node]: the same, without the proxies whose agent has gone."""
    node_online: Bools
    """[node]: one of its agents is connected."""
    node_gone: Bools
    """[node]: its agents are gone, or one has lately gone and no new one has taken its place."""
    checks: ProxyChecks | None = None

    @classmethod
    def unheard(cls, names: Names) -> Self:
        nodes, sites, contents = names.shape
        return cls(
            heard=np.zeros(sites, dtype=bool),
            online=np.ones(sites, dtype=bool),
            site_epoch=np.full(sites, NEVER),
            ready=np.zeros((sites, contents), dtype=np.int64),
            draining=np.zeros((sites, contents), dtype=np.int64),
            node_epoch=np.full(nodes, NEVER),
            live_epoch=np.full(nodes, NEVER),
            node_online=np.zeros(nodes, dtype=bool),
            node_gone=np.zeros(nodes, dtype=bool),
        )

    def recalling(self, confirmed: Ints) -> Self:
        """A node that has `confirmed` splits, and now has no status at all, has lost its agents.

        No last will says so if the broker and the controller have both restarted since.
        """
        lost = (self.node_epoch == NEVER) & ~self.node_online & (confirmed != NEVER)
        if not lost.any():
            return self
        return replace(
            self,
            node_epoch=np.where(lost, confirmed, self.node_epoch),
            live_epoch=np.where(lost, confirmed, self.live_epoch),
            node_gone=self.node_gone | lost,
        )

    @property
    def connected(self) -> Bools:
        """[site]: its agent is there, so what it says is current."""
        return self.heard & self.online
