from statistics import NormalDist

import numpy as np
import pytest

from controller.base.links import Links
from controller.control.forecast.margin import Margin
from tests.support.bench import Bench


@pytest.mark.parametrize("epsilon", [0.05, 0.01, 0.002])
def test_overload_tracks_epsilon_whatever_the_errors_are(epsilon):
    random, z = np.random.default_rng(0), NormalDist().inv_cdf(1 - epsilon)
    size = 6000, 4
    errors = np.stack(
        [random.normal(0, 0.6, size), random.normal(0, 2, size), random.standard_t(3, size)], axis=2
    )
    margin, overloads = Margin(epsilon, 4, 3), []
    for error in errors:
        overloads.append(error > z * margin.factor)
        margin.note_overload(np.ones((4, 3), dtype=bool), error / margin.factor - z)
    rate = np.mean(overloads[500:], axis=(0, 1))
    assert (rate > 0.35 * epsilon).all()
    assert (rate < 1.1 * epsilon).all()


def test_nodes_that_move_together_widen_the_margin_of_their_site():
    random, margin = np.random.default_rng(0), Margin(0.1, 1, 2)
    for _ in range(1000):
        error = np.column_stack([random.normal(size=9), np.full(9, random.normal())])
        margin.note_errors(error, np.ones((9, 2)), Links.of(np.ones((9, 1))), np.ones((9, 2)))
    assert margin.factor == pytest.approx([1, 3], rel=0.1)


def test_one_long_overload_counts_as_a_short_one():
    cell, factors = np.ones((1, 1), dtype=bool), []
    for length in (3, 30):
        margin = Margin(0.01, 1, 1)
        for sample in range(40):
            margin.note_overload(cell, np.full((1, 1), 0.1 * (sample < length)))
        factors.append(margin.factor)
    assert factors[0] == factors[1] < 1.6


def test_full_sites_do_not_wind_the_margin_up():
    small = {"ams": {"max_replicas": 3}, "fra": {"max_replicas": 3}}
    bench, random = Bench(sites=small), np.random.default_rng(0)
    for rates in random.normal(1000, 50, (150, 2)):
        bench.run(rates)
    assert bench.view.accuracy.overload_rate > 0.1
    assert bench.reload().run([1000, 1000]).held.sum() <= 27
