from dataclasses import replace
from functools import cache
from itertools import combinations, product

import networkx as nx
import numpy as np
import pytest

from benchmarks.planners import inputs
from controller.errors import InputError
from controller.planning import AdaptiveProblem, plan_adaptive, verify_adaptive
from controller.planning.adaptive import methods

pytestmark = pytest.mark.usefixtures("in_process")

GIGABYTES = 60 / 8000


def small(seed):
    data = inputs.adaptive(2, 2, 2, seed, storage_share=0.45)
    rng = np.random.default_rng(seed)
    data["transcodes"][0][2] *= rng.choice([0.02, 1])
    data["sites"]["s0"]["transcode_factor"] = 1
    data["sites"]["s1"]["transcode_factor"] = (None, 0.5)[seed % 2]
    return data


class Definition:
    """The paper's virtual system graph, one for each request, with its weights word for word."""

    def __init__(self, data):
        self.data = data
        self.replicas = list(product(data["objects"], data["sites"], data["renditions"]))
        self._profit_of = cache(self._object_profit)

    def size(self, title, rendition):
        bitrate = self.data["renditions"][rendition]["bitrate"]
        return self.data["objects"][title]["minutes"] * bitrate * GIGABYTES

    def fits(self, held):
        return all(
            sum(self.size(k, r) for k, h, r in held if h == name) <= site["storage"]
            for name, site in self.data["sites"].items()
        )

    def profit(self, held):
        return sum(
            self._profit_of(title, frozenset((h, r) for k, h, r in held if k == title))
            for title in self.data["objects"]
        )

    def optimum(self):
        sets = (s for n in range(len(self.replicas) + 1) for s in combinations(self.replicas, n))
        return max(self.profit(held) for held in sets if self.fits(held))

    def ranking(self, *, greedy):
        held, left = [], list(self.replicas)
        while left:
            reference = held if greedy else []

            def benefit(replica, reference=reference):
                gain = self.profit([*reference, replica]) - self.profit(reference)
                return gain / self.size(replica[0], replica[2])

            left.remove(best := max(left, key=benefit))
            if benefit(best) > 1e-9 and self.fits([*held, best]):
                held.append(best)
        return self.profit(held)

    def _object_profit(self, title, copies):
        total = 0
        for client in self.data["clients"].values():
            for device, weight in client["devices"].items():
                rate = client["demand"][title] * weight / sum(client["devices"].values())
                graph = self._graph(title, copies, client, self.data["devices"][device])
                total -= rate * nx.bellman_ford_path_length(graph, "source", "drain")
        return total

    def _graph(self, title, copies, client, device):
        data, graph = self.data, nx.DiGraph()
        minutes, price = (data["objects"][title][key] for key in ("minutes", "price"))
        worth = {
            name: price * device["quality"].get(name, step["quality"])
            for name, step in data["renditions"].items()
        }
        for copy in (*copies, ("hub", "r0")):
            graph.add_edge("source", copy, weight=-worth[copy[1]])
        for name, step in data["renditions"].items():
            size = self.size(title, name)
            for a, b, length in data["links"]:
                graph.add_edge((a, name), (b, name), weight=size * length)
                graph.add_edge((b, name), (a, name), weight=size * length)
            for site, length in client["distances"].items():
                graph.add_edge((site, name), ("client", name), weight=size * length)
            if step["bitrate"] <= device["max_bitrate"]:
                graph.add_edge(("client", name), "drain", weight=0)
        for (name, site), (a, b, cost) in product(data["sites"].items(), data["transcodes"]):
            if factor := site["transcode_factor"]:
                weight = factor * cost * minutes + worth[a] - worth[b]
                graph.add_edge((name, a), (name, b), weight=weight)
        return graph


def solved(data, **options):
    # No answer may depend on how long a busy machine takes to compile.
    options.setdefault("time_limit", 3600)
    return plan_adaptive(AdaptiveProblem.model_validate(data), **options)


