"""What must hold after every step. It is judged from the messages, the proxies and the sites."""

import json
from collections import deque

from controller.base.names import ORIGIN
from tests.system.broker import TOPICS
from tests.system.fleets import CAPACITY
from tests.system.story import BROKER_STOPS, Active, Kind

HARMLESS = (
    *BROKER_STOPS,
    Kind.REPEATED,
    Kind.SITE_AGENTS_DIE,
    Kind.ACCESS_AGENT_DIES,
    Kind.ACCESS_AGENT_RENAMED,
    Kind.PROXY_REFUSES,
    Kind.HUGE_COUNT,
    Kind.ZERO_COUNT,
    Kind.REPORTER_CLOCK,
    Kind.CONTROLLER_DIES,
    Kind.STATE_LOST,
    Kind.STANDBY,
    Kind.CONTROLLER_CLOCK,
    Kind.DISK_FULL,
    Kind.SOLVER_HANGS,
    Kind.SOLVER_FAILS,
    Kind.PAUSED,
)
"""A static proxy config would not notice these, so neither may the traffic."""
PLANNED = Kind.DRAINED, Kind.SITE_DROPPED, Kind.PINNED
"""One of these moves traffic, but may not cost a request while there is room to move it to."""
_LOSE_BASELINES = Kind.STATE_LOST, Kind.STANDBY, Kind.ACCESS_AGENT_RENAMED
_SILENCE_A_NODE = Kind.ACCESS_AGENT_DIES, Kind.ACCESS_AGENT_RENAMED
_MOST_GROWTH = 1.5


class Breach(AssertionError):
    pass


class Safety:
    def __init__(self, world):
        self._world = world
        self.log = deque(maxlen=400)
        """The last messages and reasons, to explain a breach."""
        self.settled = None
        """The number of replicas before the first fault, if the fleet had settled."""
        self.seen = Active()
        """Every fault so far."""
        self.sent = {}
        """By topic, the last command."""
        self._heard = {}
        """By topic, what the controller was last sent on its present connection."""

    @property
    def records_lost(self):
        """Both the broker and the controller may have forgotten commands."""
        broker = self.seen.only(Kind.BROKER_FORGETS, Kind.BROKER_CRASHES)
        return bool(broker and self.seen.only(Kind.STATE_LOST, Kind.STANDBY, Kind.DISK_FULL))

    @property
    def frozen_split_lost(self):
        """Only the controller's state has it, once a failure has changed the retained split."""
        detour = self.seen != self.seen.only(*HARMLESS)
        state = self.seen.only(Kind.STATE_LOST, Kind.STANDBY, Kind.DISK_FULL)
        return self.records_lost or bool(detour and state)

    def tick(self):
        self.seen = Active(self.seen | self._world.active)

    def controller_connects(self):
        self._heard = {}
        self._note("the controller connects")

    def controller_hears(self, message):
        if "/status" in message.topic or message.retained:
            self._heard[message.topic] = json.loads(message.payload or "{}")
            self._note(f"← {message.topic} {message.payload.decode()}")

    def controller_says(self, reason):
        self._note(reason.text)
        if reason.kind == "withheld" or "failed verification" in reason.text:
            raise Breach(reason.text)

    def controller_sends(self, message, config):
        topic, payload, _ = message
        self._note(f"→ {topic} {payload.decode()}")
        before = self._heard.pop(topic, None)
        if not payload:
            self.sent.pop(topic, None)
            return
        self._heard[topic] = self.sent[topic] = command = json.loads(payload)
        if before and command["epoch"] <= before["epoch"]:
            raise Breach(f"the epoch on {topic} does not rise")
        kind, name, _ = TOPICS.parse(topic)
        if kind == "split":
            self._check_split(name, command["split"])
        elif name in self._world.fleet.plan.fixed:
            raise Breach(f"{name} is fixed, but is sent an order")
        elif before and name in config.sites:
            self._check_order(name, before["replicas"], command["replicas"], config)

    def check_weights(self):
        """No proxy points at a site that is empty, unless a fault has emptied it."""
        for proxy in self._world.proxies:
            for content, weights in proxy.weights.items():
                for name in weights.keys() - {ORIGIN}:
                    site = proxy.sites[name]
                    if not site.serving[content] and content not in site.lost:
                        raise Breach(
                            f"{proxy.name} sends {content} to {name}, which has no replica"
                        )

    def check_traffic(self):
        self.check_weights()
        if self.settled is None or self._excused():
            return
        world = self._world
        for (site, content), load in world.loads().items():
            if site == ORIGIN or load > CAPACITY * world.sites[site].serving[content] * 1.001:
                raise Breach(f"nothing has failed, but {site} is sent {load:.0f}/s of {content}")
        replicas = sum(len(site.replicas) for site in world.managed)
        if replicas > _MOST_GROWTH * self.settled and not self.seen.only(*PLANNED):
            raise Breach(f"demand is steady, but {self.settled} replicas become {replicas}")

    def _excused(self):
        """Whether the faults so far may cost requests, whatever the controller does."""
        seen, plan = self.seen, self._world.fleet.plan
        planned = seen.only(*PLANNED)
        if len(planned) > 1 or seen.only(*HARMLESS) | planned != seen:
            return True
        # With no earlier total to go by, a count that stays at 0 is that of an idle proxy.
        if seen.only(Kind.ZERO_COUNT) and seen.only(*_LOSE_BASELINES):
            return True
        # Without a record of the commands, it cannot know of a silent node or a dropped site.
        if self.records_lost and seen.only(*_SILENCE_A_NODE, Kind.SITE_DROPPED):
            return True
        managed = plan.slots.keys() - {site for *_, site in planned}
        return not all(managed & row.keys() for row in plan.distances.values())

    def _check_split(self, node, split):
        for content, shares in split.items():
            if abs(sum(shares.values()) - 1) > 1e-5 or min(shares.values()) <= 0:
                raise Breach(f"the shares of {content} at {node} are {shares}")
            if far := shares.keys() - {ORIGIN, *self._world.fleet.plan.distances[node]}:
                raise Breach(f"{node} is sent to {min(far)}, which is out of its reach")

    def _check_order(self, site, before, after, config):
        status = self._heard.get(TOPICS.site_status(site), {})
        # A crashed broker replays an order that is older than the one which the site has.
        had = before, status.get("ready", {}), self._world.sites[site].order
        added = any(all(n > each.get(c, 0) for each in had) for c, n in after.items())
        taken = sum(after.values()) + sum(status.get("draining", {}).values())
        if added and taken > config.sites[site].max_replicas:
            raise Breach(f"an order takes {site} to {taken} replicas, which is over its limit")

    def _note(self, text):
        self.log.append((self._world.now, text))
