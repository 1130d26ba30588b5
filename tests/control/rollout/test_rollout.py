"""The rollout against a fleet that obeys late, out of step, or not at all."""

import random
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest

from controller.control.rollout import NEVER, Target, Timing
from tests.support.rollout_world import (
    AMS,
    FRA,
    LIMIT,
    MRS,
    NAMES,
    TIMING,
    EvenRouter,
    OnLinks,
    World,
)


def random_goal(rng):
    video = [rng.randint(0, limit) for limit in LIMIT]
    rest = LIMIT - video
    return np.array([video, [rng.choice([0, n, rng.randint(0, n)]) for n in rest]]).T


@pytest.mark.parametrize("seed", range(25))
def test_any_interleaving_is_safe_and_ends_at_the_goal(seed):
    rng, world = random.Random(seed), World()
    for _ in range(600):
        luck = rng.random()
        if luck < 0.04:
            world.goal = random_goal(rng)
        elif luck < 0.05:
            world.restart()
        else:
            rng.choice([world.step, world.step, *world.moves()])()
        world.now += rng.choice([0, 0, 1, 30])
        world.check()
    world.settle(rounds=80).assert_arrived()


@pytest.mark.parametrize("interruption", ["restart", "new goal"])
def test_a_change_can_be_interrupted_after_each_step(interruption):
    rng, world = random.Random(1), World().settle([[4, 0], [0, 4], [0, 0]])
    world.goal = np.array([[0, 4], [3, 0], [1, 1]])
    for _ in range(12):
        for move in world.moves():
            move()
        fork = deepcopy(world)
        if interruption == "restart":
            fork.restart()
        else:
            fork.goal = random_goal(rng)
        fork.settle().assert_arrived()
    world.assert_arrived()


def test_a_move_adds_then_shifts_then_removes():
    world = World().settle([[2, 0], [0, 0], [0, 0]])
    world.goal = np.array([[0, 0], [2, 0], [0, 0]])
    added = world.step()
    assert (added.sites.tolist(), added.nodes.tolist()) == ([FRA], [])

    world.settle(nodes=[])
    assert world.held[:, 0].tolist() == [2, 2, 0]
    assert world.rollout.share[:3, 0].tolist() == [0, 1, 0]
    world.settle(nodes=[0])
    assert world.held[AMS, 0] == 2
    world.settle().assert_arrived()


def test_traffic_goes_to_the_origin_until_a_replica_is_ready():
    world = World()
    world.goal[AMS] = 1
    first = world.step()
    assert first.nodes.tolist() == [0, 1]
    assert not first.share.any()


def test_a_full_site_shifts_and_removes_before_it_adds():
    world = World().settle([[4, 0], [0, 4], [0, 0]])
    world.goal = np.array([[0, 4], [4, 0], [0, 0]])
    assert world.step().sites.tolist() == []
    world.settle().assert_arrived()


def test_a_full_site_keeps_serving_while_the_replacement_warms():
    world = World().settle([[4, 0], [0, 1], [0, 0]])
    world.settle([[0, 4], [0, 0], [4, 0]], sites=[AMS, FRA])
    assert world.share[0, :, 0].tolist() == [1, 0, 0]
    world.settle().assert_arrived()


def test_a_slot_is_not_reused_until_the_site_reports_that_its_replica_drains():
    world = World().settle([[4, 0], [1, 0], [0, 0]])
    world.settle([[1, 3], [1, 0], [0, 0]], sites=[])
    world.site_obeys(AMS)
    world.now = 1000
    assert world.step().replicas[AMS].tolist() == [1, 0], "only repeated"
    world.site_reports(AMS)
    assert world.step().replicas[AMS].tolist() == [1, 3]
    world.settle().assert_arrived()


def test_an_offline_site_loses_its_traffic_in_one_step():
    world = World().settle([[2, 0], [2, 0], [0, 0]])
    world.fleet.online[AMS] = False
    assert world.step().share[:, :, 0].tolist() == [[0, 1, 0]] * 2


def test_a_replica_that_never_comes_stalls_and_is_retried():
    world = World().settle([[2, 0], [0, 0], [0, 0]], sites=[])
    for world.now, stalled in [(109, False), (111, True)]:
        world.step()
        assert world.rollout.sites.stalled[AMS, 0] == stalled
    world.settle([[0, 0], [2, 0], [0, 0]], sites=[FRA])
    world.now = 212
    world.step()
    assert not world.rollout.sites.stalled.any()


