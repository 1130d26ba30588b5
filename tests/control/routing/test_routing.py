import numpy as np
import pytest
from scipy.optimize import linprog

from controller.base.compiled import interpreted
from controller.base.links import Links
from controller.control import routing
from controller.control.load import site_load
from controller.control.routing.precompile import compile_routing
from controller.control.routing.verify import split_faults
from tests.support.problems import scattered

INF = np.inf


@pytest.fixture(autouse=True, scope="module")
def compiled():
    compile_routing()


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


def test_small_shares_fill_the_replicas_when_demand_dwarfs_them():
    for current in ([[0, 0]], [[1, 0]], [[0.001, 0.001]]):
        share = route([[1, 2]], [100, 100], [40_000], current, std=400)
        assert share == pytest.approx(np.full((1, 2), 0.0025), rel=1e-3)


def test_noise_is_pooled_to_save_margin():
    share = route([[1, 2], [2, 1]], [100, 100], [70, 70], np.eye(2), std=16)
    peak = 70 * share.sum(axis=0) + 32 * np.linalg.norm(share, axis=0)
    assert peak.max() < 100.3  # Unmixed, it is 102.
    assert np.diag(share).min() > 0.7


def test_nodes_swap_full_sites_to_be_nearer():
    share = route([[1, 2], [2, 1]], [100, 100], [100, 100], 1 - np.eye(2))
    assert share == pytest.approx(np.eye(2))


def limited(distance, bandwidth, mean, bits, capacity=1e6, std=0.0, current=None, **others):
    """By default for fixed sites, which only their bandwidth limits."""
    distance, mean = np.array(distance, float), np.array(mean, float)
    shape = (*distance.shape, len(bits))
    return dense_route(
        distance=distance,
        capacity=np.broadcast_to(capacity, shape[1:]),
        mean=mean,
        std=std * mean,
        z=2.0,
        current=np.zeros(shape) if current is None else current,
        min_shift=0.02,
        bits=np.array(bits),
        bandwidth=np.array(bandwidth),
        **others,
    )


def test_what_exceeds_a_bandwidth_spills_to_the_next_site():
    share = limited([[1, 2, 3]], [100, 100, INF], [[50, 50]], [1, 4])
    assert share[0] @ [50, 200] == pytest.approx([100, 100, 50], abs=0.1)


def test_every_content_spills_from_the_node_with_the_shortest_detour():
    share = limited([[1, 9], [1, 2]], [200, 200], [[60, 60], [60, 60]], [1, 1])
    assert share[0, 0].tolist() == [1, 1]


def test_a_content_makes_way_for_one_that_has_no_other_site():
    capacity = [[500, 500, 0], [0, 500, 500], [0, 0, 500]]
    share = limited([[1, 2, 3]], [100, 100, 100], [[100, 50, 25]], [1, 2, 4], capacity)
    assert share[0] == pytest.approx(np.eye(3), abs=1e-4)


def test_a_node_with_no_other_site_goes_first():
    share = limited([[5, INF], [1, 2]], [100, 100], [[90, 0], [0, 200]], [1, 1])
    assert share[0, 0, 0] == 1
    assert 200 * share[1, :, 1] == pytest.approx([10, 100], abs=0.01)


def test_the_margin_is_kept_on_the_bandwidth_where_there_is_room():
    share = limited([[10, 11]], [100, 100], [[60, 40]], [1, 1], std=0.1)[0]
    peak = share @ [60, 40] + 0.2 * np.linalg.norm(share * [60, 40], axis=1)
    assert 98 < peak[0] <= 100.5
    assert share.sum(axis=0) == pytest.approx(1)


def test_a_shortage_of_margin_on_the_bandwidth_is_shared():
    share = limited([[10, 11]], [100, 100], [[110, 80]], [1, 1], std=0.1)[0]
    assert share @ [110, 80] == pytest.approx([95, 95], abs=1)


def test_other_contents_stay_and_keep_their_bandwidth():
    current = np.array([[[1.0, 1], [0, 0]]])
    only = np.array([False, True])
    share = limited([[1, 2]], [100, 100], [[80, 80]], [1, 1], current=current, contents=only)
    assert share[0] == pytest.approx(np.array([[1, 0.25], [0, 0.75]]), abs=1e-3)


