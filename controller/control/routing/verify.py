"""The last check before a split is published. It shares no code with the routers."""

from collections.abc import Iterator

import numpy as np

from controller.base.arrays import Bools, Floats, Ints

_TOLERANCE = 1e-3


def split_faults(
    share: Floats, reach: Bools, ready: Ints, down: Bools | None = None
) -> Iterator[tuple[str, Bools]]:
    """Each fault of `share` [node, site, content], with the [node, content] that have it."""
    used = share != 0
    total = share.sum(axis=1)
    barred = ~reach[:, :, None] if down is None else ~reach[:, :, None] | down
    for fault, where in (
        ("a share is not a number", ~np.isfinite(total)),
        ("a share is negative", (share < 0).any(axis=1)),
        ("the shares sum to more than 1", total > 1 + _TOLERANCE),
        ("a share goes to a site that is out of reach", (used & barred).any(axis=1)),
        ("a share goes to a site with no ready replica", (used & (ready <= 0)).any(axis=1)),
    ):
        if where.any():
            yield fault, np.asarray(where)
