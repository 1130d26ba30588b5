"""Between the loop's arrays and the names in commands."""

from collections.abc import Mapping, Sequence

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.names import ORIGIN, Names


def named_shares(shares: Floats, sites: Sequence[str], digits: int) -> list[dict[str, float]]:
    """Each row of `shares` [row, site] by name, with what it leaves over given to the origin."""
    shares = np.hstack([shares, 1 - shares.sum(axis=1, keepdims=True)]).round(digits)
    shares[shares[:, -1] < 1e-6, -1] = 0
    targets, (rows, columns) = (*sites, ORIGIN), np.nonzero(shares > 0)
    named: list[dict[str, float]] = [{} for _ in range(len(shares))]
    for row, j, share in zip(
        rows.tolist(), columns.tolist(), shares[rows, columns].tolist(), strict=True
    ):
        named[row][targets[j]] = share
    return named


def counts_of(replicas: Mapping[str, int], names: Names) -> Ints:
    return np.array([replicas.get(content, 0) for content in names.contents], dtype=np.int64)


def shares_of(split: Mapping[str, Mapping[str, float]], names: Names) -> Floats:
    """[site, content]. Names outside the config are passed over."""
    share = np.zeros(names.shape[1:])
    for content, parts in split.items():
        for site, value in parts.items():
            if site in names.site_index and content in names.content_index:
                share[names.site_index[site], names.content_index[content]] = min(max(value, 0), 1)
    scaled: Floats = share / share.sum(axis=0).clip(min=1)
    return scaled
