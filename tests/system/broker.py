"""An MQTT broker with clean sessions. It keeps each client's messages in order, as TCP does."""

from collections import deque

from controller.protocol.messages import Topics
from controller.protocol.mqtt import Incoming, Outgoing
from tests.system.story import BROKER_STOPS, CONTROLLER, TICK, Kind

TOPICS = Topics("cdn")
_WILL_AFTER = 15
"""Seconds: one and a half times the default keepalive."""


class Link:
    """One client's connection. `name` is what a fault calls the client."""

    def __init__(self, name):
        self.name = name
        self.connected = False
        self.will, self.prefixes = None, ()
        self.incoming, self.outgoing = deque(), deque()
        self.stalled = self.repeats = self.loses = False
        self.cut_for = 0

    def publish(self, message):
        if self.connected:
            self.outgoing += [message] * (1 + self.repeats)

    def take(self):
        while self.incoming and not self.stalled:
            yield self.incoming.popleft()


class Broker:
    def __init__(self):
        self.retained, self.links = {}, []
        self.running = True
        self._saved = {}
        self._late, self._late_until = set(), 0

    def save(self):
        """What a crash goes back to."""
        self._saved = dict(self.retained)

    def link(self, name):
        self.links.append(Link(name))
        return self.links[-1]

    def send_wills(self):
        """A Mosquitto that stops cleanly does so while the controller is still listening."""
        for link in self.links:
            if link.name != CONTROLLER:
                self.disconnect(link)

    def tick(self, active, now):
        stops = active.only(*BROKER_STOPS)
        if stops:
            for link in self.links:
                self.disconnect(link)
            if stops.only(Kind.BROKER_CRASHES):
                self.retained = dict(self._saved)
            if stops.only(Kind.BROKER_FORGETS):
                self.retained, self._saved = {}, {}
            self._late, self._late_until = {late for _, late in stops}, now + TICK
        elif now > self._late_until:
            self._late = set()
        self.running = not stops

        for link in self.links:
            cut = active.has(Kind.CUT_OFF, link.name)
            if link.cut_for >= _WILL_AFTER or (link.cut_for and not cut):
                self.disconnect(link)
            link.cut_for = (link.cut_for + TICK) * cut
            link.stalled = cut or active.has(Kind.DELAYED, link.name)
            link.repeats = active.has(Kind.REPEATED, link.name)
            link.loses = active.has(Kind.LOST, link.name)

    def connect(self, link, will, *prefixes):
        """Subscribe to the topics that start with `prefixes`. False if it cannot be done now."""
        late = {link.name} if link.name == CONTROLLER else {link.name, "the agents"}
        if link.connected or link.stalled or not self.running or late & self._late:
            return False
        link.connected, link.prefixes = True, prefixes
        link.will = will and Outgoing(will, b'{"online":false}')
        link.incoming += self.replay(*prefixes)
        return True

    def replay(self, *prefixes):
        return [
            Incoming(topic, payload, retained=True)
            for prefix in prefixes
            for topic, payload in self.retained.items()
            if topic.startswith(prefix)
        ]

    def disconnect(self, link):
        if link.connected:
            link.connected = False
            link.incoming.clear()
            link.outgoing.clear()
            if link.will:
                self._route(link.will)

    def forward(self):
        """Pass on all that has been published. False if there was nothing."""
        moved = False
        for link in self.links:
            while link.outgoing and not link.stalled:
                self._route(link.outgoing.popleft())
                moved = True
        return moved

    def _route(self, message):
        topic, payload, retain = message
        if retain and payload:
            self.retained[topic] = payload
        elif retain:
            self.retained.pop(topic, None)
        for link in self.links:
            if link.connected and topic.startswith(link.prefixes) and not link.loses:
                link.incoming += [Incoming(topic, payload, retained=False)] * (1 + link.repeats)
