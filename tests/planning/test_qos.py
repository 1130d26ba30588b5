import math
from dataclasses import replace
from itertools import combinations

import networkx as nx
import numpy as np
import pytest

from benchmarks.planners import inputs
from controller.errors import InputError
from controller.planning import QosProblem, plan_qos, verify_qos

pytestmark = pytest.mark.usefixtures("in_process")

GREEDY = [f"{level}-greedy-{kind}" for level in (0, 1, 2) for kind in ("insert", "delete")]


def small(seed, service, extra_links, size=8):
    """A tree that is given, and some other links. Whole numbers make ties and zeros common."""
    rng = np.random.default_rng(seed)
    tree = {f"n{v}": f"n{rng.integers(max(0, v - 3), v)}" for v in range(1, size)}
    pairs = {frozenset(pair) for pair in tree.items()}
    pairs |= {frozenset(f"n{v}" for v in rng.permutation(size)[:2]) for _ in range(extra_links)}
    return {
        "origin": "n0",
        "service": service,
        "alpha": (0, 0.3, 1)[seed % 3],
        "update_rate": 2,
        "nodes": {
            f"n{v}": {"storage_cost": int(rng.integers(20)), "max_distance": int(rng.integers(9))}
            for v in range(size)
        },
        "links": [[a, b, int(rng.integers(6))] for a, b in sorted(map(sorted, pairs))],
        "tree": tree,
    }


class Definition:
    """The paper's definitions, word for word."""

    def __init__(self, data):
        self.data, self.others = data, list(data["tree"])
        self.graph = nx.Graph()
        self.graph.add_weighted_edges_from(data["links"])
        tree = self.graph.edge_subgraph(data["tree"].items())
        self.above = {node: set(nx.shortest_path(tree, node, "n0")) for node in tree}
        self.blind = data["service"] == "blind"
        self.distance = dict(nx.all_pairs_dijkstra_path_length(tree if self.blind else self.graph))

    def satisfied(self, replicas):
        copies = {"n0", *replicas}
        return sum(
            min(self.distance[name][copy] for copy in copies & (up if self.blind else copies))
            <= self.data["nodes"][name]["max_distance"]
            for name, up in self.above.items()
        )

    def cost(self, replicas):
        data = self.data
        fed = {node for replica in replicas for node in self.above[replica]} - {"n0"}
        update = sum(self.graph[node][data["tree"][node]]["weight"] for node in fed)
        storage = sum(data["nodes"][node]["storage_cost"] for node in replicas)
        return data["alpha"] * storage + (1 - data["alpha"]) * data["update_rate"] * update

    def is_valid(self, replicas):
        return self.satisfied(replicas) == len(self.above)

    def optimum(self):
        sets = (s for n in range(len(self.above)) for s in combinations(self.others, n))
        return min(self.cost(replicas) for replicas in sets if self.is_valid(replicas))

    def greedy_insert(self, level):
        held = set()
        while not self.is_valid(held):

            def benefit(new, held=held):
                gain, extra = (f(new) - f(held) for f in (self.satisfied, self.cost))
                return gain / max(extra, 1e-9)

            kept = [held - set(out) for out in combinations(held, min(level, len(held)))]
            options = (
                rest | set(new)
                for rest in kept
                for new in combinations(set(self.others) - rest, level + 1)
            )
            held = max(options, key=benefit)
        return self.cost(held)

    def greedy_delete(self, level):
        held, least = set(self.others), math.inf
        while held is not None:
            least, absent = min(least, self.cost(held)), set(self.others) - held
            grown = [held | set(new) for new in combinations(absent, min(level, len(absent)))]
            options = (more - set(out) for more in grown for out in combinations(more, level + 1))
            held = min(filter(self.is_valid, options), key=self.cost, default=None)
        return least


def solved(data, **options):
    return plan_qos(QosProblem.model_validate(data), **options)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(("service", "extra_links"), [("aware", 0), ("aware", 4), ("blind", 2)])