@pytest.mark.parametrize("seed", range(10))
def test_every_method_matches_its_definition(seed):
    data = small(seed)
    paper = Definition(data)
    optimum = paper.optimum()
    expected = {
        "default": optimum,
        "exact": optimum,
        "plain-ranking": paper.ranking(greedy=False),
        "greedy-ranking": paper.ranking(greedy=True),
    }
    for method, profit in expected.items():
        plan = solved(data, method=method)
        assert plan.profit == pytest.approx(profit), method
        assert plan.profit - 1e-6 <= optimum <= plan.upper_bound + 1e-6, method


def test_decomposition_brackets_the_exact_optimum_closely(monkeypatch):
    data = inputs.adaptive(3, 6, 3, seed=0, storage_share=0.3)
    optimum = solved(data, method="exact").cost
    monkeypatch.setattr(methods, "_SMALL", 0)
    monkeypatch.setattr(methods, "_TRACTABLE", 0)
    monkeypatch.setattr(methods, "_PATIENCE", 8)
    monkeypatch.setattr(methods, "_EXCHANGE_SECONDS", 3600)
    monkeypatch.setattr(methods, "_GOOD_ENOUGH", 1)
    plan = solved(data)
    assert 0.8 * optimum <= plan.lower_bound <= optimum * (1 + 1e-7) <= plan.cost * (1 + 2e-7)
    assert plan.cost <= 1.02 * optimum


def one_site(**changes):
    return {
        "origin": "hub",
        "renditions": {"hd": {"bitrate": 8}, "sd": {"bitrate": 2, "quality": 0.5}},
        "masters": ["hd"],
        "transcodes": [["hd", "sd", 0.001]],
        "devices": {"tv": {}, "phone": {"max_bitrate": 2, "quality": {"sd": 1}}},
        "objects": {"film": {"minutes": 100, "price": 5}},
        "sites": {"ams": {"storage": 6}},
        "links": [["hub", "ams", 0.1]],
        "clients": {"paris": {"distances": {"ams": 0}, "demand": {"film": 2}}},
    } | changes


def test_one_rendition_that_just_fits_is_transcoded_for_the_other_device():
    plan = solved(one_site())
    assert plan.replicas == {"ams": {"film": ["hd"]}}
    assert plan.paths["paris"] == {
        "tv": {"film": [("ams", "hd")]},
        "phone": {"film": [("ams", "hd"), ("ams", "sd")]},
    }
    assert plan.costs == pytest.approx({"transfer": 0, "transcoding": 0.1, "quality": 0})
    assert plan.profit == pytest.approx(9.9)


@pytest.mark.parametrize("method", methods.METHODS)
def test_a_replica_with_no_benefit_is_not_placed(method):
    plan = solved(one_site(masters=None, links=[["hub", "ams", 0]]), method=method)
    assert (plan.replicas, plan.cost) == ({}, 0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": []}, "'film' cannot reach device 'tv' of client 'paris': no link"),
        ({"transcodes": []}, "device 'phone' of client 'paris': it plays none of the masters"),
        ({"sites": {"ams": {"transcode_factor": None}}}, "no site on the way can transcode"),
        ({"devices": {"watch": {"max_bitrate": 1}}}, "'watch'.*can play no rendition"),
        ({"masters": ["4k"]}, "unknown rendition '4k'"),
    ],
)
def test_an_infeasible_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        solved(one_site(**change))


def paths(tv, phone):
    return {"paths": {"paris": {"tv": {"film": tv}, "phone": {"film": phone}}}}


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({"replicas": {"ams": {"film": ["hd", "sd"]}}}, "stores 7.5 GB, over its 6"),
        ({"replicas": {}}, "starts at no stored copy"),
        (paths([("ams", "hd")], [("ams", "hd")]), "to phone at paris has an impossible step"),
        (paths([("hub", "hd")], [("ams", "hd"), ("ams", "sd")]), "to tv at paris has an imposs"),
        (paths([("ams", "hd")], [("hub", "hd"), ("hub", "sd"), ("ams", "sd")]), "impossible"),
        ({"profit": 10}, "the profit is 9.9"),
    ],
)
def test_the_verifier_finds_each_kind_of_fault(change, fault):
    problem = AdaptiveProblem.model_validate(one_site())
    assert fault in "; ".join(verify_adaptive(problem, replace(plan_adaptive(problem), **change)))
