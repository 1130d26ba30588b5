import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.planners import inputs
from controller.errors import InputError
from controller.planning import ProvisionProblem, plan_provision, verify_provision
from controller.planning.provision import clusters, default, leases
from controller.planning.provision.solve import METHODS

pytestmark = pytest.mark.usefixtures("in_process")


def small(seed, sites=3, objects=2):
    """Whole numbers, so that ties, zeros and exact fits are common. Some have no plan."""
    rng = np.random.default_rng(seed)

    def draw(low, high):
        return int(rng.integers(low, high))

    return {
        "sites": {
            f"s{i}": {
                "capacity": draw(0, 16 * objects) if draw(0, 5) else None,
                "startup_cost": draw(0, 4) * 10,
                "storage_cost": draw(0, 4),
                "serving_cost": draw(0, 3),
            }
            for i in range(sites)
        },
        "objects": {f"o{k}": {"size": draw(0, 9)} for k in range(objects)},
        "customers": {
            f"c{j}": {
                "distances": {f"s{i}": draw(0, 10) for i in range(sites) if draw(0, 7)},
                "demand": {f"o{k}": draw(0, 8) for k in range(objects)},
            }
            for j in range(3)
        },
        "max_mean_distance": draw(3, 7) if draw(0, 4) else None,
        "distance_cost": draw(0, 2) / 4,
    }


def enumerated(data):
    """The least cost over every set of replicas, each routed by a linear program of its own."""
    sites, objects, customers = data["sites"], data["objects"], data["customers"]
    pairs, best = list(product(sites, objects)), math.inf
    asked = [(j, k) for j, k in product(customers, objects) if customers[j]["demand"][k]]
    for mask in product((1, 0), repeat=len(pairs)):
        held = [pair for pair, bit in zip(pairs, mask, strict=True) if bit]
        fixed = sum(sites[i]["startup_cost"] for i in {i for i, _ in held})
        fixed += sum(sites[i]["storage_cost"] * objects[k]["size"] for i, k in held)
        flows = [
            (j, k, i, distance)
            for j, k in asked
            for i, distance in customers[j]["distances"].items()
            if (i, k) in held
        ]
        if fixed >= best or {flow[:2] for flow in flows} != set(asked):
            continue
        limited = [i for i in sites if sites[i]["capacity"] is not None]
        limit = data["max_mean_distance"] or 100
        routed = linprog(
            [sites[i]["serving_cost"] + data["distance_cost"] * d for _, _, i, d in flows],
            [[i == site for _, _, i, _ in flows] for site in limited]
            + [[(k == item) * (d - limit) for _, k, _, d in flows] for item in objects],
            [sites[i]["capacity"] for i in limited] + [0] * len(objects),
            [[flow[:2] == request for flow in flows] for request in asked],
            [customers[j]["demand"][k] for j, k in asked],
        )
        if routed.success:
            best = min(best, fixed + routed.fun)
    return best


def solved(data, **options):
    # No answer may depend on how long a busy machine takes to compile.
    options.setdefault("time_limit", 3600)
    return plan_provision(ProvisionProblem.model_validate(data), **options)


@pytest.mark.parametrize("seed", range(16))
def test_exact_methods_match_enumeration_and_no_heuristic_beats_it(seed):
    data = small(seed)
    optimum = enumerated(data)
    if optimum == math.inf:
        with pytest.raises(InputError, match=r"no plan exists.*'[co]\d'"):
            solved(data)
        return
    for method in METHODS:
        plan = solved(data, method=method)
        assert plan.lower_bound - 1e-6 <= optimum <= plan.cost + 1e-6, method
        if method in ("default", "exact"):
            assert (plan.cost, plan.outcome) == (pytest.approx(optimum), "optimal")


@pytest.mark.parametrize("mix", inputs.COST_MIXES)
def test_decomposition_brackets_the_exact_optimum_closely(mix, monkeypatch):
    data = inputs.provision(5, 5, 12, mix, seed=3)
    optimum = solved(data, method="exact").cost
    monkeypatch.setattr(default, "_SMALL_FLOWS", 0)
    monkeypatch.setattr(default, "exact", lambda *_: pytest.fail("decomposition was not enough"))
    plan = solved(data, gap=0.05)
    assert plan.lower_bound <= optimum * (1 + 1e-7) <= plan.cost * (1 + 2e-7)
    assert plan.gap <= 0.05


