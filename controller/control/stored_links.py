"""Arrays on links in a snapshot, carried over to a network whose links are others."""

import numpy as np

from controller.base.arrays import Ints
from controller.base.links import Links
from controller.base.names import Names
from controller.base.snapshot import AxisArray, Snapshot, saved

_KEY = "links"


def with_links(snapshot: Snapshot, links: Links) -> Snapshot:
    return snapshot | {_KEY: saved([links.node, links.site], "end", "link")}


def stored_links(snapshot: Snapshot) -> tuple[Ints, Ints]:
    """The node and the site of each link."""
    node, site = snapshot[_KEY].values
    return node, site


def relinked(snapshot: Snapshot, old_names: Names, links: Links, names: Names) -> Snapshot:
    """`snapshot` on `links`. What lay on a pair that has no link any more is lost."""
    node, site = stored_links(snapshot)
    node = np.array([names.node_index.get(name, -1) for name in old_names.nodes], np.intp)[node]
    site = np.array([names.site_index.get(name, -1) for name in old_names.sites], np.intp)[site]
    link = np.where((node >= 0) & (site >= 0), links.index[node, site], -1)
    moved = {}
    for key, (axes, values) in snapshot.items():
        if axes[:1] == ("link",):
            moved[key] = AxisArray(axes, np.zeros((len(links), *values.shape[1:]), values.dtype))
            moved[key].values[link[link >= 0]] = values[link >= 0]
    return snapshot | moved
