"""The last check before a split is published. It shares no code with the routers."""

from collections.abc import Iterator

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.links import Links

_TOLERANCE = 1e-3


def split_faults(
    links: Links, share: Floats, ready: Ints, down: Bools | None = None
) -> Iterator[tuple[str, Bools]]:
    """Each fault of `share` [link, content], with the [content] that have it."""
    used, total = share != 0, links.by_node(share)
    barred = ~links.reach[:, None] if down is None else ~links.reach[:, None] | down
    for fault, where in (
        ("a share is not a number", ~np.isfinite(share)),
        ("a share is negative", share < 0),
        ("the shares sum to more than 1", total > 1 + _TOLERANCE),
        ("a share goes to a site that is out of reach", used & barred),
        ("a share goes to a site with no ready replica", used & (ready <= 0)[links.site]),
    ):
        if where.any():
            yield fault, np.asarray(where.any(axis=0))