def network(seed, nodes=12, sites=5, contents=3, noise=0.0):
    """The arguments of `route`. Odd seeds are short of bandwidth at some sites."""
    case, random = scattered(seed, nodes, sites, contents, reach=50), np.random.default_rng(seed)
    links = Links.of(case.distance)
    mean = case.demand * (random.random(case.demand.shape) > 0.1)
    plenty = random.choice([0.7, 1.2, 2, 4]) * mean.sum(axis=0) / sites
    bits = random.choice([0, 1, 3, 50], contents) * 8e3
    bandwidth = random.choice([0, 0.5, 1, 1.5, 2, INF], sites) * (1 + mean.sum(0) @ bits / sites)
    return {
        "links": links,
        "capacity": plenty * random.integers(0, 4, (sites, contents)) / 1.5,
        "mean": mean,
        "std": noise * mean * random.uniform(0.5, 2, mean.shape),
        "z": 2.3,
        "current": random.random((len(links), contents)) * random.choice([0, 0.3]),
        "min_shift": 0.0,
        "down": random.random((len(links), contents)) < 0.1,
        "bits": bits,
        "bandwidth": bandwidth if seed % 2 else np.full(sites, INF),
    }


def by_linear_programs(links, capacity, mean, down, bits, bandwidth, **_):
    """The most that can be served, in bits if any, and the least travel that serves it."""
    link, content = np.nonzero(~down)
    node, site, size = links.node[link], links.site[link], np.maximum(bits, 1e3)[content] / 1e3
    sources, cells = (each * len(bits) + content for each in (node, site))
    finite = np.flatnonzero(np.isfinite(bandwidth))
    rows = [sources == np.arange(mean.size)[:, None], cells == np.arange(capacity.size)[:, None]]
    rows.append((site == finite[:, None]) * bits[content] / 1e3)
    limits = np.concatenate([mean.ravel(), capacity.ravel(), bandwidth[finite] / 1e3])
    most = linprog(-size, np.vstack(rows), limits).fun
    least = linprog(links.length[link], np.vstack([*rows, -size]), [*limits, most * (1 - 1e-9)])
    return -most * 1e3, least.fun


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("noise", [0, 0.3])
def test_as_much_is_served_as_by_a_linear_program(noise):
    for seed in range(100):
        case = network(seed, noise=noise)
        links, share, bits = case["links"], routing.route(**case), case["bits"]
        load = site_load(links, share, case["mean"])
        assert not list(split_faults(links, share, case["capacity"], case["down"])), seed
        assert (load <= case["capacity"] * 1.0002).all(), seed
        assert (load @ bits <= case["bandwidth"] * 1.0002 + 1e-3).all(), seed
        most, _ = by_linear_programs(**case)
        assert load.sum(axis=0) @ np.maximum(bits, 1e3) == pytest.approx(most, rel=3e-4), seed


def test_demand_that_fits_travels_as_little_as_by_a_linear_program():
    compared = 0
    for seed in range(120):
        case = network(seed)
        case |= {"capacity": 3 * case["capacity"], "bandwidth": 2 * case["bandwidth"]}
        links, share = case["links"], routing.route(**case)
        has_site = links.by_node(~case["down"] & (case["capacity"] > 0)[links.site])
        if (links.by_node(share)[has_site] > 0.999).all():
            travel = (links.length @ (share * case["mean"][links.node])).sum()
            assert travel <= (1.02 if seed % 2 else 1.005) * by_linear_programs(**case)[1], seed
            compared += 1
    assert compared > 60


def revisions_until_settled(case):
    for count in range(15):
        share = routing.route(**case)
        if np.array_equal(share, case["current"]):
            return count
        case["current"] = share
    return INF


def test_the_split_settles_while_demand_stands_still():
    cases = (network(seed, noise=0.1) | {"min_shift": 0.02} for seed in range(200))
    counts = np.array([revisions_until_settled(case) for case in cases])
    assert counts.max() < INF
    assert (counts <= 2).mean() > 0.95


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(6))
def test_plain_python_gives_the_same_split(seed, monkeypatch):
    case = network(seed, 6, 4, 2, noise=0.1) | {"min_shift": 0.02}
    share = routing.route(**case)
    monkeypatch.setattr(routing, "promptly", lambda kernel, _: interpreted(kernel))
    assert routing.route(**case) == pytest.approx(share, abs=1e-3)


@pytest.mark.parametrize("seed", range(2))
def test_threads_give_the_same_split(seed, monkeypatch):
    case = network(seed, 60, 8, 20, noise=0.1)
    share = routing.route(**case)
    monkeypatch.setattr(routing, "LARGE", 0)
    assert np.array_equal(routing.route(**case), share)
