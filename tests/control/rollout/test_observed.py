"""The rollout acts on what agents and proxies say, not on what it ordered."""

from dataclasses import replace

import numpy as np
import pytest

from controller.config import Network
from controller.control.rollout import NEVER, Observed, Rollout, Target
from controller.control.rollout.observed import ProxyChecks
from tests.support.configs import config
from tests.support.rollout_world import AMS, FRA, LINKS, MRS, NAMES, TIMING, EvenRouter, World

BOTH = [[2, 0], [2, 0], [0, 0]]


def test_at_first_nothing_is_heard_ready_or_confirmed():
    observed = Observed.unheard(NAMES)
    for flags in (observed.heard, observed.connected, observed.node_online, observed.node_gone):
        assert (flags.dtype, flags.any()) == (bool, False)
    for counts in (observed.ready, observed.draining):
        assert (counts.dtype, counts.tolist()) == (np.int64, [[0, 0]] * 3)
    assert observed.node_epoch.tolist() == observed.live_epoch.tolist() == [NEVER] * 2


def test_a_node_that_is_behind_is_known_to_be_at_its_old_split():
    world = World().settle([[2, 0], [0, 0], [0, 0]])
    world.now = 10
    rollout = world.settle(BOTH, nodes=[0]).rollout
    assert rollout.applied[:, 0].tolist() == [0.5, 0.5, 0, 1, 0, 0]
    assert rollout.wanted is rollout.share
    assert rollout.unconfirmed_for(15).tolist() == [0, 5]
    assert rollout.confirmed_epochs.tolist() == world.node_epoch
    rollout.reconnected(0, 100)
    assert rollout.unconfirmed_for(100).tolist() == [0, 0]


@pytest.mark.parametrize(
    ("online", "oldest", "live", "repeated"),
    [(True, 1, 1, True), (False, 1, 1, False), (True, 1, 2, False), (True, NEVER, 2, True)],
)
def test_a_split_is_repeated_to_a_connected_agent_that_lacks_it(online, oldest, live, repeated):
    world = World().settle([[1, 0], [0, 0], [0, 0]])
    fleet = world.fleet
    fleet.node_online[:] = True, online
    fleet.node_epoch[1], fleet.live_epoch[1] = oldest, live
    for world.now in (0, 50):
        assert world.step() is None
    world.now = 51
    commands = world.step()
    assert (commands.nodes.tolist() if commands else []) == [1] * repeated


def test_a_site_that_takes_no_order_is_gone_whatever_its_status_says():
    world = World().settle(BOTH)
    world.goal[AMS, 0] = 3
    for world.now, online in [(0, True), (0, True), (50, True), (51, False)]:
        world.step()
        assert world.rollout.sites.agent_online.tolist() == [online, True, True]


def test_a_loss_in_a_replayed_status_counts_once_the_site_repeats_it():
    world = World().settle(BOTH)
    world.rollout.reconnected(0, 0)
    world.fleet.ready[AMS], world.fleet.site_epoch[AMS] = 0, world.rollout.epoch
    epoch = world.step().epoch
    assert world.rollout.sites.ready[AMS, 0] == 2
    world.restart()
    world.step()
    assert world.rollout.sites.ready[AMS, 0] == 2
    world.fleet.site_epoch[AMS] = epoch
    world.step()
    assert world.rollout.sites.ready[AMS, 0] == 0


def test_replicas_stay_while_measured_traffic_needs_them():
    world = World().settle([[4, 0], [0, 0], [0, 0]])
    world.router.measured_load = np.array([[1.2, 0], [0, 0], [0, 0]])
    assert world.settle([[0, 0], [4, 0], [0, 0]]).held[AMS, 0] == 2
    world.router.measured_load = np.zeros((3, 2))
    world.settle().assert_arrived()


def test_a_draining_replica_holds_its_slot_while_its_agent_is_there_to_say_so():
    world = World(replace(TIMING, grace=10)).settle([[1, 0], [0, 0], [0, 0]])
    world.fleet.draining[AMS], world.goal[AMS] = (2, 0), (1, 3)
    assert world.step().replicas[AMS].tolist() == [1, 1]
    world.fleet.online[AMS] = False
    assert world.step().replicas[AMS].tolist() == [1, 3]


@pytest.mark.parametrize(
    ("order", "measured", "draining", "fault"),
    [
        ([0, 0], 0, 0, "it removes the last replica that a split may use"),
        ([1, 0], 0.1, 0, "it removes the last replica that a split may use"),
        ([2, 1], 0, 2, "it takes the site over max_replicas"),
    ],
)
def test_a_wrong_order_is_caught_from_what_was_observed(order, measured, draining, fault):
    world = World().settle([[1, 1], [0, 1], [0, 0]])
    world.router = EvenRouter()
    world.router.split = lambda *_: np.array([[1.0, 0], [0, 1], [0, 0]])
    world.settle()
    world.router.measured_load = np.array([[0, measured], [0, 0], [0, 0]])
    world.fleet.draining[AMS, 0], world.goal[MRS, 0] = draining, 1
    world.rollout._order = lambda *_: np.array([order, [0, 1], [1, 0]])
    commands = world.unchecked_step()
    assert commands.replicas.tolist() == [[1, 1], [0, 1], [1, 0]]
    assert world.rollout.take_breaches() == [("replicas", AMS, fault)]


