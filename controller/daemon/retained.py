"""What the broker remembers of earlier runs."""

from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from controller.base.names import ORIGIN, Names, is_name
from controller.config import Config
from controller.control.retirement import InForce
from controller.protocol.codec import counts_of, shares_of
from controller.protocol.messages import ReplicasCommand, SplitCommand


@dataclass
class Retained:
    """The commands that the broker held when we connected."""

    replicas: dict[str, ReplicasCommand] = field(default_factory=dict)
    splits: dict[str, SplitCommand] = field(default_factory=dict)
    epoch: int = 0
    """The highest that a controller's status has shown."""

    def in_force(self, config: Config, epoch: int) -> InForce:
        """A name outside the config counts only in a command newer than `epoch`, our own.

        A site that has a share and no order was a fixed one. Its size is lost, so it is taken to
        be the largest, and keeps its traffic until it is replaced.
        """
        orders = {
            site: order.replicas
            for site, order in self.replicas.items()
            if site in config.sites or order.epoch > epoch
        }
        sites = [*orders | config.sites]
        newer = (command.split for command in self.splits.values() if command.epoch > epoch)
        largest = max(site.max_replicas for site in config.sites.values())
        lost: dict[str, dict[str, int]] = {}
        for content, shares in chain.from_iterable(split.items() for split in newer):
            for site in sorted(shares.keys() - {ORIGIN, *sites}):
                lost.setdefault(site, {})[content] = largest
        contents = sorted(
            {content for order in self.replicas.values() for content in order.replicas}
            | set(config.contents)
        )
        names = Names(
            *(tuple(filter(is_name, each)) for each in (self.splits, [*sites, *lost], contents))
        )
        orders |= lost
        replicas = [counts_of(orders.get(site, {}), names) for site in names.sites]
        used = [shares_of(self.splits[node].split, names).any(axis=1) for node in names.nodes]
        fixed = [
            config.sites[site].fixed is not None if site in config.sites else site in lost
            for site in names.sites
        ]
        # A node that has left may not have applied its last split, and the one before is unknown.
        left = [n not in config.access_nodes and self.splits[n].epoch > epoch for n in names.nodes]
        unsure = np.outer(np.array(left, bool), ~np.array(fixed, bool))
        return InForce(
            names,
            np.array(replicas, np.int64).reshape(names.shape[1:]),
            np.array(used, bool).reshape(names.shape[:2]) | unsure,
            np.array(fixed, bool),
            np.ones(len(names.contents)),
            np.zeros(len(names.sites), dtype=bool),
        )
