import numpy as np
import pytest

from controller.base.links import Links
from controller.control import routing
from tests.support.problems import scattered

INF = np.inf


@pytest.fixture(autouse=True, params=["program", "diffusion"])
def engine(request, monkeypatch):
    if request.param == "diffusion":
        monkeypatch.setattr(routing, "_ARCS_FOR_PROGRAMS", 0)
    return request.param


def dense_route(distance, current, **others):
    links = Links.of(distance, np.ones(distance.shape, bool))
    return links.dense(routing.route(links=links, current=links.taken_from(current), **others))


def route(distance, capacity, mean, current, std=0.0, min_shift=0.02):
    """For one content."""
    return dense_route(
        distance=np.array(distance, float),
        capacity=np.array(capacity, float)[:, None],
        mean=np.array(mean, float)[:, None],
        std=np.full((len(mean), 1), float(std)),
        z=2.0,
        current=np.array(current, float)[:, :, None],
        min_shift=min_shift,
    )[:, :, 0]


def test_a_good_split_is_returned_exactly():
    current = [[0.99, 0.01], [0, 1]]
    assert route([[1, 2], [2, 1]], [100, 100], [50, 50], current, std=5).tolist() == current


def test_traffic_moves_to_a_nearer_site_that_has_become_ready():
    assert route([[1, 5]], [100, 100], [50], [[0, 1]], std=5).tolist() == [[1, 0]]


def test_traffic_leaves_a_site_that_is_gone_or_out_of_reach():
    share = route([[1, 2, INF, 3]], [0, 100, 100, 100], [50], [[0.01, 0, 0.99, 0]])
    assert share.tolist() == [[0, 1, 0, 0]]


def test_only_the_excess_spills_and_from_the_node_with_the_shortest_detour():
    share = route([[1, 9], [1, 2]], [100, 100], [60, 60], [[1, 0], [1, 0]])
    assert share == pytest.approx(np.array([[1, 0], [2 / 3, 1 / 3]]), abs=0.01)


def test_room_is_reached_through_a_full_site():
    distance = [[1, 2, INF], [INF, 1, 2]]
    share = route(distance, [100, 100, 100], [140, 100], [[1, 0, 0], [0, 1, 0]])
    assert share.sum(axis=1) == pytest.approx(1, abs=1e-3)
    assert (np.array([140, 100]) @ share).max() <= 100.01


def test_margin_is_never_sent_to_the_origin():
    assert route([[1]], [100], [95], [[0.5]], std=30) == pytest.approx(1)


def test_mean_demand_that_fits_nowhere_is():
    share = route([[1, 2]], [100, 50], [200], [[1, 0]], std=30)
    assert share == pytest.approx(np.array([[0.5, 0.25]]), abs=1e-3)


def test_a_shortage_of_margin_is_shared():
    share = route([[1, 2]], [100, 100], [180], [[1, 0]], std=30)
    assert share == pytest.approx(0.5, abs=0.02)


def test_a_shortage_does_not_send_traffic_crosswise():
    share = route([[1, 2], [2, 1]], [100, 100], [150, 150], np.eye(2), std=40)
    assert share == pytest.approx(np.eye(2) * 2 / 3, abs=1e-3)


def test_a_small_fall_in_overflow_is_not_worth_a_change():
    assert route([[1]], [100], [149], [[2 / 3]]).tolist() == [[2 / 3]]


def test_a_move_under_min_shift_is_made_against_overload():
    share = route([[1, 2]], [100, 100], [101], [[1, 0]], min_shift=0.1)
    assert share[0] == pytest.approx([100 / 101, 1 / 101], abs=1e-3)


def test_a_node_with_no_demand_still_has_a_site():
    assert route([[1, 2, 3]], [0, 100, 100], [0], [[0, 0, 0]]).tolist() == [[0, 1, 0]]


def test_with_no_site_everything_goes_to_the_origin():
    assert not route([[1, INF]], [0, 100], [10], [[1, 0]]).any()
    assert not route([[INF]], [100], [10], [[1]]).any()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(25))
def test_any_split_becomes_a_lawful_one(seed):
    case, random = scattered(seed, 12, 5, 3), np.random.default_rng(seed)
    capacity = 100.0 * random.integers(0, 5, case.replicas.shape)
    mean = case.demand * (random.random(case.demand.shape) > 0.1)
    share = dense_route(
        distance=case.distance,
        capacity=capacity,
        mean=mean,
        std=case.std[0] * (seed % 3),
        z=case.z,
        current=random.dirichlet(np.ones(5), (12, 3)).transpose(0, 2, 1),
        min_shift=0.02,
    )
    usable = np.isfinite(case.distance)[:, :, None] & (capacity > 0)
    room = capacity - np.einsum("ijc,ic->jc", share, mean)
    left = 1 - share.sum(axis=1)
    assert share.min() >= 0
    assert not share[~usable].any()
    assert left.min() > -1e-4
    assert room.min() > -0.1
    assert not (usable & (left > 0.01)[:, None] & (room > 1)).any()