@pytest.mark.parametrize(("load", "kept"), [(0, 1), (0.9, 1), (2.1, 3), (9, 4)])
def test_a_silent_access_agent_keeps_only_what_its_old_split_needs(load, kept):
    world = World()
    world.router.load = np.array([[7, 7], [load, 7]])
    world.settle([[4, 0], [0, 0], [0, 0]])
    world.settle([[0, 0], [4, 0], [0, 0]], nodes=[0])
    world.now = 50
    assert world.settle(nodes=[0]).held[AMS, 0] == 4
    world.now = 51
    assert world.settle(nodes=[0]).held[AMS, 0] == kept
    world.settle().assert_arrived()


@pytest.mark.parametrize(("reporting", "kept"), [(True, 2), (False, 0)])
def test_a_node_with_no_status_is_waited_for_only_if_it_sends_counters(reporting, kept):
    world = World()
    world.router.reporting = np.array([True, reporting])
    world.settle([[2, 0], [0, 0], [0, 0]], nodes=[0])
    assert world.settle([[0, 0], [2, 0], [0, 0]], nodes=[0]).held[AMS, 0] == kept


def test_an_adopted_split_may_not_have_replaced_the_one_before_it_yet():
    world = World()
    world.goal[FRA, 0] = 2
    for site in (AMS, FRA):
        world.rollout.adopt_site(site, np.array([2, 0]), 7)
    for node in range(2):
        world.rollout.adopt_splits({node: (7, np.array([[0.0, 0], [1, 0], [0, 0]]))}, 0)
    world.fleet.node_epoch[:] = 7, 6
    assert world.step().replicas[AMS, 0] == 2
    world.fleet.node_epoch[:] = 7
    assert world.step().replicas[AMS, 0] == 0


def test_an_agent_from_a_lost_run_raises_the_epoch():
    world = World().settle([[1, 0], [0, 0], [0, 0]])
    world.fleet.node_epoch[1] = 900
    commands = world.step()
    assert (commands.epoch, commands.nodes.tolist()) == (901, [0, 1])


def test_without_agents_the_warmup_is_trusted():
    world = World(Timing(confirm=False, warmup=10, ready_timeout=1, confirm_timeout=1))
    for world.now, wanted, ready in [(0, 1, 0), (5, 3, 0), (10, 3, 1), (15, 3, 3), (16, 2, 2)]:
        world.goal[AMS, 0] = wanted
        while world.step():
            pass
        assert world.rollout.ordered[AMS, 0] == wanted
        assert world.rollout.sites.ready[AMS, 0] == ready


def test_a_pause_changes_nothing_but_steers_around_a_failure():
    world = World().settle([[2, 0], [2, 0], [0, 0]])
    world.goal = np.array([[0, 0], [0, 0], [4, 0]])
    assert world.step(paused=True) is None
    world.fleet.online[AMS] = False
    commands = world.step(paused=True)
    assert commands.sites.tolist() == []
    assert commands.share[0, :, 0].tolist() == [0, 1, 0]


def test_a_pause_steers_only_the_splits_that_lost_a_replica():
    world = World().settle([[2, 0], [2, 1], [0, 1]])
    world.fleet.online[AMS] = False
    world.router.split = lambda serving, current, contents: np.where(
        contents, np.array([0, 0.5, 0])[:, None], np.nan * current
    )
    assert world.step(paused=True).share[0].T.tolist() == [[0, 0.5, 0], [0, 0.5, 0.5]]


def test_commands_say_what_they_replace_and_each_place_keeps_its_last_epoch():
    world = World()
    assert world.rollout.sent.tolist() == [NEVER] * 3
    assert world.rollout.split_epochs.tolist() == [NEVER] * 2
    world.goal[AMS, 0] = 1
    first = world.step()
    assert (first.epoch, first.sites.tolist()) == (1, [AMS, FRA, MRS])
    assert first.replicas_before.tolist() == [[0, 0]] * 3
    assert first.share_before.tolist() == np.zeros(NAMES.shape).tolist()
    world.settle()
    assert world.rollout.sent.tolist() == [1, 1, 1]
    assert world.rollout.split_epochs.tolist() == [2, 2]
    assert world.rollout.ordered.dtype.kind == world.rollout.sites.ready.dtype.kind == "i"


@pytest.mark.parametrize(("above", "epoch"), [(0, 3), (40, 41)])
def test_everything_is_restated_once_on_request(above, epoch):
    world = World().settle([[1, 0], [0, 0], [0, 0]])
    world.rollout.reconnected(above, world.now)
    commands = world.step()
    assert (commands.epoch, len(commands.nodes), len(commands.sites)) == (epoch, 2, 3)
    assert world.step() is None


