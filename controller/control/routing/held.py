"""Traffic that the router cannot or may not move, and must make room for."""

from dataclasses import dataclass

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.links import Links


@dataclass(frozen=True)
class Held:
    """It comes from nodes that do not confirm, from sticky clients, and from pinned splits."""

    share: Floats
    """[link, content]: the part of a node's demand that stays on each link."""
    free: Floats
    """[node, content]: the part that follows the split."""


def with_splits(links: Links, held: Held | None, share: Floats, whole: Bools) -> Held | None:
    """`held`, and all the traffic of the splits that are `whole` [node, content], at `share`."""
    if not whole.any():
        return held
    before, free = (held.share, held.free) if held else (0.0, 1.0)
    return Held(np.maximum(share * whole[links.node], before), np.where(whole, 0.0, free))


def served(links: Links, held: Held | None, share: Floats, placed: Floats | None = None) -> Floats:
    """What the split `share` comes to, with the part `placed` [site, content] of what is held."""
    if held is None:
        return share
    kept = held.share if placed is None else held.share * placed[links.site]
    return share * held.free[links.node] + kept