def test_exact_methods_match_enumeration_and_no_heuristic_beats_it(seed, service, extra_links):
    data = small(seed, service, extra_links)
    optimum = Definition(data).optimum()
    exact, others = ["default", "exact"], [*GREEDY, "better-greedy", "lp"]
    if service == "blind":
        exact.append("combined-dp")
        (exact if data["alpha"] == 1 else others).append("storage-dp")
        (exact if data["alpha"] == 0 else others).append("update-rule")
    for method in exact + others:
        plan = solved(data, method=method)
        assert plan.lower_bound - 1e-6 <= optimum <= plan.cost + 1e-6, method
        if method in exact:
            assert (plan.cost, plan.outcome) == (pytest.approx(optimum), "optimal"), method


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("level", [0, 1, 2])
def test_greedy_methods_follow_their_definition(seed, level):
    data = inputs.waxman(600, seed, uniform_limits=True, uniform_storage=True, nodes=11)
    data["tree"] = solved(data).tree
    paper = Definition(data)
    costs = [solved(data, method=f"{level}-greedy-{kind}").cost for kind in ("insert", "delete")]
    assert costs == pytest.approx([paper.greedy_insert(level), paper.greedy_delete(level)])
    assert solved(data, method=f"{level}-better-greedy").cost == min(costs)


@pytest.mark.parametrize("service", ["aware", "blind"])
@pytest.mark.parametrize("reach_back", [2, 60])
def test_dynamic_programs_match_the_integer_program(service, reach_back):
    data = inputs.tree(60, reach_back, 150, service, seed=2)
    assert solved(data).cost == pytest.approx(solved(data, method="exact").cost)


def test_the_default_proves_the_optimum_where_the_lp_bound_falls_short():
    data = inputs.waxman(400, 1, uniform_limits=False, uniform_storage=False)
    plan = solved(data)
    assert plan.outcome == "optimal"
    assert plan.cost == pytest.approx(solved(data, method="exact").cost)
    assert solved(data, method="lp").lower_bound < 0.99 * plan.cost


def chain(size, **changes):
    return {
        "origin": "n0",
        "alpha": 1,
        "nodes": {f"n{v}": {"max_distance": 0.3} for v in range(size)},
        "links": [[f"n{v}", f"n{v + 1}", 0.1] for v in range(size - 1)],
    } | changes


@pytest.mark.parametrize(("service", "replicas"), [("blind", 2801 // 4), ("aware", 2801 // 7)])
def test_a_chain_deeper_than_the_recursion_limit(service, replicas):
    # Three links of 0.1 add up to a little over 0.3, and must count as within it.
    assert len(solved(chain(2801, service=service)).replicas) == replicas


def test_the_origin_alone_needs_nothing():
    plan = solved(chain(1))
    assert (plan.replicas, plan.cost, plan.outcome) == ([], 0, "optimal")


@pytest.mark.parametrize("service", ["aware", "blind"])
def test_an_access_only_node_holds_nothing_and_relays_nothing(service):
    data = {
        "origin": "a",
        "service": service,
        "nodes": {
            "a": {},
            "b": {"max_distance": 5},
            "pop": {"access_only": True, "max_distance": 2},
        },
        "links": [["a", "b", 10], ["a", "pop", 3], ["pop", "b", 1]],
    }
    plan = solved(data)
    assert (plan.replicas, plan.served_by["pop"], plan.costs["update"]) == (["b"], "b", 5)
    data["nodes"]["pop"]["max_distance"] = 0.5
    with pytest.raises(InputError, match="node 'pop' cannot meet max_distance"):
        solved(data)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": [["n0", "n1", 1]]}, "from node 'n2' to the origin"),
        ({"tree": {"n1": "n2", "n2": "n1"}}, "along the tree from nodes 'n1', 'n2'"),
        ({"tree": {"n1": "n0", "n2": "n0"}}, "no link joins 'n2' to 'n0'"),
        ({"tree": {"n1": "n0"}}, "node 'n2' has no parent"),
        ({"origin": "n7"}, "unknown node 'n7'"),
    ],
)
def test_a_broken_network_names_the_node(change, message):
    with pytest.raises(InputError, match=message):
        solved(chain(3, **change))


def test_a_method_for_blind_services_refuses_an_aware_one():
    with pytest.raises(InputError, match="for a blind service"):
        solved(chain(3), method="update-rule")


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"replicas": []}, "n4 is 0.4 from a copy, over its limit"),
        ({"replicas": ["n0", "n4"]}, "n0 cannot hold a replica"),
        ({"tree": {}}, "does not join every node"),
        ({"cost": 7}, "the cost is 1"),
    ],
)
def test_the_verifier_finds_each_kind_of_fault(change, fault):
    problem = QosProblem.model_validate(chain(5))
    assert fault in "; ".join(verify_qos(problem, replace(plan_qos(problem), **change)))
