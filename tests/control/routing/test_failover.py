"""What a proxy is told to do when a site of its split is down."""

import json

import numpy as np
import pytest

from controller.base.links import Links
from controller.control.routing.failover import Failover
from controller.daemon.outbox import encode
from controller.protocol.messages import Topics
from tests.support.bench import Bench

INF = np.inf


def revised(plan, share, demand, capacity, bandwidth=None):
    """For one content, whose replicas each send one bit a second."""
    share, demand = np.array(share, float)[..., None], np.array(demand, float)[:, None]
    bandwidth = np.array(bandwidth or [INF] * len(capacity), float)
    limits = np.array(capacity)[:, None], np.ones(1), bandwidth
    return plan.revised(plan.links.taken_from(share), demand, *limits, np.ones(1, bool))


def plan_for(distance, *traffic):
    return revised(Failover.empty(Links.of(np.array(distance, float)), 1), *traffic)[0]


def load_after(plan, lost, demand):
    load = np.zeros(plan.links.sites)
    for node, rate in enumerate(demand):
        load[plan.choices(node)] += rate * plan.divisions(node, np.array([lost]), np.array([0]))[0]
    return load


def test_nodes_take_turns_at_the_nearest_site_with_room():
    plan = plan_for([[1, 2, 3]] * 2, [[1, 0, 0]] * 2, [5, 4], [9, 6, 6])
    assert plan.first.tolist() == [[1], [2]]
    assert not plan.weight.any()


def test_bandwidth_limits_what_a_site_takes_over():
    plan = plan_for([[1, 2, 3]], [[1, 0, 0]], [9], [9, 20, 6], [INF, 3, INF])
    assert load_after(plan, 0, [9]) == pytest.approx([0, 3, 6])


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
    assert not revised(plan, [[1, 0, 0]], [9.5], [9, 6, 4])[1].any()
    assert revised(plan, [[1, 0, 0]], [9], [9, 2, 8])[1].all()


def test_a_split_names_only_ready_sites_and_ends_with_the_origin():
    counts = {"ams": 30, "fra": 6, "lon": 4, "waw": 0}
    sites = {name: {"fixed": {"video": n}} for name, n in counts.items()}
    nodes = {"paris": {"distances": {"ams": 1, "fra": 2, "lon": 3, "waw": 4}}}
    bench = Bench(sites=sites, access_nodes=nodes).run([1250], 60)
    [message] = encode(bench.commands[-1].whole, bench.loop.names, Topics("cdn"))
    body = json.loads(message.payload)
    assert body["split"] == {"video": {"ams": 1}}
    assert body["fallback"] == {"video": ["fra", "ams", "lon", "origin"]}
    divided = body["failover"]["video"]["ams"]
    assert divided == pytest.approx({"fra": 0.48, "lon": 0.32, "origin": 0.2}, abs=0.02)
