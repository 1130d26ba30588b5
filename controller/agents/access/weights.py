"""From the shares of a split to a proxy's whole-number weights."""

import math
from collections.abc import Mapping
from typing import TypeVar

from controller.base.names import ORIGIN

_NOISE = 1e-6
"""A share below this is a solver's rounding error."""

K = TypeVar("K")


def wanted(shares: Mapping[str, float]) -> dict[str, float]:
    """The shares that are meant, summing to 1. With none, the origin has all."""
    meant = {site: share for site, share in shares.items() if share >= _NOISE}
    return normalised(meant) if meant else {ORIGIN: 1.0}


def apportion(shares: Mapping[K, float], total: int) -> dict[K, int]:
    """Whole numbers that sum to `total`, each within 1 of its quota (largest remainders)."""
    quotas = {key: share * total for key, share in shares.items()}
    whole = {key: math.floor(quota) for key, quota in quotas.items()}
    by_remainder = sorted(quotas, key=lambda key: whole[key] - quotas[key])
    for key in by_remainder[: total - sum(whole.values())]:
        whole[key] += 1
    return whole


def weights(shares: Mapping[K, float], limit: int) -> dict[K, int]:
    """As fine as weights up to `limit` can be: each is within 1 / `limit` of its share."""
    # Rounding each on its own would let fifty shares of 0.002 take six points from the largest.
    whole = apportion(shares, max(limit, math.floor(limit / max(shares.values()) + _NOISE)))
    return {key: min(weight, limit) for key, weight in whole.items()}


def small_weights(shares: Mapping[K, float], limit: int) -> dict[K, int]:
    """The weights of the least sum that are each within 1 / `limit` of their share."""
    for total in range(1, limit):
        whole = apportion(shares, total)
        if all(abs(whole[key] / total - share) <= 1 / limit for key, share in shares.items()):
            return whole
    return apportion(shares, limit)


def normalised(shares: Mapping[K, float]) -> dict[K, float]:
    """The positive shares, scaled to sum to 1."""
    shares = {key: share for key, share in shares.items() if share > 0}
    largest = max(shares.values(), default=1)  # Divided out first, so that the sum cannot overflow.
    total = sum(share / largest for share in shares.values())
    return {site: share / largest / total for site, share in shares.items()}
