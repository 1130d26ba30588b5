"""The whole system, moved one tick at a time. Nothing in it is random or reads a real clock."""

from collections import Counter

import numpy as np

from tests.system.broker import Broker
from tests.system.daemon import MemoryStore, SimulatedDaemon
from tests.system.fleets import config_of
from tests.system.proxy import SimulatedProxy
from tests.system.safety import Breach, Safety
from tests.system.site import FixedSite, ManagedSite
from tests.system.story import PERIOD, RELOADS, TICK, Active, Kind

_LONGEST_EXCHANGE = 50


class World:
    def __init__(self, fleet):
        plan, self.fleet = fleet.plan, fleet
        self.now, self.active = 0, Active()
        self.config = config_of(fleet, self.active)
        self.broker = Broker()
        self.sites = {name: FixedSite(name, held) for name, held in plan.fixed.items()}
        for index, (name, slots) in enumerate(plan.slots.items()):
            old = fleet.is_old(index + 1)
            self.sites[name] = ManagedSite(name, slots, fleet.contents, self.broker, old=old)
        nodes = [name.partition("/")[0] for name in plan.proxies]
        self.proxies = [
            SimulatedProxy(
                name,
                {site: self.sites[site] for site in plan.distances[node]},
                {content: rate / nodes.count(node) for content, rate in plan.demand[node].items()},
                self.broker,
                old=fleet.is_old(index),
                checks=fleet.agents != "unchecked",
                phase=index * TICK % PERIOD,
            )
            for index, (name, node) in enumerate(zip(plan.proxies, nodes, strict=True))
        ]
        self.safety = Safety(self)
        self._leader = self._standby = None
        self._stores = [MemoryStore(), MemoryStore()]
        """The leader's, and the other machine's."""

    def tick(self, active):
        self.now += TICK
        now, before, self.active = self.now, self.active, active
        self.config = config_of(self.fleet, active.only(*RELOADS))
        self.safety.tick()
        if active.only(Kind.BROKER_RESTARTS) and self.broker.running:
            self.broker.send_wills()
            if self._leader:
                self._leader.work()
        self._start_and_kill_controllers(before)
        self.broker.tick(active, now)
        for part in (*self.proxies, *self.sites.values()):
            part.tick(active, now)
        self.broker.forward()
        for daemon in self._daemons:
            daemon.tick(self.config, active, now)
        self._exchange()
        for proxy in self.proxies:
            proxy.serve()
        self.safety.check_traffic()

    def flows(self):
        """Each (proxy, content, site or origin) that has requests, with their rate."""
        return [
            (proxy, content, site, rate * share)
            for proxy in self.proxies
            for content, rate in proxy.demand.items()
            if proxy.running and rate
            for site, share in proxy.shares(content).items()
        ]

    def loads(self):
        """Requests a second, by (site or origin, content), from the nodes in the config."""
        loads = Counter()
        for proxy, content, site, rate in self.flows():
            if proxy.node in self.config.access_nodes:
                loads[site, content] += rate
        return loads

    def last_measured(self, node, content):
        """Requests a second; 0 if the leader has never been able to measure any."""
        view = self._leader.view
        i, c = (
            view.network.names.node_index.get(node),
            view.network.names.content_index.get(content),
        )
        return 0 if None in (i, c) else np.nan_to_num(view.demand[i, c])

    @property
    def managed(self):
        return [self.sites[name] for name in self.fleet.plan.slots]

    @property
    def _daemons(self):
        return [daemon for daemon in (self._leader, self._standby) if daemon]

    def _exchange(self):
        """Let everyone answer everyone else, until nothing more can happen in this instant."""
        for _ in range(_LONGEST_EXCHANGE):
            busy = False
            for part in (*self._daemons, *self.sites.values(), *self.proxies):
                if part.work():
                    busy = True
                    self.safety.check_weights()
            if not (self.broker.forward() or busy):
                return
        raise Breach("the controller and the agents answer each other without end")

    def _start_and_kill_controllers(self, before):
        active = self.active
        down = active.has(Kind.CONTROLLER_DIES) or active.has(Kind.STATE_LOST)
        replaced = before.has(Kind.STANDBY) and not active.has(Kind.STANDBY)
        if self._leader and (down or replaced):
            self._leader.kill()
            self._leader = None
        if active.has(Kind.STATE_LOST):
            self._stores[0] = MemoryStore()
        if replaced:
            self._leader, self._standby = self._standby, None
            self._leader.take_over()
            self._stores.reverse()
        if active.has(Kind.STANDBY) and not self._standby:
            self._standby = self._daemon(self._stores[1], leads=False)
        if not (self._leader or down):
            self._leader = self._daemon(self._stores[0], leads=True)

    def _daemon(self, store, *, leads):
        parts = self.config, store, self.broker, self.safety, self.active, self.now
        return SimulatedDaemon(*parts, leads=leads)
