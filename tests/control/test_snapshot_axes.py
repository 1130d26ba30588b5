"""A reload carries state over by name, which works only where each axis says what it is."""

import pytest

from controller.config import Network
from controller.control.demand.staleness import Staleness
from controller.control.rollout import Rollout, Timing
from tests.support.configs import config

NETWORK = Network.from_config(
    config(
        access_nodes={node: {"distances": dict.fromkeys("cde", 1)} for node in "ab"},
        sites={site: {"max_replicas": 4} for site in "cde"},
        contents={content: {"replica_capacity": 1} for content in "fghi"},
    )
)
AXIS_OF_LENGTH = {2: "node", 3: "site", 4: "content", 6: "link"}


@pytest.mark.parametrize(
    "build",
    [
        lambda: Staleness(NETWORK.links, 4, patience=2),
        lambda: Rollout(NETWORK, Timing(True, 1, 1, 1)),
    ],
    ids=["staleness", "rollout"],
)
def test_every_stored_axis_is_named_for_what_it_runs_over(build):
    for key, (axes, values) in build().snapshot().items():
        assert axes == tuple(AXIS_OF_LENGTH[length] for length in values.shape), key
        assert values.dtype.kind in "bif", key
