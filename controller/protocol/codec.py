"""Between the loop's arrays and the names in commands."""

from collections.abc import Mapping

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.names import ORIGIN, Names


def named_split(share: Floats, names: Names) -> dict[str, dict[str, float]]:
    """One node's [site, content] shares, with what they leave over given to the origin."""
    share = np.vstack([share, 1 - share.sum(axis=0)]).round(9)
    share[-1, share[-1] < 1e-6] = 0
    targets = (*names.sites, ORIGIN)
    split: dict[str, dict[str, float]] = {content: {} for content in names.contents}
    for j, c in np.argwhere(share > 0).tolist():
        split[names.contents[c]][targets[j]] = float(share[j, c])
    return split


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
