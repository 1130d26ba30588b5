"""A reload carries state over by name, which works only where each axis says what it is."""

import numpy as np
import pytest

from controller.base.names import Names
from controller.control.demand.staleness import Staleness
from controller.control.rollout import Rollout, Timing

NAMES = Names(tuple("ab"), tuple("cde"), tuple("fghi"))
AXIS_OF_LENGTH = {2: "node", 3: "site", 4: "content"}


@pytest.mark.parametrize(
    "build",
    [
        lambda: Staleness(NAMES, patience=2),
        lambda: Rollout(NAMES, np.ones((2, 3), bool), np.full(3, 4), Timing(True, 1, 1, 1)),
    ],
    ids=["staleness", "rollout"],
)
def test_every_stored_axis_is_named_for_what_it_runs_over(build):
    for key, (axes, values) in build().snapshot().items():
        assert axes == tuple(AXIS_OF_LENGTH[length] for length in values.shape), key
        assert values.dtype.kind in "bif", key
