import re
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pytest

from controller.control.placement.greedy import greedy
from tests.support.bench import START, Bench

AMS, FRA = 0, 1
ONE_NODE = {"paris": {"distances": {"ams": 5, "fra": 40}}}


def sites(ams=(), fra=()):
    return {"ams": {"max_replicas": 60, **dict(ams)}, "fra": {"max_replicas": 60, **dict(fra)}}


def test_replicas_follow_demand_and_each_node_is_served_nearby():
    bench = Bench()
    for rate in (1000, 2400, 300):
        bench.run([rate, rate], 60)
        assert (rate / 100 <= bench.held).all()
        assert (bench.held <= 1.3 * rate / 100 + 1).all()
        assert bench.view.share[:, :, 0].diagonal().min() > 0.8


def test_nothing_is_published_before_demand_is_known():
    assert not Bench().run([None, None], 20).commands


def test_a_silent_node_keeps_its_replicas_and_an_idle_one_does_not():
    bench = Bench().run([1000, 1000], 60)
    before = bench.held.copy()
    bench.run([None, 0], 60)
    assert bench.held[AMS] >= before[AMS]
    assert bench.held[FRA] <= 2
    assert bench.view.fresh.tolist() == [[False], [True]]
    assert bench.view.demand.tolist() == [[1000], [0]]


def test_a_node_that_never_reports_is_not_waited_for():
    bench = Bench().run([1000, None])
    assert bench.held.sum() > 10
    assert bench.view.share.sum(axis=1) == pytest.approx(1)


def test_demand_at_the_edge_of_a_replica_does_not_flap():
    bench, counts = Bench(access_nodes=ONE_NODE), []
    for _ in range(150):
        counts += [bench.run([rate]).held.sum() for rate in (99, 101)]
    assert set(counts[60:]) == {2}


def test_a_surge_is_solved_for_at_once():
    bench = Bench().run([500, 500], 62).run([5000, 500])
    assert bench.triggers[-1] == "surge"
    assert bench.held.sum() >= 45
    assert bench.said("surge")


def test_warming_replicas_are_not_ordered_again_and_get_no_traffic():
    bench = Bench(max_distance=100).run([300, 0], 60)
    before, first = bench.held.copy(), len(bench.commands)
    bench.warms[:] = False
    bench.run([3000, 0], 30)
    assert 30 <= bench.held.sum() <= 45
    assert (bench.view.ready <= before).all()
    assert not any(c.share[:, before == 0].any() for c in bench.commands[first:])
    assert bench.view.overflow[0] > 2000


def test_replicas_that_a_site_is_slow_to_remove_are_not_taken_for_desired_ones():
    bench = Bench().run([2000, 2000], 40)
    bench.drains = False
    settled = bench.run([450, 450], 90).held.copy()
    assert bench.fleet.ready.sum() >= 40
    assert bench.run([450, 450], 60).held.sum() <= settled.sum() <= 14


def test_scale_down_waits_for_its_delay():
    bench = Bench(rollout={"scale_down_delay": "10m"}).run([2000, 2000], 120)
    assert bench.run([100, 100], 50).held.sum() >= 40
    assert bench.run([100, 100], 90).held.sum() <= 8


def test_a_lost_site_is_left_at_once_and_used_again_on_its_return():
    bench = Bench().run([1000, 1000], 62)
    bench.check((slice(None), AMS))
    assert not bench.view.share[:, AMS].any()
    bench.run([1000, 1000])
    assert bench.triggers[-1] == "sites"
    assert bench.view.load[FRA] == pytest.approx(2000)
    bench.check()
    assert bench.run([1000, 1000], 20).view.load[AMS] > 800


def test_replicas_that_never_come_are_placed_elsewhere():
    bench = Bench(access_nodes=ONE_NODE, rollout={"ready_timeout": "2m"})
    bench.warms[AMS] = False
    bench.run([1000], 20)
    assert bench.held[AMS] == 0
    assert bench.view.load[FRA] == pytest.approx(1000)
    assert bench.said("did not become ready")


def test_a_slow_site_keeps_its_order_when_there_is_no_other():
    bench = Bench(access_nodes=ONE_NODE, max_distance=10, rollout={"ready_timeout": "2m"})
    bench.warms[:] = False
    assert bench.run([1000], 20).held[AMS] >= 10
    bench.warms[:] = True
    assert bench.run([1000], 2).view.overflow == 0


@pytest.mark.parametrize("mishap", ["lost", "drained"])
def test_a_plan_that_was_overtaken_is_dropped(mishap):
    bench = Bench().run([1000, 1000], 60)
    bench.loop.sample(np.full((2, 1), 3000.0), bench.now)
    round = bench.due()
    before = bench.view.desired
    if mishap == "lost":
        bench.check((slice(None), AMS))
    else:
        bench.reload(sites=sites(ams={"drain": True}))
    assert bench.accept(round) == "outdated"
    assert np.array_equal(bench.view.desired, before)
    assert bench.due().problem.at_most[AMS] == 0


def zeros(problem):
    plan = greedy(problem)
    return replace(plan, replicas=0 * plan.replicas, share=0 * plan.share, cost=0.0)