def test_a_site_from_a_lost_run_raises_the_epoch():
    world = World().settle([[1, 0], [0, 0], [0, 0]])
    world.fleet.site_epoch[FRA] = 900
    assert world.step().epoch == 901


@pytest.mark.parametrize("restart", [False, True])
def test_the_longest_waits_are_measured(restart):
    world = World().settle([[2, 0], [0, 0], [0, 0]])
    assert world.rollout.waits(5) == (0, 0)
    world.now = 10
    world.settle([[0, 0], [2, 0], [0, 0]], nodes=[])
    world.now = 30
    world.settle([[0, 0], [2, 0], [0, 1]], nodes=[], sites=[])
    if restart:
        world.restart()
    world.now = 35
    world.step()
    assert world.rollout.waits(40) == (10, 30)
    assert world.settle().rollout.waits(40) == (0, 0)


def stalled_at(world, now):
    world.now = now
    world.step()
    return world.rollout.sites.stalled[AMS, 0]


@pytest.mark.parametrize("restart", [False, True])
def test_a_stall_lasts_for_one_timeout(restart):
    world = World().settle([[2, 0], [0, 0], [0, 0]], sites=[])
    assert [stalled_at(world, now) for now in (110, 111, 150)] == [False, True, True]
    assert np.argwhere(world.rollout.sites.impaired).tolist() == [[AMS, 0]]
    world.settle([[0, 0]] * 3, sites=[])
    if restart:
        world.restart()
    assert [stalled_at(world, now) for now in (210, 211)] == [True, False]


def test_progress_ends_a_stall_and_starts_the_wait_again():
    world = World().settle([[3, 0], [0, 0], [0, 0]], sites=[])
    world.site_obeys(AMS)
    world.site_reports(AMS)
    assert [stalled_at(world, now) for now in (0, 120)] == [False, True]
    world.site_warms(AMS)
    world.site_reports(AMS)
    assert [stalled_at(world, now) for now in (130, 240, 241)] == [False, False, True]


@pytest.mark.parametrize("restart", [False, True])
def test_a_status_from_before_a_cut_does_not_count_the_removed_replicas(restart):
    world = World().settle([[4, 0], [0, 0], [0, 0]])
    for count in (1, 3, 2, 4):
        world.settle([[count, 0], [0, 0], [0, 0]], sites=[])
    if restart:
        world.restart()
    world.step()
    assert (world.rollout.ordered[AMS, 0], world.rollout.sites.ready[AMS, 0]) == (4, 1)
    world.settle().assert_arrived()


@pytest.mark.parametrize(("restart_at", "warm_at"), [(None, 110), (105, 110), (20, 30)])
def test_a_warmup_survives_a_restart_and_a_clock_set_back(restart_at, warm_at):
    world = World(Timing(confirm=False, warmup=10, ready_timeout=1, confirm_timeout=1))
    assert world.rollout.wake_at is None
    world.now, world.goal[AMS, 0] = 100, 2
    world.step()
    if restart_at:
        world.now = restart_at
        world.restart()
    assert world.rollout.wake_at == warm_at
    for world.now, ready in [(warm_at - 0.5, 0), (warm_at, 2)]:
        world.step()
        assert world.rollout.sites.ready[AMS, 0] == ready
    assert world.rollout.wake_at is None


def test_without_agents_a_full_site_trades_contents_in_one_step():
    world = World(Timing(confirm=False, warmup=10, ready_timeout=1, confirm_timeout=1))
    for world.now in (0, 10):
        world.goal[AMS] = 4, 0
        world.step()
    world.goal[AMS] = 0, 4
    assert world.step().replicas[AMS].tolist() == [0, 4]


def test_what_is_adopted_is_restated_unchanged_at_a_higher_epoch():
    world, share = World(replace(TIMING, grace=10)), np.array([[1.0, 0], [0, 0], [0, 0]])
    rollout, world.fleet.heard[:] = world.rollout, False
    rollout.adopt_site(AMS, np.array([2, 0]), 7)
    assert (rollout.epoch, rollout.sent[AMS], rollout.sites.ready[AMS, 0]) == (7, 7, 2)
    rollout.adopt_splits({1: (9, share)}, 0)
    assert rollout.split_epochs.tolist() == [NEVER, 9]
    commands = world.step(paused=True)
    assert (commands.epoch, commands.replicas[AMS, 0]) == (10, 2)
    assert np.array_equal(commands.share, [share, share]), "one with no split is served too"


