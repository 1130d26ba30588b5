"""What must hold of every order, whichever of the earlier commands have been obeyed so far.

The rollout is built to keep these. They are checked again here, by other means, so that a mistake
in it withholds a command and drops no traffic. `routing.verify` checks the splits.
"""

from collections.abc import Iterator

import numpy as np

from controller.base.arrays import Bools, Ints


def order_faults(
    before: Ints, after: Ints, *, addressed: Bools, present: Ints, max_replicas: Ints
) -> Iterator[tuple[str, Bools]]:
    """Each fault of ordering `after` in place of `before`, with the [site] that have it.

    All but `max_replicas` are [site, content]. `addressed` is where a split that may be in force
    sends traffic. `present` counts the replicas that hold a slot, those on their way out too.
    """
    added = (after - present).clip(min=0).sum(axis=1)
    emptied = (before > 0) & (after <= 0)
    for fault, where in (
        ("a count is negative", (after < 0).any(axis=1)),
        ("it removes the last replica that a split may use", (emptied & addressed).any(axis=1)),
        (
            "it takes the site over max_replicas",
            (added > 0) & (present.sum(axis=1) + added > max_replicas),
        ),
    ):
        if where.any():
            yield fault, np.asarray(where)
