"""Each kernel of the default method, against its plain version in `reference`."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from controller.control.placement.flow import empty_flow
from controller.solvers.budget import Budget
from controller.solvers.decomposition import cover, dual_step
from controller.solvers.decomposition.allocation import Allocation, Demand, allocate
from controller.solvers.decomposition.contents import Contents
from controller.solvers.decomposition.newton import newton_step
from controller.solvers.decomposition.relaxation import Relaxation
from controller.solvers.decomposition.subproblem import ContentPlan, improve
from controller.solvers.scaled import Model, counts_of, load_of
from tests.solvers import reference
from tests.support.problems import limited, scattered

INF = np.inf


def one_content(seed, *limits, nodes=7, sites=3, **shape):
    case = scattered(seed, nodes, sites, 1, **{"load": 2, "room": 4, "reach": 80} | shape)
    model = Model.of(limited(case, *limits))
    load = load_of(model.load, 0)
    travel = reference.dense(model, load.rate[model.pairs.node] * model.pairs.length, INF)
    return model, load, travel


def state_of(model, at, terms):
    """With dense arcs, as the reference takes it. Also returns the place of each arc."""
    places = model.pairs.by_site[at.place[: at.first[-1]]]
    where = model.pairs.node[places], model.pairs.site[places]
    fill = np.zeros((3, *model.problem.distance.shape))
    fill[:, *where] = at.fill[:, : places.size]
    named = {"reward": at.reward, "short": at.short, "replicas": at.replicas}
    named |= {"worth": at.worth.T, "margin": terms.margin.T, "fill": fill}
    return {name: values.copy() for name, values in named.items()}, where


@pytest.mark.parametrize("pull", [0.0, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_a_review_and_steps(seed, pull):
    model, load, travel = one_content(seed, nodes=12, sites=5, steps=3)
    relaxation = Relaxation(model, None)
    relaxation.iterate(16, Budget())
    at, terms = dual_step.iterate_of(relaxation._at, 0), dual_step.terms_of(relaxation._terms, 0)
    limits, zeros = counts_of(model.counts, 0), np.zeros(5)

    before, _ = state_of(model, at, terms)
    dual_step.review(model.pairs, load, limits, at, terms, zeros, np.zeros((3, 5)), 0.5)
    state, where = state_of(model, at, terms)
    assert np.array_equal(state["fill"], before["fill"])
    assert at.blend.sum(axis=1) == pytest.approx(1)
    mean, variance = (at.blend @ load.mean).T, (at.blend @ load.margin).T ** 2
    stake = np.maximum(load.size + 0.05 * 5 / 12, at.reward)[:, None]
    worth_using = (
        at.reward[:, None] + dual_step._NEAR_MISS * stake > travel + at.worth.min(1) * mean
    )
    stepped = np.zeros(travel.shape, bool)
    stepped[where] = True
    assert np.array_equal(stepped, worth_using | before["fill"].any(axis=0))

    arcs = np.where(stepped, travel, INF), mean, variance, dual_step._INERTIA * stake
    for _ in range(5):
        expected = reference.step(state, *arcs, terms.pace, limits, pull)
        prices = limits.maintain, zeros + 1, zeros
        dual_step.step(load.origin_cost, limits, at, terms, *prices, pull, zeros)
        state, _ = state_of(model, at, terms)
        for name, values in expected.items():
            assert state[name] == pytest.approx(values, abs=1e-4), name


@pytest.mark.parametrize("seed", range(3))
def test_the_bound_is_just_under_the_lagrangian(seed):
    model, load, travel = one_content(seed, steps=1)
    relaxation, limits = Relaxation(model, None), counts_of(model.counts, 0)
    relaxation.iterate(200, Budget())
    reward = relaxation._at.reward[0]
    exact = reward.sum()
    for site, held in enumerate(limits.held):
        profit = (reward - travel[:, site]).clip(min=0)
        upkeep = limits.maintain[site] + relaxation.prices.slot[site]
        exact += min(
            reference.replica_cost(count, held, upkeep, limits.add, limits.remove)
            - reference.most_income(profit, load.mean, load.margin, count)
            for count in range(limits.at_most[site] + 1)
        )
    assert 0.995 * exact <= relaxation.bounds()[0] <= exact + 1e-5


@pytest.mark.parametrize("narrow", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_an_allocation_is_safe_and_near_the_optimum(seed, narrow):
    model, load, travel = one_content(seed, reach=200)
    counts, rows = np.array([2, 3, 3]), 6 if narrow else 3
    room = np.tile([1.0, 3.0, 9.0], (2, 1)) if narrow else None
    demand = Demand(load, travel[np.isfinite(travel)], room if narrow else np.empty((0, 3)))
    found = Allocation(
        np.zeros(21), np.zeros(rows), np.zeros(rows, int), np.zeros(rows), np.zeros(7)
    )
    cost = allocate(model.pairs, demand, counts, np.full(rows, INF), found, 200, INF)

    share = reference.dense(model, found.share)
    assert (reference.peak(load.mean, load.margin, share) <= counts + 1e-5).all()
    assert not narrow or (load.mean @ share <= room + 1e-5).all()
    best = reference.least_travel(travel, load.mean, load.margin, counts, room)
    assert cost > 10 if best == INF else best - 1e-4 <= cost <= 1.005 * best


def test_a_newton_step_solves_its_system_and_keeps_prices_in_range():
    random = np.random.default_rng(0)
    root, excess, move = random.normal(size=(6, 6)), random.normal(size=6), np.empty(6)
    response, high = root @ root.T + np.eye(6), np.full(6, 1e3)
    newton_step(response, excess, high, 2 * high, 1e-12, move)
    assert move == pytest.approx(np.linalg.solve(response, excess))
    low = np.full(6, 0.01)
    assert newton_step(response, excess, low, 2 * low, 1e-12, move) > 0
    assert (abs(move) <= low).all()


@pytest.mark.parametrize("limits", [(), ("survive",)])
@pytest.mark.parametrize("seed", range(3))
def test_the_search_grows_from_nothing_to_counts_that_no_move_improves(seed, limits):
    model, load, travel = one_content(seed, *limits, nodes=5)
    nothing = ContentPlan(np.zeros(3, int), np.zeros(0, int), np.zeros(0), np.zeros(3))
    plan = improve(Contents(model, Relaxation(model, None)).task(0, nothing, 200)).placement
    own, problem = counts_of(model.counts, 0), model.problem

    def cost(counts):
        needs = np.isfinite(travel), problem.demand[:, 0] / 100
        if counts.min() < 0 or (limits and not reference.survives(*needs, counts)):
            return INF
        held = reference.replica_cost(counts, own.held, own.maintain, own.add, own.remove)
        return held.sum() + reference.least_travel(travel, load.mean, load.margin, counts)

    assert plan.cost == pytest.approx(cost(plan.replicas), rel=3e-3)
    for more, fewer in itertools.permutations(np.eye(4, 3, dtype=int), 2):
        assert cost(plan.replicas + more - fewer) > plan.cost * (1 - 3e-3)


@pytest.mark.parametrize("seed", range(3))
def test_rows_cut_off_exactly_the_counts_that_do_not_survive(seed):
    model, _, travel = one_content(seed, "survive", sites=4, load=1, reach=60)
    graph, demand = model.groups.graph(1), model.problem.demand[:, 0] / 100
    at_most = np.full(4, 50)
    reserve = cover.Reserve(model.reserve[0], at_most, graph, empty_flow(graph), empty_flow(graph))
    rows = cover.cover_of(cover.empty_cover(1, 200, 4), 0)
    every = np.array(list(itertools.product(range(5), repeat=4)), float)
    sound = np.array([reference.survives(np.isfinite(travel), demand, each) for each in every])
    for counts, survives in zip(every, sound, strict=True):
        cover.add_reach_rows(rows, reserve, reserve.demand, counts)
        assert (cover.add_flow_rows(rows, reserve, counts) == 0) == survives
    assert 0 < sound.sum() < sound.size
    assert np.array_equal((every @ rows.member.T >= rows.need).all(axis=1), sound)


def test_a_short_row_pays_its_sites_and_a_slack_one_stops():
    rows = cover.cover_of(cover.empty_cover(1, 2, 3), 0)
    rows.member[:], rows.need[:], rows.multiplier[1] = [[1, 1, 0], [0, 1, 1]], [5, 1], 0.01
    upkeep = np.ones(3)
    dual_step.subsidise(rows, np.full(3, 2.0), np.ones(3), upkeep)
    assert rows.multiplier[0] > rows.multiplier[1] == 0
    assert upkeep == pytest.approx(1 - rows.multiplier @ rows.member)


def test_a_warm_relaxation_scales_with_demand():
    model, _, _ = one_content(0, load=30, room=9)
    first, case = Relaxation(model, None), model.problem
    first.iterate(200, Budget())
    doubled = replace(case, demand=2 * case.demand, mean=2 * case.mean, std=2 * case.std)
    second = Relaxation(Model.of(doubled), first.duals())
    assert second.replicas == pytest.approx(2 * first.replicas, rel=0.02, abs=0.1)
