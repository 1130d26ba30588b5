"""An agent's place on the broker: the newest command in, its status and reports out."""

import asyncio
import logging
import re
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Generic, TypeVar
from urllib.parse import quote

from controller.agents.store import JsonStateFile
from controller.base.logs import Throttled
from controller.config.schema import Mqtt
from controller.protocol.messages import Message, Refused, ReplicasCommand, SplitCommand
from controller.protocol.mqtt import Connection, Incoming, Outgoing, stay_connected

log = logging.getLogger(__name__)

Command = TypeVar("Command", SplitCommand, ReplicasCommand)

_OFFLINE = b'{"online":false}'
_EVICTIONS, _BRIEF = 4, 8.0
"""This many connections, each of fewer seconds than that, point to a twin. MQTT 3.1.1 gives no
reason for ending one, but a twin is back within the longest pause between its attempts."""


def client_id(prefix: str, name: str) -> str:
    """The embedded broker refuses an id with any of `/+$#`. Escaping keeps ids distinct."""
    return re.sub(r"[/+$#%]", lambda match: quote(match[0], safe=""), f"{prefix}-{name}")


class Wakeup(asyncio.Event):
    async def sleep(self, seconds: float) -> None:
        """Until the alarm is set, or `seconds` have passed."""
        with suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self.wait()
        self.clear()


class Orders(Generic[Command]):
    """The newest command on one topic. With a folder, it outlasts a restart."""

    def __init__(self, topic: str, kind: type[Command], folder: Path | None) -> None:
        self.topic = topic
        self.arrived = Wakeup()
        self._kind: type[Command] = kind
        self._warnings = Throttled(log)
        # Named after the topic, so that a renamed node or site does not obey the old one's orders.
        self._saved: JsonStateFile[Command] | None = (
            JsonStateFile(folder / f"{quote(topic.replace('/', '.'))[-200:]}.json", kind)
            if folder
            else None
        )
        self.latest: Command | None = self._saved.load() if self._saved else None

    def receive(self, message: Incoming) -> None:
        # An empty message only clears the broker's copy. It does not order everything removed.
        if message.topic != self.topic or not message.payload:
            return
        try:
            command = self._kind.decode(message.payload)
            if self.latest and command.epoch < self.latest.epoch:
                raise Refused("old", f"epoch {command.epoch} is before {self.latest.epoch}")
        except Refused as refusal:
            text = f"ignored a command: {refusal}"
            self._warnings.warning(refusal.reason, time.monotonic(), text)
            return
        self.latest = command
        if self._saved:
            self._saved.save(command)
        self.arrived.set()


class AgentConnection:
    """Only the latest message of each topic is sent, so an outage builds no backlog."""

    def __init__(self, settings: Mqtt, name: str, cure: str) -> None:
        """`cure` says what to do if another agent has the same `name`."""
        self._settings, self._cure = settings, cure
        # With a fixed id, a restarted agent evicts its dead connection, whose last will would
        # otherwise arrive later and overwrite the new status.
        self._client_id = client_id(settings.prefix, name)
        self._evictions: deque[float] = deque(maxlen=_EVICTIONS)
        self._warnings = Throttled(log)
        self._retained: dict[str, Outgoing] = {}
        self._outbox: dict[str, Outgoing] = {}
        self._news = asyncio.Event()
        self.connected = asyncio.Event()

    @property
    def clash(self) -> str | None:
        """A complaint while the broker keeps ending this agent's connections."""
        times = self._evictions
        if len(times) < _EVICTIONS or time.monotonic() - times[0] > _EVICTIONS * _BRIEF:
            return None
        return (
            "the broker keeps dropping this agent, as it does when another has the same name "
            f"({self._client_id}): {self._cure}"
        )

    def state(self, topic: str, status: Message) -> None:
        """Publish a retained status if it has changed, and again on each new connection."""
        message = Outgoing(topic, status.encode())
        if message != self._retained.get(topic):
            self._retained[topic] = self._outbox[topic] = message
            self._news.set()

    def report(self, topic: str, report: Message) -> None:
        self._outbox[topic] = Outgoing(topic, report.encode(), retain=False)
        self._news.set()

    async def run(self, orders: Orders[Command] | None = None, status_topic: str = "") -> None:
        async def session(connection: Connection) -> None:
            began, self._outbox = time.monotonic(), dict(self._retained)
            if orders:
                await connection.subscribe(orders.topic)
            self.connected.set()
            try:
                while True:
                    self._news.clear()
                    batch, self._outbox = self._outbox, {}
                    await connection.publish_all(batch.values())
                    await self._news.wait()
            finally:
                self.connected.clear()
                if (now := time.monotonic()) - began < _BRIEF:
                    self._evictions.append(now)
                    if clash := self.clash:
                        self._warnings.warning("clash", now, clash)

        receive = orders.receive if orders else lambda _: None
        will = Outgoing(status_topic, _OFFLINE) if status_topic else None
        await stay_connected(self._settings, self._client_id, receive, session, will)
