"""A rollout, and three sites and two nodes whose agents act only when a test tells them to."""

import numpy as np

from controller.config import Network
from controller.control.rollout import NEVER, Observed, Rollout, Target, Timing
from tests.support.bench import Dense
from tests.support.configs import config

SITES = {"ams": 4, "fra": 4, "mrs": 6}
NETWORK = Network.from_config(
    config(
        contents={name: {"replica_capacity": 1} for name in ("video", "web")},
        sites={name: {"max_replicas": slots} for name, slots in SITES.items()},
        access_nodes={name: {"distances": dict.fromkeys(SITES, 1)} for name in ("paris", "rome")},
    )
)
NAMES, LIMIT = NETWORK.names, NETWORK.max_replicas
TIMING = Timing(confirm=True, warmup=10, ready_timeout=100, confirm_timeout=50, grace=0)
LINKS = NETWORK.links
AMS, FRA, MRS = range(3)


class EvenRouter:
    """Spreads each node over the replicas that serve, and can always use more."""

    load = np.full((2, 2), 0.9)
    reporting = np.ones(2, dtype=bool)
    measured_load = np.zeros((3, 2))
    replica_bits = np.zeros(2)

    def split(self, serving, current, contents):
        return np.where(contents, serving / serving.sum(axis=0).clip(min=1), current)

    def strained(self, serving, share):
        return np.ones_like(serving, dtype=bool)

    def broken(self, serving, share):
        return (share * (serving == 0)).any(axis=1)

    def pinned(self, serving, current):
        return np.zeros((2, 2), dtype=bool)


class OnLinks:
    """A router whose splits are [node, site, content], as the rollout wants it."""

    def __init__(self, router):
        self.router = router

    def __getattr__(self, name):
        return getattr(object.__getattribute__(self, "router"), name)

    def split(self, serving, current, contents):
        share = self.router.split(serving, LINKS.dense(current), contents)
        return LINKS.taken_from(np.broadcast_to(share, NAMES.shape))

    def strained(self, serving, share):
        return self.router.strained(serving, LINKS.dense(share))

    def broken(self, serving, share):
        return self.router.broken(serving, LINKS.dense(share))


class World:
    """Agents act only when told to, so that a test decides every interleaving."""

    def __init__(self, timing=TIMING, failover=False):
        self.failover = failover
        self.timing, self.router, self.now = timing, EvenRouter(), 0.0
        self.rollout = Rollout(NETWORK, timing, failover=failover)
        self.fleet = Observed.unheard(NAMES)
        self.fleet.heard[:] = True
        self.goal = np.zeros((3, 2), dtype=int)
        self.held, self.ready = np.zeros_like(self.goal), np.zeros_like(self.goal)
        self.site_epoch, self.node_epoch = [NEVER] * 3, [NEVER] * 2
        self.share = np.zeros(NAMES.shape)
        self.site_mail, self.node_mail = [[], [], []], [[], []]
        self.epoch, self._adapted = 0, OnLinks(self.router)

    def unchecked_step(self, paused=False):
        if self._adapted.router is not self.router:
            self._adapted = OnLinks(self.router)
        target = None if paused else Target(self.goal.copy(), self.goal.copy())
        self.rollout.observe(self.fleet, self.now)
        return self.rollout.step(target, self.fleet, self._adapted, self.now)

    def step(self, paused=False):
        commands = self.unchecked_step(paused)
        commands = commands and Dense(commands, LINKS)
        assert not self.rollout.take_breaches()
        if commands:
            assert commands.epoch > self.epoch
            self.epoch = commands.epoch
            assert (commands.replicas.sum(axis=1) <= LIMIT).all()
            for j in commands.sites:
                self.site_mail[j].append((commands.epoch, commands.replicas[j].copy()))
            for i in commands.nodes:
                self.node_mail[i].append((commands.epoch, commands.share[i].copy()))
        return commands

    def site_obeys(self, j):
        if self.site_mail[j]:
            self.site_epoch[j], self.held[j] = self.site_mail[j].pop(0)
            self.ready[j] = np.minimum(self.ready[j], self.held[j])

    def site_warms(self, j):
        self.ready[j] = np.minimum(self.ready[j] + 1, self.held[j])

    def site_reports(self, j):
        fleet = self.fleet
        fleet.heard[j], fleet.site_epoch[j], fleet.ready[j] = (
            True,
            self.site_epoch[j],
            self.ready[j],
        )

    def node_obeys(self, i):
        if self.node_mail[i]:
            self.node_epoch[i], self.share[i] = self.node_mail[i].pop(0)

    def node_reports(self, i):
        self.fleet.node_epoch[i] = self.node_epoch[i]

    def restart(self):
        snapshot, self.rollout = (
            self.rollout.snapshot(),
            Rollout(NETWORK, self.timing, failover=self.failover),
        )
        self.rollout.restore(snapshot, self.now)

    def check(self):
        assert not self.share[:, self.ready == 0].any(), "a split points at no ready replica"
        assert (self.held.sum(axis=1) <= LIMIT).all(), "a site is over its limit"

    def moves(self, sites=range(3), nodes=range(2)):
        yield self.step
        for j in sites:
            for act in (self.site_obeys, self.site_warms, self.site_reports):
                yield lambda act=act, j=j: act(j)
        for i in nodes:
            for act in (self.node_obeys, self.node_reports):
                yield lambda act=act, i=i: act(i)

    def settle(self, goal=None, rounds=25, **who):
        self.goal = self.goal if goal is None else np.array(goal)
        for _ in range(rounds):
            for move in self.moves(**who):
                move()
                self.check()
        return self

    def assert_arrived(self):
        assert self.ready.tolist() == self.goal.tolist()
        assert np.array_equal(self.share, self.router.split(self.goal, self.share, True))
        assert self.step() is None
