from dataclasses import replace

import numpy as np
import pytest

from controller.control.placement.problem import Plan
from controller.control.placement.verify import faults
from tests.support.problems import problem

CASE = problem([[1, 2], [np.inf, 1]], [[70], [50]], std=10, slots=3)


def plan(replicas=(1, 1), share=((1, 0), (0, 1)), **changes):
    replicas, share = np.array(replicas)[:, None], np.array(share, float)[:, :, None]
    return replace(Plan(replicas, share, sum(CASE.cost_terms(replicas, share).values())), **changes)


def test_a_sound_plan_has_no_faults_and_costs_what_the_formula_says():
    assert faults(CASE, plan()) == []
    assert plan().cost == pytest.approx(0.005 * 120 + 2 * 10 + 2 * 4)


@pytest.mark.parametrize(
    ("bad", "fault"),
    [
        (plan(replicas=(1.5, 1)), "not whole: s0/c0"),
        (plan(replicas=(4, 1)), "site over max_replicas: s0"),
        (plan(share=((1.1, -0.1), (0, 1))), "negative share: a0/s1/c0"),
        (plan(share=((1, 0.1), (0, 1))), "sum to more than 1"),
        (plan(share=((1, 0), (0.01, 0.99))), "beyond max_distance: a1/s0/c0"),
        (plan(replicas=(1, 0)), "site with no replica"),
        (plan(share=((0.5, 0.5), (0, 1))), "risk of overload above epsilon: s1/c0"),
        (plan(share=((0.5, 0), (0, 1))), "origin despite room in reach: a0/c0"),
        (plan(share=((np.nan, 0), (0, 1))), "not all finite"),
        (plan(cost=1.0), "the cost is 28.6, not 1"),
        (plan(lower_bound=30.0), "above the cost"),
        (replace(plan(), replicas=np.ones((3, 1))), "have shape (3, 1)"),
    ],
)
def test_each_fault_is_named(bad, fault):
    assert fault in "; ".join(faults(CASE, bad))


def test_limits_for_a_content_are_checked():
    limited = replace(CASE, at_least=np.array([[2], [0]]), at_most=np.array([[3], [0]]))
    assert faults(limited, plan()) == [
        "fewer replicas than the minimum: s0/c0",
        "more replicas than allowed: s1/c0",
    ]


@pytest.mark.parametrize("step", range(3))
def test_overload_at_any_step_of_the_forecast_is_a_fault(step):
    mean = np.repeat(CASE.mean, 3, axis=0)
    mean[step, 1] = 90
    case = replace(CASE, mean=mean, std=np.full_like(mean, 10))
    assert faults(case, plan()) == ["risk of overload above epsilon: s1/c0"]


def verdict(case, replicas, share):
    replicas, share = np.array(replicas), np.array(share, float)
    return faults(case, Plan(replicas, share, sum(case.cost_terms(replicas, share).values())))


def test_a_plan_may_touch_every_limit():
    counts = np.array([[2], [2]])
    case = problem([[1, 2]], [[400]], slots=2, at_least=counts, replicas=np.array([[1], [5]]))
    assert verdict(case, counts, [[[0.5], [0.5]]]) == []


@pytest.mark.parametrize(("std", "sound"), [(42, True), (44, False)])
def test_the_margin_shrinks_with_the_share(std, sound):
    case = problem([[1, 2]], [[100]], std=std)
    assert (verdict(case, [[1], [1]], [[[0.5], [0.5]]]) == []) == sound


def test_only_rounding_is_forgiven_in_the_cost():
    cost = plan().cost
    assert faults(CASE, plan(cost=cost + 1e-3, lower_bound=cost + 1e-3)) == []
    assert len(faults(CASE, plan(cost=cost + 2e-3, lower_bound=cost + 2e-3))) == 2


def test_a_malformed_plan_is_not_judged_further():
    bad = Plan(np.ones((3, 1)), np.full((2, 2, 1), np.inf), np.nan)
    assert faults(CASE, bad) == [
        "replicas have shape (3, 1), not (2, 1)",
        "shares are not all finite",
        "the cost or its bound is not finite",
    ]