def test_clusters_give_a_close_plan_for_every_object(monkeypatch):
    monkeypatch.setattr(clusters, "_GROUPS", 10)
    monkeypatch.setattr(leases, "_BALANCING_OBJECTS", 30)
    data = inputs.provision(5, 5, 120, "storage", seed=1)
    plan = solved(data, method="cluster")
    assert {name for names in plan.replicas.values() for name in names} == set(data["objects"])
    assert plan.gap < 0.05


def test_interchange_escapes_where_drops_are_stuck():
    # The middle site is the first to be dropped, and yet the best to keep alone.
    data = {
        "sites": {name: {"startup_cost": 20} for name in ("west", "middle", "east")},
        "objects": {"o": {}},
        "customers": {
            "a": {"distances": {"west": 0, "middle": 4, "east": 10}, "demand": {"o": 1}},
            "b": {"distances": {"west": 10, "middle": 4, "east": 0}, "demand": {"o": 1}},
        },
        "distance_cost": 1,
    }
    assert solved(data, method="greedy").cost == 30
    assert solved(data, method="greedy-interchange").cost == 28


def two_sites(**changes):
    return {
        "sites": {
            "near": {"capacity": 10, "startup_cost": 5, "serving_cost": 2},
            "far": {"capacity": 100, "startup_cost": 5, "serving_cost": 1},
        },
        "objects": {"film": {"size": 1}},
        "customers": {"paris": {"distances": {"near": 0, "far": 10}, "demand": {"film": 20}}},
    } | changes


def test_a_customer_is_split_just_enough_to_meet_the_limit():
    plan = solved(two_sites(max_mean_distance=7.5))
    assert plan.routing == {"paris": {"film": pytest.approx({"near": 5, "far": 15})}}
    assert plan.costs == pytest.approx({"startup": 10, "storage": 0, "serving": 25, "distance": 0})


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_the_unit_of_money_does_not_matter(scale):
    data = inputs.provision(4, 4, 3, "mixed", seed=0)
    optimum = solved(data).cost
    for site in data["sites"].values():
        site.update({key: site[key] * scale for key in site if key.endswith("_cost")})
    assert solved(data).cost == pytest.approx(optimum * scale, rel=1e-6, abs=0)


def test_no_demand_leases_nothing():
    plan = solved(two_sites(customers={"paris": {}}))
    assert (plan.cost, plan.replicas, plan.outcome) == (0, {}, "optimal")


@pytest.mark.parametrize(
    ("customer", "limit", "message"),
    [
        ({"demand": {"film": 1}}, None, "within reach of customer 'rome'"),
        ({"distances": {"near": 1}, "demand": {"film": 11}}, None, "customer 'rome' is 11, but"),
        ({"distances": {"far": 9}, "demand": {"film": 1}}, 5, "object 'film' cannot meet"),
        ({"distances": {"near": 0, "far": 9}, "demand": {"film": 40}}, 5, "'film' would need more"),
    ],
)
def test_an_infeasible_input_names_its_cause(customer, limit, message):
    with pytest.raises(InputError, match=message):
        solved(two_sites(customers={"rome": customer}, max_mean_distance=limit))


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"routing": {}}, "asks for 20 of film, and gets 0"),
        ({"routing": {"paris": {"film": {"near": 20}}}}, "over its capacity"),
        ({"routing": {"paris": {"film": {"far": 20}}}}, "travels 10 on average"),
        ({"routing": {"paris": {"film": {"far": 25, "near": -5}}}}, "negative"),
        ({"replicas": {"far": ["film"]}}, "near serves film without storing it"),
        ({"cost": 36}, "the cost is 35"),
        ({"lower_bound": 36}, "above the cost"),
    ],
)
def test_the_verifier_finds_each_kind_of_fault(change, fault):
    problem = ProvisionProblem.model_validate(two_sites(max_mean_distance=7.5))
    assert fault in "; ".join(verify_provision(problem, replace(plan_provision(problem), **change)))
