import itertools
import pickle
from dataclasses import replace

import numpy as np
import pytest

from controller.control.placement.greedy import greedy, repaired
from controller.control.placement.verify import faults
from controller.solvers.budget import Budget
from controller.solvers.decomposition.contents import Contents
from controller.solvers.decomposition.relaxation import Relaxation
from controller.solvers.decomposition.subproblem import ContentPlan, improve
from controller.solvers.scaled import Model
from controller.solvers.solve import SIMULATION_WORK, Options, solve
from tests.solvers.reference import least_travel
from tests.support.problems import limited, problem, scattered, unserved

INF = np.inf
METHODS = ("default", "exact", "paper", "greedy")


def solved(case, method="default", warm=None, **options):
    solution = solve(case, Options(method, **options), warm)
    assert faults(case, solution.plan) == []
    return solution


def optimum_by_enumeration(case):
    choices = []
    for content, held in enumerate(case.replicas.T):
        costs, mean, std = {}, case.mean[..., content], case.std[..., content]
        travel = case.distance_cost * case.demand[:, [content]] * case.distance
        for counts in itertools.product(*(range(most + 1) for most in case.max_replicas)):
            if 100 * sum(counts) >= case.mean[:, :, content].sum(axis=1).max():
                change = counts - held
                costs[counts] = (
                    least_travel(travel, mean / 100, case.z * std / 100, np.array(counts))
                    + case.maintain_cost @ counts
                    + np.maximum(case.add_cost * change, -case.remove_cost * change).sum()
                )
        choices.append(costs.items())
    return min(
        sum(cost for _, cost in choice)
        for choice in itertools.product(*choices)
        if (np.sum([counts for counts, _ in choice], axis=0) <= case.max_replicas).all()
    )


