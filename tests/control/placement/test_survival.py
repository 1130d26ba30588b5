from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from controller.base.compiled import interpreted
from controller.control.placement import survival
from controller.control.placement.survival import Shortfall, shortfall, stranded, topped_up
from tests.support.problems import problem

INF = np.inf


def stranded_by_linear_programs(reach, demand, capacity, bits, bandwidth):
    lost = []
    for gone in range(reach.shape[1]):
        usable = reach & (np.arange(reach.shape[1]) != gone)
        node, site, content = np.nonzero(usable[:, :, None] & (demand >= 0)[:, None])
        limited = np.flatnonzero(np.isfinite(bandwidth))
        rows = [
            np.arange(demand.size)[:, None] == node * bits.size + content,
            np.arange(capacity.size)[:, None] == site * bits.size + content,
            (limited[:, None] == site) * bits[content],
        ]
        limits = np.concatenate([demand.ravel(), capacity.ravel(), bandwidth[limited]])
        served = -linprog(-np.ones(node.size), np.vstack(rows), limits).fun if node.size else 0
        lost.append(demand.sum() - served)
    return np.array(lost)


def random_network(seed):
    random = np.random.default_rng(seed)
    nodes, sites, contents = random.integers(1, (9, 6, 5))
    return (
        random.random((nodes, sites)) < 0.6,
        random.exponential(10, (nodes, contents)) * (random.random((nodes, contents)) < 0.8),
        10.0 * random.integers(0, 5, (sites, contents)),
        random.choice([0, 1, 2.5, 40], contents),
        random.choice([0, 30, 300, INF], sites),
    )


@pytest.mark.parametrize("compiled", [True, False])
def test_stranded_agrees_with_linear_programs(compiled, monkeypatch):
    monkeypatch.setattr(survival, "promptly", lambda k, _: k if compiled else interpreted(k))
    for network in map(random_network, range(60 if compiled else 15)):
        assert stranded(*network) == pytest.approx(stranded_by_linear_programs(*network), abs=1e-6)


def test_classes_of_size_never_understate_the_loss(monkeypatch):
    monkeypatch.setattr(survival, "_EDGES_TO_RANK", 0)
    random = np.random.default_rng(0)
    reach, demand = random.random((8, 4)) < 0.7, random.exponential(10, (8, 12))
    network = reach, demand, np.full((4, 12), 50.0), random.lognormal(0, 1, 12), np.full(4, 350.0)
    exact = stranded_by_linear_programs(*network)
    assert exact.any()
    assert (stranded(*network) >= exact - 1e-6).all()


def surviving(distance, mean, **changes):
    case = problem(distance, mean, **changes)
    return replace(case, survive=np.ones(case.capacity.size, bool))


def test_a_shortfall_names_the_site_and_the_node_that_would_suffer():
    case = surviving([[1, 1, INF], [INF, 1, 1], [INF, INF, 1]], [[50], [250], [10]])
    assert shortfall(case, np.array([[1], [1], [3]])) == Shortfall(2, pytest.approx(150), 1, 0)
    assert shortfall(case, np.array([[1], [3], [3]])) is None
    assert shortfall(replace(case, survive=None), np.zeros((3, 1), int)) is None


def test_topping_up_adds_only_what_a_loss_needs():
    case = surviving([[1, 2, 3]], [[390, 390]])
    case = replace(case, survive=np.array([True, False]))
    replicas, left = topped_up(case, np.array([[2, 4], [2, 0], [0, 0]]))
    assert (replicas.T.tolist(), left) == ([[2, 2, 2], [4, 0, 0]], 0)


def test_topping_up_goes_where_there_is_bandwidth():
    limits = {"response_size": np.array([1 / 8]), "max_bandwidth": np.array([INF, 0, INF])}
    replicas, left = topped_up(surviving([[1, 2, 3]], [[90]], **limits), np.array([[1], [1], [0]]))
    assert (replicas.ravel().tolist(), left) == ([1, 1, 1], 0)


def test_topping_up_does_what_it_can_with_too_few_slots():
    replicas, left = topped_up(surviving([[1, 2]], [[350]], slots=[9, 1]), np.array([[4], [0]]))
    assert (replicas.ravel().tolist(), left) == ([4, 1], pytest.approx(2.5))
