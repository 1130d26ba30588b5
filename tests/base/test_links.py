"""Sums over links, in each of their forms, against the same sums over every pair."""

import numpy as np
import pytest

from controller.base import links as links_module
from controller.base.compiled import interpreted
from controller.base.links import Links
from controller.control import load


@pytest.mark.parametrize("large", [False, True])
def test_sums_over_links_are_the_dense_ones(large, monkeypatch):
    if large:
        monkeypatch.setattr(links_module, "_FEW", 0)
        monkeypatch.setattr(load, "LARGE", 0)
        monkeypatch.setattr(load, "_summed", interpreted(load._summed))
    random = np.random.default_rng(0)
    distance = np.where(random.random((9, 5)) < 0.5, random.random((9, 5)), np.inf)
    distance[3] = np.inf
    links = Links.of(distance)
    dense = random.random((9, 5, 3)) * np.isfinite(distance)[..., None]
    share, rates = links.taken_from(dense), random.random((9, 3))

    assert (np.diff(links.length)[np.diff(links.node) == 0] >= 0).all()
    assert np.array_equal(links.dense(share), dense)
    assert np.array_equal(links.at_sites(4, share), dense[4])
    assert links.by_node(share) == pytest.approx(dense.sum(axis=1))
    assert np.array_equal(links.by_site(share > 0.8), (dense > 0.8).any(axis=0))
    assert load.site_load(links, share, rates) == pytest.approx(load.dense_load(dense, rates))
    variance = load.dense_load(dense**2, rates**2)
    assert load.site_std(links, share, rates) ** 2 == pytest.approx(variance)