@pytest.mark.parametrize("seed", range(4))
def test_exact_agrees_with_enumeration(seed):
    case = scattered(seed, 4, 3, 2, load=0.7, room=1.8, reach=200)
    solution = solved(case, "exact")
    assert solution.outcome == "optimal"
    assert solution.plan.cost == pytest.approx(optimum_by_enumeration(case), rel=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_the_default_is_near_the_optimum_and_its_bound_is_below_it(seed, monkeypatch):
    case = scattered(seed, 8, 4, 2, room=1.6, reach=200)
    optimum = solved(case, "exact").plan.cost
    # On a network this small the default would end with branch and cut, and agree with itself.
    monkeypatch.setattr("controller.solvers.solve._TINY", 0)
    plan = solved(case).plan
    assert 0.95 * optimum <= plan.lower_bound <= optimum * (1 + 1e-6)
    assert optimum * (1 - 1e-4) <= plan.cost <= optimum * 1.005


def test_the_bound_holds_at_every_step_of_the_iteration():
    case = scattered(7, 8, 3, 2, room=1.6, reach=200, steps=3)
    optimum = solved(case, "exact").plan.cost
    model = Model.of(case)
    relaxation = Relaxation(model, None)
    for _ in range(20):
        bound = relaxation.bounds().sum() - relaxation.rent
        assert bound * model.unit <= optimum * (1 + 1e-6)
        relaxation.iterate(1, Budget())


def test_a_larger_network_is_proven_near_optimal():
    case = scattered(1, 40, 8, 8, load=3)
    plan = solved(case, work_limit=60).plan
    assert plan.gap < 0.015
    assert plan.cost < 0.97 * greedy(case).cost


def test_splitting_a_node_saves_margin_that_the_papers_method_cannot():
    # One whole node needs 117 of capacity, but the halves of two need only 98.
    case = problem([[1, 1], [1, 1]], [[50], [50]], std=29, slots=1)
    plan = solved(case).plan
    assert unserved(plan) == pytest.approx(0)
    assert 0.3 < plan.share.min() <= plan.share.max() < 0.7
    assert unserved(solved(case, "paper").plan).sum() > 0.01


def test_the_papers_iteration_improves_its_start_step_by_step():
    case, costs = scattered(2, 8, 3, 2, load=5), []
    solution = solve(case, Options("paper"), report=lambda plan: costs.append(plan.cost))
    assert faults(case, solution.plan) == []
    assert solution.outcome == "converged"
    assert costs[0] == greedy(case).cost
    assert costs == sorted(costs, reverse=True)
    assert solved(case).plan.lower_bound <= solution.plan.cost < costs[0]


@pytest.mark.parametrize("method", METHODS)
class TestEveryMethod:
    def test_covers_the_worst_step_with_its_margin(self, method):
        case = problem([[1]], [[[100]], [[250]], [[280]]], std=[[[0]], [[30]], [[0]]])
        assert solved(case, method).plan.replicas.tolist() == [[4]]

    def test_fills_a_replica_to_the_brim_when_there_is_no_variance(self, method):
        plan = solved(problem([[1], [2]], [[120], [80]]), method).plan
        assert plan.replicas.tolist() == [[2]]

    def test_gives_a_node_with_no_demand_a_site(self, method):
        plan = solved(problem([[1, INF], [INF, 1], [2, 3]], np.zeros((3, 1))), method).plan
        assert plan.replicas.tolist() == [[1], [1]]
        assert unserved(plan) == pytest.approx(0)

    def test_sends_a_node_with_no_site_in_reach_to_the_origin(self, method):
        plan = solved(problem([[1], [INF]], [[50], [50]], std=5), method).plan
        assert unserved(plan).ravel() == pytest.approx([0, 1])

    def test_copes_with_no_site_in_reach_of_any_node(self, method):
        plan = solved(problem([[INF]], [[50]]), method).plan
        assert (plan.cost, plan.share.sum()) == (0, 0)

    def test_fills_a_full_network_and_claims_no_bound(self, method):
        plan = solved(problem([[1, 2], [2, 1]], [[300], [300]], slots=2), method).plan
        assert unserved(plan).sum() * 300 == pytest.approx(200, rel=1e-4)
        assert plan.lower_bound is None

    def test_keeps_minimums_and_maximums(self, method):
        limits = {"at_least": np.array([[0], [0], [2]]), "at_most": np.array([[1], [9], [9]])}
        plan = solved(problem([[1, 2, INF]], [[250]], **limits), method).plan
        assert plan.replicas.ravel().tolist()[2] == 2
        assert plan.replicas[:2].sum() == 3

    def test_uses_each_contents_capacity_and_each_sites_upkeep(self, method):
        changes = {"capacity": np.array([100.0, 10]), "maintain_cost": np.array([50.0, 10])}
        plan = solved(problem([[1, 2]], [[100, 100]], **changes), method).plan
        assert plan.replicas.tolist() == [[0, 0], [1, 10]]

    @pytest.mark.parametrize(
        "costs",
        [
            {"distance_cost": 5e3},
            {"distance_cost": 5e-9},
            {"add_cost": 1e7},
            {"remove_cost": 1e7},
            {"maintain_cost": np.array([1e7, 10, 10])},
            {"distance_cost": 0, "maintain_cost": np.zeros(3), "add_cost": 0, "remove_cost": 0},
        ],
    )
    def test_serves_everyone_whatever_the_costs(self, method, costs):
        case = replace(scattered(3, 6, 3, 2, room=3, reach=200), **costs)
        plan = solved(case, method, work_limit=3 if method == "paper" else 40).plan
        assert unserved(plan) == pytest.approx(0, abs=1e-6)
        assert plan.cost <= greedy(case).cost * 1.001


def awkward(seed):
    random = np.random.default_rng(seed)
    shape = random.integers(1, (9, 5, 4))
    load, room = random.choice([0.01, 1, 30, 1e4]), random.choice([0.5, 1.3, 3])
    case = scattered(seed, *shape, load=load, room=room, steps=random.choice([1, 3, 40]))
    live = random.random(case.demand.shape) > 0.2
    at_most = case.at_most * (random.random(case.at_most.shape) > 0.15)
    at_least = np.minimum(at_most, random.random(at_most.shape) < 0.2)
    case = replace(
        case,
        distance=np.where(random.random(case.distance.shape) < 0.15, INF, case.distance),
        demand=case.demand * live,
        mean=case.mean * live,
        std=case.std * random.choice([0, 1, 10], live.shape),
        at_least=at_least * (at_least.sum(axis=1) <= case.max_replicas)[:, None],
        at_most=at_most,
        epsilon=random.choice([1e-9, 0.01, 0.5]),
        distance_cost=10 ** random.uniform(-6, 2),
        add_cost=random.choice([0, 4, 1e4]),
    )
    size = random.choice([0, 1e3, 1e4, 1e7], shape[2])
    bits = (8 * case.demand @ size).sum() / shape[1]
    bandwidth = bits * random.choice([0, 0.5, 1.5, 3, 3], shape[1])
    bandwidth[random.random(shape[1]) < 0.2] = INF
    pinned = random.random((shape[1], 1)) < 0.2
    return replace(
        case,
        at_most=np.where(pinned, case.at_least, case.at_most),
        survive=random.random(shape[2]) < 0.8 if seed % 2 else None,
        response_size=size,
        max_bandwidth=bandwidth if seed % 4 > 1 else None,
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(40))
def test_awkward_problems_get_sound_plans(seed):
    case = awkward(seed)
    assert faults(case, greedy(case)) == []
    cold = solved(case, work_limit=30)
    warm = solved(case, warm=cold.warm, work_limit=SIMULATION_WORK)
    for one, other in itertools.permutations((cold.plan, warm.plan)):
        if one.lower_bound and other.lower_bound:
            assert one.lower_bound <= other.cost * (1 + 1e-4)


@pytest.mark.parametrize("seed", range(20))
def test_any_guess_can_be_repaired(seed):
    case, random = awkward(seed), np.random.default_rng(seed)
    guess = random.integers(0, 9, case.replicas.shape), random.normal(0.2, 1, case.names.shape)
    assert faults(case, repaired(case, *guess)) == []


def test_a_work_limit_repeats_exactly():
    case = scattered(4, 20, 5, 4, room=1.6)
    first, second = (solved(case, work_limit=25) for _ in range(2))
    assert first.outcome == "work_limit"
    assert np.array_equal(first.plan.share, second.plan.share)


def test_a_warm_start_gets_further_on_the_same_work():
    case = scattered(5, 30, 6, 4, load=3)
    warm = pickle.loads(pickle.dumps(solved(case, work_limit=100).warm))
    drift = np.random.default_rng(0).lognormal(0, 0.03, case.demand.shape)
    later = replace(case, demand=case.demand * drift, mean=case.mean * drift)
    cold = solved(later, work_limit=8).plan
    assert solved(later, warm=warm, work_limit=8).plan.gap < cold.gap / 2
    assert solved(later, warm=warm, work_limit=8, cold=True).plan.cost == cold.cost


def test_warm_state_does_no_harm_to_another_problem():
    warm = solved(scattered(1, 6, 3, 2), work_limit=10).warm
    other = scattered(1, 7, 3, 2)
    assert (
        solved(other, warm=warm, work_limit=10).plan.cost == solved(other, work_limit=10).plan.cost
    )
    longer = scattered(1, 6, 3, 2, load=40, steps=100)
    assert unserved(solved(longer, warm=warm, work_limit=10).plan).max() < 1e-6


@pytest.mark.parametrize("method", METHODS[:3])
def test_no_time_at_all_still_gives_a_plan(method):
    assert solved(scattered(1, 20, 5, 4), method, time_limit=1e-6).outcome == "time_limit"


def test_a_solve_can_be_stopped_at_any_point():
    case = limited(scattered(1, 12, 5, 3, room=2), "survive", "bandwidth")

    def stopped_after(looks):
        count = itertools.count()
        solution = solve(
            case, Options(gap=0, work_limit=900), stopping=lambda: next(count) >= looks
        )
        assert faults(case, solution.plan) == []
        return solution.outcome, next(count)

    _, every = stopped_after(INF)
    for looks in (0, *np.geomspace(1, 0.9 * every, 8)):
        assert stopped_after(looks)[0] == "interrupted"


def test_the_search_brings_home_a_replica_that_rounding_left_at_a_dearer_site():
    for seed in range(20):
        random = np.random.default_rng(seed)
        mean = random.uniform(50, 400, (1, 4, 1)) * random.uniform(0.8, 1.2, (4, 4, 1))
        costs = {"distance_cost": 2e-4, "maintain_cost": np.array([10.0, 12, 12])}
        std, distance = mean * random.uniform(0.1, 0.6, mean.shape), random.uniform(5, 60, (4, 3))
        case = problem(distance, mean, std, replicas=np.array([[40], [0], [0]]), **costs)
        needed = solved(case).plan.replicas[0, 0]
        model, none = Model.of(case), np.zeros(0, np.int64)
        start = ContentPlan(np.array([needed - 1, 1, 0]), none, none * 0.0, np.zeros(3))
        task = Contents(model, Relaxation(model, None)).task(0, start, 50)
        assert improve(task).placement.replicas.tolist() == [needed, 0, 0]