def test_a_fault_in_several_places_names_the_first_and_counts_the_rest():
    found = faults(CASE, plan(replicas=(0, 0), share=((1, 0.1), (0, 1))))
    assert "share sent to a site with no replica: a0/s0/c0 and 2 more" in found
    assert "shares sum to more than 1: a0/c0" in found


@pytest.mark.parametrize(
    ("rate", "served", "changes", "needless"),
    [
        (200, 100, {}, False),
        (200, 96, {}, False),
        (200, 94, {}, True),
        (99, 98, {}, True),
        (101, 99, {}, False),
        (0.002, 0.001, {}, True),
        (200, 100, {"slots": 3}, True),
        (200, 100, {"slots": 3, "at_most": np.ones((2, 2), int)}, False),
        (200, 100, {"distance": [[1, 1]]}, True),
    ],
)
def test_the_origin_is_only_for_what_has_no_room_in_reach(rate, served, changes, needless):
    """The first site is full, with one replica of each content. The second is empty."""
    case = problem(**{"distance": [[1, np.inf]], "mean": [[rate, 10]], "slots": 2} | changes)
    found = verdict(case, [[1, 1], [0, 0]], [[[served / rate, 1], [0, 0]]])
    assert found == ["sent to origin despite room in reach: a0/c0"] * needless


@pytest.mark.parametrize(("replicas", "needless"), [([[1, 0]], True), ([[0, 1]], False)])
def test_a_node_without_demand_must_use_a_replica_if_there_is_one(replicas, needless):
    case = problem([[1], [1]], [[0, 0], [100 * needless, 0]], slots=1)
    share = [[[0, replicas[0][1]]], [replicas[0]]]
    found = verdict(case, replicas, share)
    assert found == ["sent to origin despite room in reach: a0/c0"] * needless


def test_room_for_the_mean_but_not_for_its_margin_is_no_room():
    case = problem([[1]], [[70]], std=32 / CASE.z, slots=1)
    assert verdict(case, [[1]], [[[0.97]]]) == []


def test_a_node_with_no_site_in_reach_goes_to_the_origin():
    assert verdict(problem([[np.inf]], [[50]]), [[0]], [[[0]]]) == []


def narrow(*bandwidth):
    return {"response_size": np.array([1 / 8]), "max_bandwidth": np.array(bandwidth, float)}


@pytest.mark.parametrize(
    ("bandwidth", "found"),
    [
        (90, []),
        (89.9, ["site over max_bandwidth: s0"]),
        (92, []),
        (96, ["sent to origin despite room in reach: a0/c0"]),
    ],
)
def test_bandwidth_holds_at_the_busiest_step_and_excuses_overflow(bandwidth, found):
    case = problem([[1]], [[[100]], [[180]]], **narrow(bandwidth))
    assert verdict(case, [[2]], [[[0.5]]]) == found


@pytest.mark.parametrize(
    ("changes", "wanted"),
    [
        ({}, True),
        ({"survive": np.array([False])}, False),
        ({"slots": [9, 1]}, False),
        ({"at_most": np.array([[9], [1]])}, False),
        (narrow(200, 100), False),
        (narrow(200, 101), True),
    ],
)
def test_a_shortfall_is_a_fault_only_if_one_more_replica_would_lessen_it(changes, wanted):
    case = problem([[1, 2]], [[150]], **{"survive": np.array([True])} | changes)
    found = verdict(case, [[2], [1]], [[[1], [0]]])
    assert found == ["a site's loss is not survived for want of a replica: s1/c0"] * wanted


def test_a_plan_held_as_shares_is_checked_without_its_full_array():
    held = Plan(plan().replicas, plan().shares, plan().cost)
    assert faults(CASE, held) == []
    assert "share" not in vars(held)
    assert np.array_equal(held.share, plan().share)


def test_a_reserve_is_asked_of_an_empty_site_and_of_a_large_one():
    case = problem([[1, 2]], [[50]], survive=np.array([True]))
    assert verdict(case, [[1], [0]], [[[1], [0]]])[0].endswith("want of a replica: s1/c0")
    case = problem([[1, 2]], [[20_000]], slots=300, survive=np.array([True]))
    assert verdict(case, [[200], [200]], [[[1], [0]]]) == []
