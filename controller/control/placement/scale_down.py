"""When a change is worth making: scale-down waits, and a surge does not."""

import numpy as np

from controller.base.arrays import Floats, Ints

_SURGE = 0.1
"""Need beyond the planned capacity, as a share of it, that cannot wait for the next interval."""
_OVERHEAD, _SMALL_POOL = 4.0, 15.0
"""A replica looks 27% dearer at an empty site, 13% in a pool of 15, and 3% in a pool of 100."""
_SURE, _MOST_DOUBT = 0.1, 0.3
"""A forecast is sure while its deviation is within the first share of it."""


class ScaleDownDelay:
    """Remembers what recent plans wanted, so that a dip between two peaks removes nothing."""

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._plans: list[tuple[float, Ints]] = []

    def note(self, replicas: Ints, now: float) -> Ints:
        """Record a plan. Returns the most that it, or any plan within the delay, wanted."""
        self._plans = [(at, plan) for at, plan in self._plans if now - at < self._delay]
        self._plans.append((now, replicas))
        most: Ints = np.maximum.reduce([plan for _, plan in self._plans])
        return most


def small_pool_price(maintain_cost: Floats, replicas: Ints) -> Floats:
    """[site]: the price of a replica to the solver, a little higher where there are few.

    One round sees no loss in spreading a content over many small pools. Over time each of them
    rounds up, warms and waits to scale down on its own. With this, growth goes to the large pools
    and cuts to the small ones, unless distance says otherwise, and nothing is moved to get there.
    """
    pool = replicas.sum(axis=1) / max(int(replicas.any(axis=0).sum()), 1)
    upkeep: Floats = maintain_cost * (1 + _OVERHEAD / (_SMALL_POOL + pool))
    return upkeep


def surging(need: Floats, capacity: Floats) -> bool:
    """Whether the `need` at some [site, content] has outgrown the `capacity` planned there."""
    return bool((need > capacity * (1 + _SURGE)).any())


def limit_origin_share(share: Floats, mean: Floats, std: Floats) -> Floats:
    """`share`, with less sent to the origin where the forecast is a guess.

    A split is in shares. If it sheds half of a burst that then does not come, the sites stand half
    empty while the origin serves.
    """
    placed = share.sum(axis=1)
    doubt = np.divide(std - _SURE * mean, mean, out=np.zeros_like(mean), where=mean > 0)
    shedding = (placed > 0) & (placed < 1 - 1e-6) & (doubt > 0)
    if not shedding.any():
        return share
    kept = np.where(shedding, np.maximum(placed, 1 - doubt.clip(max=_MOST_DOUBT)), 1.0)
    raised: Floats = share / kept[:, None]
    return raised
