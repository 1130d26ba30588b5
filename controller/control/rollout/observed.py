"""What the agents say about themselves. Observed state only: nothing here is ever desired."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from controller.base.arrays import Bools, Ints
from controller.base.names import Names

NEVER = -1
"""In place of an epoch: no command was sent, or none was confirmed."""


@dataclass
class Observed:
    heard: Bools
    """[site]: a status has arrived."""
    online: Bools
    """[site]: true until the site says otherwise."""
    site_epoch: Ints
    """[site]: the command that the site is working to."""
    ready: Ints
    """[site, content]"""
    node_epoch: Ints
    """[node]: the split that is applied; the oldest, where a node has several reporters."""

    @classmethod
    def unheard(cls, names: Names) -> Self:
        nodes, sites, contents = names.shape
        return cls(
            heard=np.zeros(sites, dtype=bool),
            online=np.ones(sites, dtype=bool),
            site_epoch=np.full(sites, NEVER),
            ready=np.zeros((sites, contents), dtype=np.int64),
            node_epoch=np.full(nodes, NEVER),
        )
