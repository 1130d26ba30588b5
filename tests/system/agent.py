"""What the simulated agents share: the real `Orders`, and a status as `AgentConnection` has."""

from controller.agents.connection import Orders
from controller.protocol.mqtt import Outgoing


class SimulatedAgent:
    def __init__(self, name, broker, orders_topic, kind, status_topic):
        self.alive = True
        self.orders, self.status_topic = Orders(orders_topic, kind, None), status_topic
        self.link, self._broker = broker.link(name), broker
        self._status = None

    def kill(self):
        """Its last command is on disk, and so is there when it starts again."""
        self.alive, self._status = False, None
        self._broker.disconnect(self.link)

    def connect(self):
        if self._broker.connect(self.link, self.status_topic, self.orders.topic):
            self._publish()

    def receive(self):
        """True if a message came."""
        messages = list(self.link.take())
        for message in messages:
            self.orders.receive(message)
        return bool(messages)

    def state(self, status):
        if status != self._status:
            self._status = status
            self._publish()

    def _publish(self):
        if self._status:
            self.link.publish(Outgoing(self.status_topic, self._status.encode()))
