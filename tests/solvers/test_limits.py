"""Survival and bandwidth, in every method."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.control.placement.survival import shortfall
from controller.control.placement.verify import faults
from controller.solvers.solve import SIMULATION_WORK, Options, solve
from tests.solvers import reference
from tests.support.problems import limited, problem, scattered, unserved

INF = np.inf
LIMITS = [("survive",), ("bandwidth",), ("survive", "bandwidth")]
ONE_BIT = np.array([1 / 8])


def solved(case, method="default", **options):
    plan = solve(case, Options(method, **options)).plan
    assert faults(case, plan) == []
    return plan


@pytest.mark.parametrize("method", ["default", "exact", "paper", "greedy"])
class TestEveryMethod:
    def test_keeps_a_reserve_for_the_contents_that_ask(self, method):
        case = problem([[1, 2]], [[150, 150]], survive=np.array([True, False]))
        assert solved(case, method).replicas.tolist() == [[2, 2], [2, 0]]

    def test_keeps_no_reserve_for_a_node_with_one_site(self, method):
        plan = solved(limited(problem([[1, INF]], [[150]]), "survive"), method)
        assert plan.replicas.tolist() == [[2], [0]]

    def test_serves_before_it_keeps_a_reserve(self, method):
        case = problem([[1, 2]], [[200, 200]], slots=2, survive=np.array([True, False]))
        plan = solved(case, method)
        assert unserved(plan) == pytest.approx(0, abs=1e-6)
        assert shortfall(case, plan.replicas).rate >= 100
        assert plan.lower_bound is None

    def test_keeps_what_reserve_it_can_when_a_site_is_drained(self, method):
        case = problem([[1, 2, INF], [INF, 1, 2]], [[50], [50]], at_most=np.array([[0], [9], [9]]))
        assert solved(limited(case, "survive"), method).replicas.ravel().tolist() == [0, 1, 1]

    def test_sends_further_what_bandwidth_does_not_allow(self, method):
        limits = {"response_size": ONE_BIT, "max_bandwidth": np.array([120, INF])}
        plan = solved(problem([[1, 50]], [[[200]], [[300]]], **limits), method)
        assert 300 * plan.share[0, 0, 0] <= 120.01
        assert unserved(plan) == pytest.approx(0, abs=1e-6)

    def test_fills_the_bandwidth_of_fixed_sites_and_no_more(self, method):
        fixed = np.full((2, 1), 50)
        limits = {"response_size": ONE_BIT, "max_bandwidth": np.array([100.0, 200])}
        case = problem([[1, 2]], [[400]], at_least=fixed, at_most=fixed, **limits)
        assert solved(case, method).share.ravel() == pytest.approx([0.25, 0.5], abs=1e-4)


def test_one_content_moves_aside_so_that_another_fits():
    """Each content has two fixed sites in a chain, and only the far end has bandwidth to spare."""
    fixed = 50 * (np.eye(6, 5, dtype=int) + np.eye(6, 5, -1, dtype=int))
    limits = {"response_size": np.full(5, 1 / 8), "max_bandwidth": np.array([1.0, *[100] * 5])}
    case = problem([range(1, 7)], [[100] * 5], at_least=fixed, at_most=fixed, **limits)
    assert unserved(solved(case, work_limit=SIMULATION_WORK)) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("seed", range(2))
def test_exact_agrees_with_enumeration_of_the_counts_that_survive(seed):
    case = limited(scattered(seed, 4, 3, 1, load=1, room=3, reach=200), "survive")
    travel = case.distance_cost * case.demand * case.distance
    load = case.mean[..., 0] / 100, case.z * case.std[..., 0] / 100
    prices = case.replicas[:, 0], case.maintain_cost, case.add_cost, case.remove_cost
    optimum = min(
        reference.least_travel(travel, *load, counts)
        + reference.replica_cost(counts, *prices).sum()
        for counts in map(np.array, itertools.product(*map(range, case.max_replicas + 1)))
        if reference.survives(np.isfinite(travel), case.demand[:, 0] / 100, counts)
    )
    assert solved(case, "exact").cost == pytest.approx(optimum, rel=1e-4)


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("seed", range(2))
def test_the_default_is_near_the_optimum_and_its_bound_is_below_it(seed, limits, monkeypatch):
    case = limited(scattered(seed, 6, 4, 2, load=3, room=2.5, reach=200), *limits)
    best = solved(case, "exact")
    monkeypatch.setattr("controller.solvers.solve._TINY", 0)
    plan = solved(case)
    assert shortfall(case, plan.replicas) is shortfall(case, best.replicas) is None
    assert 0.95 * best.cost <= plan.lower_bound <= best.cost * (1 + 1e-5)
    assert best.cost * (1 - 1e-4) <= plan.cost <= best.cost * 1.01


def test_limits_may_come_and_go_between_warm_solves():
    plain, warm = scattered(3, 12, 5, 3, load=8, room=2.5), None
    for limits in (*LIMITS, (), *LIMITS):
        case = limited(plain, *limits)
        solution = solve(case, Options(work_limit=SIMULATION_WORK), warm)
        assert faults(case, solution.plan) == []
        assert solution.plan.cost <= 1.03 * solved(case, work_limit=300).cost
        warm = solution.warm


def test_a_burst_at_small_pools_settles_in_one_short_solve():
    """Margins several times the mean, and hundreds of replicas, once made the relaxation circle."""
    case = limited(scattered(2, 10, 3, 1, load=25, room=40, reach=200), "survive")
    case = replace(case, std=case.mean)
    warm = solve(case, Options(work_limit=SIMULATION_WORK)).warm
    burst = replace(case, demand=3 * case.demand, mean=3 * case.mean, std=2 * case.std)
    assert solve(burst, Options(work_limit=SIMULATION_WORK), warm).plan.gap < 0.02
