"""Why a node's split in force is not the one that is wanted. For the status page and metrics."""

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.config import Network
from controller.control.load import WHOLE
from controller.control.rollout import NEVER, Rollout
from controller.control.view import Cause


def differences_of(
    network: Network, rollout: Rollout, stuck: Bools, deviation: Floats, paused: bool
) -> tuple[Floats, dict[Cause, Bools]]:
    """The wanted split, and for each cause the [node] whose split in force is another."""
    nobody = np.zeros_like(stuck)
    wanted, sent, checks = rollout.wanted, rollout.share, rollout.sites.checks

    def nodes_of(shares: Bools) -> Bools:
        return network.links.by_node(np.asarray(shares.any(axis=1)))

    held_back = nobody if wanted is sent else nodes_of(wanted != sent)
    down, waiting = held_back & paused, nobody
    if checks:
        down |= nodes_of(checks.down & (rollout.applied > 0))
    if network.has_pins:
        pins = network.pinned[network.links.node]
        wanted = np.where(pins, network.pinned_share, wanted)
        waiting = nodes_of(pins & (abs(wanted - sent) > 1 - WHOLE))
    steered = rollout.split_epochs != NEVER
    return wanted, {
        "unconfirmed": stuck,
        "site_down": down,
        "not_followed": deviation.any(axis=1) & steered & ~stuck & ~down,
        "ramp": held_back & (not paused),
        "pin_waits": waiting & steered & ~held_back,
    }