def checks(down_at):
    down = np.repeat((LINKS.site == down_at)[:, None], 2, axis=1)
    return ProxyChecks(LINKS, ~down, down)


def test_a_split_names_the_sites_to_fall_back_on_and_is_sent_again_when_they_change():
    world = World(failover=True)
    world.router.split = lambda serving, *_: np.array([[1.0, 0], [0, 0], [0, 0]]) * serving.any()
    world.settle([[2, 0], [0, 0], [0, 0]])
    world.settle(BOTH, sites=[])
    world.site_obeys(FRA)
    world.site_warms(FRA)
    world.site_reports(FRA)
    commands = world.step()
    assert commands.nodes.tolist() == [0, 1]
    assert np.array_equal(commands.share, commands.share_before)
    assert commands.failover.usable[:, 0].tolist() == [True, True, False]
    assert not commands.failover.doubted.any()


@pytest.mark.parametrize("paused", [False, True])
@pytest.mark.parametrize("seen_by_proxies", [False, True])
def test_a_lost_site_is_a_last_resort_only_for_proxies_that_check_it(seen_by_proxies, paused):
    world = World(replace(TIMING, grace=10), failover=True).settle([[1, 0], [1, 0], [0, 0]])
    world.fleet.online[AMS], seen = False, []
    world.fleet.checks = checks(down_at=AMS) if seen_by_proxies else None
    for world.now in (100, 110, 120):
        seen += filter(None, [world.step(paused)])
    assert np.argwhere(seen[0].failover.doubted).tolist() == [[AMS, 0]]
    assert seen[-1].failover.doubted.any() == seen_by_proxies
    assert seen[-1].nodes.tolist() == [0, 1]


class Fixed:
    """A fixed site of two caches, and a managed one."""

    def __init__(self, caches=2, **options):
        sites = {"ams": {"fixed": {"video": caches}, **options}, "fra": {"max_replicas": 2}}
        self.network = Network.from_config(config(sites=sites))
        self.rollout, self.observed = (
            Rollout(self.network, TIMING),
            Observed.unheard(self.network.names),
        )
        self.observed.heard[1] = True

    load, measured_load = np.ones((2, 1)), np.zeros((2, 1))
    replica_bits, reporting = np.zeros(1), np.zeros(2, dtype=bool)

    def split(self, serving, current, contents):
        return 1.0 * (serving > 0)[self.network.links.site]

    def step(self, caches):
        goal = np.array([[caches], [0]])
        self.rollout.observe(self.observed, 0)
        return self.rollout.step(Target(goal, goal), self.observed, self, 0)

    def following(self, earlier):
        self.rollout.restore(earlier.rollout.snapshot(), 0)
        return self.rollout.ordered[0, 0], self.rollout.sites.ready[0, 0]


def test_a_fixed_site_serves_from_the_start_and_is_sent_nothing():
    commands = Fixed().step(2)
    assert (commands.sites.tolist(), commands.share[:, 0].tolist()) == ([1], [1, 0, 0, 1])
    assert commands.failover.usable[:, 0].tolist() == [True, False]


def test_the_config_says_what_a_fixed_site_has_unless_a_drain_has_taken_it():
    serving, drained = Fixed(), Fixed(drain=True)
    serving.step(2)
    drained.step(0)
    assert Fixed(caches=5).following(serving) == (5, 5)
    assert Fixed(caches=5, drain=True).following(serving) == (2, 2)
    assert Fixed(drain=True).following(drained) == (0, 0)
    assert Fixed().following(drained) == (2, 2)


def test_a_split_that_names_a_site_which_its_proxy_finds_down_is_withheld():
    world = World().settle(BOTH)
    down = np.zeros((len(LINKS), 2), dtype=bool)
    down[LINKS.index[0, AMS]] = True
    world.fleet.checks = ProxyChecks(LINKS, ~down, down)
    world.router = EvenRouter()
    world.router.split = lambda *_: np.array([[1.0, 0], [0, 0], [0, 0]])
    assert world.unchecked_step() is None
    assert [breach[:2] for breach in world.rollout.take_breaches()] == [("split", 0)]
    assert world.rollout.wanted[:, 0].tolist() == [0.5, 0.5, 0] * 2


def test_contents_share_the_last_free_slots_of_a_site():
    world = World().settle([[0, 0]] * 3)
    world.fleet.draining[AMS], world.goal[AMS] = (1, 0), (2, 2)
    assert world.step().replicas[AMS].tolist() == [2, 1]


def test_a_node_that_confirmed_once_and_has_no_status_now_has_lost_its_agents():
    observed = Observed.unheard(NAMES)
    recalled = observed.recalling(np.array([7, NEVER]))
    assert recalled.node_epoch.tolist() == recalled.live_epoch.tolist() == [7, NEVER]
    assert recalled.node_gone.tolist() == [True, False]
    observed.node_online[0], observed.node_epoch[1] = True, 3
    assert observed.recalling(np.array([7, 7])) is observed