@pytest.mark.parametrize("solver", [lambda problem: None, zeros], ids=["fails", "returns zeros"])
def test_a_broken_solver_gives_one_steady_fallback(solver):
    bench = Bench(solver).run([950, 950], 120)
    sent = len(bench.commands)
    bench.run([950, 950], 120)
    assert set(bench.verdicts) == {"fallback"}
    assert len(bench.commands) == sent
    assert bench.held.sum() >= 19


def test_what_cannot_fit_goes_to_the_origin_with_a_reason():
    bench = Bench(sites=sites({"max_replicas": 2}, {"max_replicas": 3})).run([1000, 1000], 30)
    assert bench.held.tolist() == [[2], [3]]
    assert bench.view.overflow == pytest.approx([1500], rel=0.05)
    assert bench.said("lack room") and bench.said("origin 75%")


FIXED = {"ams": {"fixed": {"video": 2}}, "fra": {"fixed": {"video": 8}}}


def test_a_margin_without_room_is_not_said_to_go_to_the_origin():
    bench = Bench(sites=FIXED).run([450, 450], 3)
    assert bench.view.overflow == [0]
    assert bench.said("with its margin") and not bench.said("goes to")
    assert len(bench.said("(no split yet) →")) == 2 and not bench.said("origin 100%")


def test_a_split_is_not_called_pinned_while_its_pin_waits():
    nodes = {"paris": {"distances": {"ams": 1, "fra": 2}, "pinned_split": {"video": {"ams": 1}}}}
    bench = Bench(sites=FIXED, access_nodes=nodes).run([500], 3)
    assert bench.said("video from paris") and not bench.said("is pinned")


@pytest.mark.parametrize("late", [1, 2])
def test_the_first_split_waits_for_the_demand_of_a_connected_proxy(late):
    bench = Bench(sites=FIXED)
    bench.fleet.node_online[:] = True
    assert not bench.run([None, None], 5).run([None, 100], late).commands
    assert (bench.run([500, 100]).view.load <= [[200], [800]]).all()
    assert bench.commands


def test_a_connected_proxy_that_never_counts_delays_the_first_split_by_two_samples():
    bench = Bench(sites=FIXED)
    bench.fleet.node_online[:] = True
    assert bench.run([None, 100], 3).applied.sum() == pytest.approx(2)


@pytest.mark.parametrize(
    ("change", "at_ams", "cause"),
    [
        ({"drain": True}, 0, "drained"),
        ({"max_replicas": 3}, 3, "over max_replicas"),
        ({"pinned": {"video": 4}}, 4, "pinned"),
        ({"min_replicas": {"video": 30}}, 30, "min_replicas"),
    ],
)
def test_a_new_config_moves_replicas_without_dropping_traffic(change, at_ams, cause):
    bench = Bench().run([1000, 1000], 60)
    first = len(bench.commands)
    bench.reload(sites=sites(ams=change)).run([1000, 1000], 3)
    assert bench.held[AMS] == at_ams
    assert all(c.share.sum(axis=1) == pytest.approx(1) for c in bench.commands[first:])
    assert bench.said(cause)


def test_a_pause_holds_everything_until_it_is_lifted():
    bench = Bench().run([1000, 1000], 60)
    held, share = bench.held, bench.view.share
    bench.reload(paused=True).run([3000, 10], 30)
    assert np.array_equal(bench.held, held)
    assert np.array_equal(bench.view.share, share)
    assert bench.reload().run([3000, 10]).held.sum() >= 30


def test_an_announced_event_is_ready_in_time_and_is_not_counted_twice():
    start, end = (datetime.fromtimestamp(START + s, UTC) for s in (900, 2100))
    event = {"name": "final", "start": start, "end": end, "content": "video", "extra_rate": 2000}
    bench = Bench(events=[event])
    assert bench.run([500, 500], 70).held.sum() < 15
    assert bench.run([500, 500], 17).held.sum() >= 30
    assert 30 <= bench.run([500, 500], 3).run([1500, 1500], 110).held.sum() < 40
    assert bench.run([1500, 1500], 10).run([500, 500], 80).held.sum() < 18
    assert bench.said("event 'final'")


def test_an_adopted_placement_stays_until_its_demand_is_known():
    bench = Bench()
    share = np.eye(2)[:, :, None]
    bench.loop.adopt(
        {AMS: (7, np.array([20])), FRA: (7, np.array([20]))},
        {0: (6, share[0]), 1: (7, share[1])},
        epoch=41,
        now=bench.now,
    )
    bench.fleet.ready[:], bench.fleet.site_epoch[:], bench.held[:] = 20, 7, 20
    bench.run([None, None], 30)
    assert [c.epoch for c in bench.commands] == [42]
    assert np.array_equal(bench.commands[0].share, share)
    bench.run([None, 200], 60)
    assert bench.held[AMS] == 20
    assert bench.held[FRA] < 6
    assert bench.run([200, 200], 60).held.sum() < 10


def test_every_change_of_count_has_a_reason():
    bench = Bench().run([480, 0], 30)
    pattern = r"video at ams 0 → \d+: forecast 480/s, margin [\d.,]+/s"
    assert any(re.match(pattern, text) for text in bench.reasons)
    changes = sum((c.replicas != c.replicas_before).sum() for c in bench.commands)
    assert len(bench.said("video at ")) == changes
