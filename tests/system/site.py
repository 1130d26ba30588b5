"""A site: its replicas, and an agent that decides with the real `changes`."""

from collections import Counter

from controller.agents.site.replicas import Replica, changes
from controller.protocol.messages import ReplicasCommand, SiteStatus
from tests.system.agent import SimulatedAgent
from tests.system.broker import TOPICS
from tests.system.fleets import WARMUP
from tests.system.story import PERIOD, TICK, Kind

_DRAIN, _CRASH_EVERY = TICK, 20
_OUTAGES = Kind.SITE_DIES, Kind.SITE_UNREACHABLE, Kind.BALANCER_DIES


class FixedSite:
    def __init__(self, name, serving):
        self.name, self.serving = name, Counter(serving)
        self.reachable = True
        self.unlisted = False
        """Its agent reports no replica as ready, because the balancer is dead."""
        self.lost = set()
        """The contents whose replicas were taken by a fault, and have not served since."""

    def tick(self, active, now):
        down = any(active.has(kind, self.name) for kind in _OUTAGES)
        flapping = active.has(Kind.SITE_FLAPS, self.name) and now // PERIOD % 2 == 0
        self.reachable = not (down or flapping)

    def work(self):
        return False


class ManagedSite(FixedSite):
    def __init__(self, name, slots, contents, broker, *, old):
        super().__init__(name, {})
        self.slots, self._contents, self._old = slots, contents, old
        self.replicas = {}
        """Oldest first, each with the time at which it has warmed or drained."""
        topics = TOPICS.replicas(name), ReplicasCommand, TOPICS.site_status(name)
        self._agent = SimulatedAgent(name, broker, *topics)
        self._now, self._works, self._overstates = 0, True, False
        self._halved = False

    def tick(self, active, now):
        super().tick(active, now)
        self._now, agent = now, self._agent

        def has(kind):
            return active.has(kind, self.name)

        if has(Kind.SITE_DIES) or (has(Kind.REPLICAS_CRASH) and now % _CRASH_EVERY == 0):
            self.lost |= {r.content for r in self.replicas if r.phase == "serving"}
            self.replicas, self.serving = {}, Counter()
        if has(Kind.MACHINES_FAIL) and not self._halved:
            for replica in [r for r in self.replicas if r.phase == "serving"][::2]:
                self.lost.add(replica.content)
                self.serving -= Counter([replica.content])
                del self.replicas[replica]
        self._halved = has(Kind.MACHINES_FAIL)
        self.unlisted = has(Kind.BALANCER_DIES)
        if has(Kind.SITE_DIES) or has(Kind.SITE_AGENT_DIES) or active.has(Kind.SITE_AGENTS_DIE):
            return agent.kill()
        agent.alive, self._works = True, not has(Kind.SITE_AGENT_HANGS)
        self._overstates = has(Kind.SITE_OVERSTATES)
        agent.connect()
        if self._works:
            for replica in [r for r, due in self.replicas.items() if due <= now]:
                if replica.phase == "warming" and not (has(Kind.NEVER_READY) or self._halved):
                    replica.phase = "serving"
                elif replica.phase == "draining" and not has(Kind.SLOW_DRAIN):
                    del self.replicas[replica]
            agent.receive()
            self._reconcile()

    @property
    def order(self):
        latest = self._agent.orders.latest
        return latest.replicas if latest else {}

    def work(self):
        news = self._agent.receive() and self._works
        if news:
            self._reconcile()
        return news

    def _reconcile(self):
        if command := self._agent.orders.latest:
            retire, start = changes(self.replicas, command.replicas, self.slots)
            for replica in retire:
                replica.phase, self.replicas[replica] = "draining", self._now + _DRAIN
            for content in start:
                self.replicas[Replica(content, 0, {"address": "", "dir": ""})] = self._now + WARMUP
        self.serving = Counter(r.content for r in self.replicas if r.phase == "serving")
        self.lost -= self.serving.keys()
        ready = {content: self.serving[content] for content in self._contents}
        if self._overstates:
            self.lost |= {content for content, count in ready.items() if not count}
            ready = dict.fromkeys(ready, 1000)
        elif self.unlisted:
            ready = dict.fromkeys(ready, 0)
        draining = Counter(r.content for r in self.replicas if r.phase == "draining")
        self._agent.state(
            SiteStatus(
                online=True,
                epoch=command and command.epoch,
                ready=ready,
                draining=None if self._old else dict(draining),
            )
        )
