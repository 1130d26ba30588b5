"""The control loop on a test bench: no sockets, and agents that obey at once."""

import numpy as np

from controller.control.demand import Measured
from controller.control.driver import Answer, drive
from controller.control.loop import Loop
from controller.control.placement.greedy import greedy
from controller.control.rollout import Observed, ProxyChecks
from tests.support.configs import config

START = 1_767_225_600.0


class Dense:
    """A view or commands, with the splits as [node, site, content], which is easier to read."""

    def __init__(self, whole, links):
        self.whole, self._links = whole, links

    def __getattr__(self, name):
        value = getattr(self.whole, name)
        return self._links.dense(value) if name in ("share", "share_before", "wanted") else value


class Bench:
    def __init__(self, solver=greedy, **overrides):
        self.loop, self.solver, self.now = Loop(config(**overrides)), solver, START
        self.fleet = Observed.unheard(self.loop.names)
        self.held = np.zeros_like(self.fleet.ready)
        self.warms = np.ones(len(self.held), dtype=bool)
        """By site: whether ordered replicas become ready."""
        self.drains = True
        """False: a site puts off a command that removes replicas, and reports its old epoch."""
        self._sent = self.fleet.site_epoch.copy()
        self.applied = np.zeros(self.loop.names.shape)
        self.deaf = np.zeros(len(self.applied), dtype=bool)
        """By node: it applies no new split."""
        self.serves = None
        """If set, the proxies count by site, and this turns their splits into what they count."""
        self.mute = np.zeros(len(self.held), dtype=bool)
        """By site: its agent has said nothing on this connection."""
        self._mail = {}
        self.commands, self.verdicts, self.triggers, self.reasons = [], [], [], []

    @property
    def view(self):
        return Dense(self.loop.view(self.now), self.loop.network.links)

    def run(self, rates, samples=1):
        """`rates` is by node; None is silence."""
        rates = np.array(rates, dtype=float).reshape(len(rates), -1)
        for _ in range(samples):
            measured = Measured.nothing(self.loop.names)
            if self.serves:
                sites = np.arange(len(self.held))
                shares = {i: (sites, row) for i, row in enumerate(self.serves(self.applied))}
                measured = measured._replace(shares=shares, by_site=rates > 0)
            self.loop.sample(rates, self.now, measured)
            self.now += self.loop.config.sample_period
            self._drive(self._solve)
        return self

    def settle(self):
        """Let the fleet and the rollout answer each other, with no sample and no solve."""
        self._drive(None)

    def due(self):
        self.loop.observe(self.fleet, self.now)
        return self.loop.due(self.fleet)

    def accept(self, round):
        self.loop.observe(self.fleet, self.now)
        return self.loop.accept(round, self.solver(round.problem), self.now)

    def _drive(self, solve):
        self._report()
        if verdict := drive(self.loop, self.fleet, self.now, publish=self._obey, solve=solve):
            self.verdicts.append(verdict)
        self.reasons += [reason.text for reason in self.loop.take_reasons()]

    def _solve(self, round):
        self.triggers.append(round.trigger)
        return Answer(round, self.solver(round.problem))

    def _obey(self, commands):
        commands = Dense(commands, commands.links)
        self.commands.append(commands)
        self.held = commands.replicas
        self._sent[commands.sites] = commands.epoch
        self._mail |= {node: (commands.epoch, commands.share[node]) for node in commands.nodes}
        self._report()

    def reload(self, **overrides):
        old, self.loop = self.loop, Loop(config(**overrides))
        self.loop.restore_commanded(old.commanded(), old.names, self.now)
        self.loop.restore_learned(old.learned(), old.names, self.now)
        return self

    def check(self, *down):
        """The proxies find these (node, site) down, and the rest up. A node may be a slice."""
        cells = np.zeros(self.loop.names.shape, dtype=bool)
        for link in down:
            cells[link] = True
        links = self.loop.network.links
        self.fleet.checks = ProxyChecks(links, ~links.taken_from(cells), links.taken_from(cells))
        self.settle()
        return self

    def said(self, phrase):
        return [text for text in self.reasons if phrase in text]

    def _report(self):
        ready = self.fleet.ready
        self.fleet.heard[:] = ~self.mute
        for node in [node for node in self._mail if not self.deaf[node]]:
            self.fleet.node_epoch[node], self.applied[node] = self._mail.pop(node)
        obeys = self.drains | (ready <= self.held).all(axis=1)
        self.fleet.site_epoch[obeys] = np.maximum(self.fleet.site_epoch, self._sent)[obeys]
        # A replica stops being ready as it starts to drain, however long that takes.
        ready[obeys] = np.where(self.warms[:, None], self.held, np.minimum(ready, self.held))[obeys]
