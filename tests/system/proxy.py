"""A proxy with an origin, and its agent. A new agent decides with the real `Steering`."""

from controller.agents.access.failover import Pool
from controller.agents.access.proxies.base import Observation
from controller.agents.access.steering import Steering
from controller.agents.access.weights import normalised, wanted
from controller.base.names import ORIGIN
from controller.errors import OperationError
from controller.protocol.messages import AccessStatus, Counters, SplitCommand
from controller.protocol.mqtt import Outgoing
from tests.system.agent import SimulatedAgent
from tests.system.broker import TOPICS
from tests.system.daemon import START
from tests.system.story import PERIOD, TICK, Kind

_CONFIGURED = {ORIGIN: 1.0}


class SimulatedProxy:
    def __init__(self, name, sites, demand, broker, *, old, checks, phase):
        """`sites`: those that it has a server for. `phase`: when in a period it counts."""
        self.name, (self.node, _, self._reporter) = name, name.partition("/")
        self.sites, self._usual = sites, demand
        self.old, self.checks, self._phase = old, checks and not old, phase
        self.demand, self.running = demand, True
        topics = TOPICS.split(self.node), SplitCommand, self._topic(TOPICS.access_status)
        self.agent = SimulatedAgent(name, broker, *topics)
        self._steering, self._epoch = Steering(self), None
        self._health, self._refuses, self._renamed = {}, False, False
        self._now = self._boots = 0
        self._start()

    def reaches(self, site, content):
        return site.reachable and site.name not in self._cut and site.serving[content] > 0

    def shares(self, content):
        """Where the requests go. Like HAProxy, it passes over the servers that fail their check."""
        health, weights = self._health[content], self.weights[content]
        return normalised({s: w for s, w in weights.items() if health[s] != "down"}) or weights

    def tick(self, active, now):
        """Call it before the sites', so that the health checks lag behind them."""
        self._now, agent, name = now, self.agent, self.name
        factor = 3 ** active.has(Kind.DEMAND_TRIPLES, self.node)
        factor /= 10 ** active.has(Kind.DEMAND_FALLS, self.node)
        self.demand = {
            content: rate * factor * (not active.has(Kind.DEMAND_ENDS, content))
            for content, rate in self._usual.items()
        }
        self._cut = {site for site in self.sites if active.has(Kind.LINK_DOWN, self.node, site)}
        was = self._health, self._refuses, self.running, agent.alive
        self._health = {content: self._checked(content) for content in self._usual}
        self._refuses = active.has(Kind.PROXY_REFUSES, name)
        self.running = not active.has(Kind.PROXY_RESTARTS, name)
        if not self.running:
            self._start()

        renamed = active.has(Kind.ACCESS_AGENT_RENAMED, name)
        if renamed or active.has(Kind.ACCESS_AGENT_DIES, name):
            self._restart_steering()
            self._renamed |= renamed
            return agent.kill()
        if self._renamed:
            self._reporter, self._renamed = f"{self._reporter}x", False
            agent.status_topic = self._topic(TOPICS.access_status)
        agent.alive = True
        agent.connect()
        changed = was != (self._health, self._refuses, self.running, True)
        if agent.receive() or changed or self._holding:
            self._steer()
        if now % PERIOD == self._phase and self.running:
            self._count(active)

    def work(self):
        news = self.agent.receive()
        if news:
            self._steer()
        return news

    def serve(self):
        """One tick's requests."""
        for content, rate in self.demand.items() if self.running else ():
            counts = self._counts[content]
            for site, share in self.shares(content).items():
                counts[site] += rate * share * TICK

    async def observe(self):
        if not self.running:
            raise OperationError("the proxy does not answer")
        return Observation(
            {c: Pool(c, self._health[c], self.weights[c], _CONFIGURED) for c in self._usual}
        )

    async def apply(self, routes):
        self._set({content: route.shares for content, route in routes.items() if route.shares})

    def _start(self):
        self.weights = dict.fromkeys(self._usual, _CONFIGURED)
        self._counts = {c: dict.fromkeys([*self.sites, ORIGIN], 0.0) for c in self._usual}
        self._boots += 1
        self._holding = True

    def _restart_steering(self):
        """The sites that splits have named are on disk, beside the last command."""
        named = self._steering._failover.named
        self._steering, self._epoch = Steering(self), None
        self._steering._failover.named = named

    def _checked(self, content):
        health = dict.fromkeys([*self.sites, ORIGIN], "unchecked")
        for name, site in self.sites.items() if self.checks else ():
            health[name] = "up" if self.reaches(site, content) else "down"
        return health

    def _set(self, weights):
        if not self.running or (self._refuses and self.weights | weights != self.weights):
            raise OperationError("the proxy did not take the weights")
        self.weights = self.weights | weights

    def _steer(self):
        command = self.agent.orders.latest
        status = self._steer_as_released(command) if self.old else self._steer_as_today(command)
        # The real agent looks twice a second. Only a hold makes time alone change what it does.
        self._holding = bool(status.problems)
        self.agent.state(status)

    def _steer_as_today(self, command):
        try:
            self._steering.step(command, self._now).send(None)
        except StopIteration as done:
            return done.value

    def _steer_as_released(self, command):
        """It sets the weights that it is given, and knows nothing of health."""
        try:
            if command:
                self._set({content: wanted(shares) for content, shares in command.split.items()})
                self._epoch = command.epoch
        except OperationError:
            pass
        return AccessStatus(online=True, epoch=self._epoch)

    def _count(self, active):
        totals = {content: sum(counts.values()) for content, counts in self._counts.items()}
        if active.has(Kind.HUGE_COUNT, self.name):
            totals["video"] = 2.0**64 - 4096
        elif active.has(Kind.ZERO_COUNT, self.name):
            totals = dict.fromkeys(totals, 0.0)
        report = Counters(
            boot=str(self._boots),
            time=START + self._now + active.clock_error(Kind.REPORTER_CLOCK, self.name),
            requests=totals,
            by_site=None if self.old else self._counts,
        )
        self.agent.link.publish(Outgoing(self._topic(TOPICS.counters), report.encode(), False))

    def _topic(self, kind):
        return kind(self.node, self._reporter)