def test_a_faulty_split_is_withheld_for_its_content_alone():
    world = World().settle([[1, 1], [0, 0], [0, 0]])
    rollout, faulty = world.rollout, EvenRouter()
    faulty.split = lambda *_: np.array([[[0.5, -1], [0, 0], [0, 1]]] * 2)
    rollout.observe(world.fleet, 0)
    commands = rollout.step(Target(world.goal, world.goal), world.fleet, OnLinks(faulty), 0)
    assert commands.share[AMS::3].tolist() == [[0.5, 1]] * 2
    assert rollout.take_breaches() == [("split", 1, "a share is negative")]
    assert rollout.take_breaches() == []


def test_a_node_gets_no_first_split_while_one_is_withheld():
    world = World()
    world.router.split = lambda *_: np.ones(NAMES.shape)
    world.rollout.observe(world.fleet, 0)
    commands = world.rollout.step(
        Target(world.goal, world.goal), world.fleet, OnLinks(world.router), 0
    )
    assert commands.nodes.tolist() == []
    assert [breach.place for breach in world.rollout.take_breaches()] == [0, 1]


def test_only_the_contents_whose_replicas_changed_are_routed_again():
    world, asked = World().settle([[1, 1], [0, 0], [0, 0]]), []

    def split(serving, current, contents):
        asked.append(contents.tolist())
        return EvenRouter().split(serving, current, contents)

    world.router.split = split
    world.settle([[1, 1], [0, 1], [0, 0]])
    assert asked == [[False, True]]


@pytest.mark.parametrize(("strained", "kept"), [(True, 3), (False, 1)])
def test_replicas_beyond_the_goal_wait_for_their_replacements_only_if_needed(strained, kept):
    world = World().settle([[3, 0], [0, 0], [0, 0]])
    world.router.strained = lambda serving, share: (serving + share.sum(axis=0) >= 0) & strained
    assert world.settle([[1, 0], [2, 0], [0, 0]], sites=[AMS]).held[AMS, 0] == kept


def test_a_node_that_is_many_splits_behind_keeps_every_site_that_they_name():
    world = World().settle([[1, 0], [1, 0], [1, 0]])
    for turn in range(45):
        shares = [0, 0.1, 0] if turn == 36 else [0, 0, 1 - turn / 100]
        share = np.array([[[part, 0] for part in shares]] * 2, dtype=float)
        world.router = EvenRouter()
        world.router.split = lambda *_, share=share: share
        world.step()
    world.goal[:2] = 0
    for confirmed, kept in [(0, [1, 1]), (5, [0, 1]), (40, [0, 0])]:
        for _ in range(confirmed):
            for node in range(2):
                world.node_obeys(node)
                world.node_reports(node)
        world.step()
        assert world.rollout.ordered[:2, 0].tolist() == kept


def test_an_order_that_fails_its_check_is_withheld_for_its_site_alone(monkeypatch):
    world = World().settle([[1, 0], [1, 0], [1, 0]])
    faults = [("one", np.arange(3) == AMS), ("another", np.arange(3) == MRS)]
    monkeypatch.setattr("controller.control.rollout.rollout.order_faults", lambda *_, **__: faults)
    world.rollout.observe(world.fleet, 0)
    commands = world.rollout.step(
        Target(*[2 * world.goal] * 2), world.fleet, OnLinks(world.router), 0
    )
    assert commands.replicas[:, 0].tolist() == [1, 2, 1]
    assert world.rollout.take_breaches() == [("replicas", AMS, "one"), ("replicas", MRS, "another")]


def test_a_restart_remembers_the_old_split_of_a_silent_agent():
    world = World().settle([[4, 0], [0, 0], [0, 0]])
    world.settle([[0, 0], [4, 0], [0, 0]], nodes=[0]).restart()
    world.now = 51
    assert world.settle(nodes=[0]).held[AMS, 0] == 1


def test_a_single_adopted_replica_waits_for_the_nodes_too():
    world = World()
    world.rollout.adopt_site(AMS, np.array([1, 0]), 7)
    world.rollout.adopt_splits({0: (7, np.zeros((3, 2)))}, 0)
    assert world.rollout.sites.ready.tolist() == [[1, 0], [0, 0], [0, 0]]
    assert world.step().replicas[AMS, 0] == 1


def test_a_partial_cut_waits_for_the_nodes_to_shift():
    world = World().settle([[4, 0], [0, 0], [0, 0]])
    world.now = 1000
    assert world.settle([[2, 0], [2, 0], [0, 0]], nodes=[0]).held[AMS, 0] == 4
    world.settle().assert_arrived()
