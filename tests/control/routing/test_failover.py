"""What a proxy is told to do when a site of its split is down."""

import json

import numpy as np
import pytest

from controller.control.routing.failover import Failover
from controller.daemon.outbox import encode
from controller.protocol.messages import Topics
from tests.support.bench import Bench

INF = np.inf


def plan_for(distance, share, demand, capacity):
    share, demand = np.array(share, float)[..., None], np.array(demand, float)[:, None]
    empty = Failover.empty(np.array(distance, float), 1)
    return empty.revised(share, demand, np.array(capacity)[:, None], np.ones(1, bool))[0]


def load_after(plan, lost, demand):
    return np.array(demand) @ plan.shares(np.arange(len(demand)), lost)[..., 0]


def test_nodes_take_turns_at_the_nearest_site_with_room():
    plan = plan_for([[1, 2, 3]] * 2, [[1, 0, 0]] * 2, [5, 4], [9, 6, 6])
    assert [plan.orders(node) for node in range(2)] == [[[1, 0, 2]], [[2, 0, 1]]]
    assert not plan.weight.any()


def test_a_share_that_no_one_site_can_carry_is_divided():
    plan = plan_for([[1, 2, 3]], [[1, 0, 0]], [9], [9, 6, 4])
    assert load_after(plan, 0, [9]) == pytest.approx([0, 5.4, 3.6])


def test_a_node_with_a_choice_leaves_room_for_one_with_none():
    plan = plan_for([[1, 2, 3], [1, 2, INF]], [[1, 0, 0]] * 2, [6, 4], [10, 5, 5])
    assert load_after(plan, 0, [6, 4]) == pytest.approx([0, 5, 5], abs=0.05)


def test_what_fits_nowhere_is_left_to_the_origin():
    plan = plan_for([[1, 2]], [[0.9, 0.1]], [10], [9, 3])
    assert load_after(plan, 0, [9]) == pytest.approx([0, 2])


def test_a_plan_that_is_still_good_is_not_sent_again():
    plan = plan_for([[1, 2, 3]], [[1, 0, 0]], [9], [9, 6, 4])
    share, every = np.array([[[1.0], [0], [0]]]), np.ones(1, bool)
    assert not plan.revised(share, np.array([[9.5]]), np.array([[9], [6], [4]]), every)[1].any()
    assert plan.revised(share, np.array([[9.0]]), np.array([[9], [2], [8]]), every)[1].all()


def test_a_split_names_only_ready_sites_and_ends_with_the_origin():
    counts = {"ams": 20, "fra": 6, "lon": 4, "waw": 0}
    sites = {name: {"fixed": {"video": n}} for name, n in counts.items()}
    nodes = {"paris": {"distances": {"ams": 1, "fra": 2, "lon": 3, "waw": 4}}}
    bench = Bench(sites=sites, access_nodes=nodes).run([1250], 60)
    [message] = encode(bench.commands[-1], bench.loop.names, Topics("cdn"))
    body = json.loads(message.payload)
    assert body["split"] == {"video": {"ams": 1}}
    assert body["fallback"] == {"video": ["fra", "ams", "lon", "origin"]}
    divided = body["failover"]["video"]["ams"]
    assert divided == pytest.approx({"fra": 0.48, "lon": 0.32, "origin": 0.2}, abs=0.02)
