"""What the controller and the agents say to each other."""

import asyncio
import time

from controller.config.schema import Mqtt
from controller.protocol.messages import AccessStatus, SiteStatus, SplitCommand, Topics
from controller.protocol.mqtt import Connection, Incoming, stay_connected


class Watch:
    def __init__(self, port: int) -> None:
        self._settings = Mqtt(port=port)
        self._topics = Topics(self._settings.prefix)
        self._splits: dict[str, SplitCommand] = {}
        self._applied: dict[str, int | None] = {}
        self.ready: dict[str, int] = {}
        """By site."""
        self.last_wills: dict[str, float] = {}
        """When each came, by site."""

    async def run(self) -> None:
        async def listen(connection: Connection) -> None:
            topics = self._topics
            await connection.subscribe(
                topics.split("+"), topics.access_status("+"), topics.site_status("+")
            )
            await asyncio.Future()

        await stay_connected(self._settings, "edge-demo", self._receive, listen)

    def in_force(self, node: str, content: str) -> dict[str, float] | None:
        """The node's latest shares, once its agent has confirmed them."""
        command = self._splits.get(node)
        confirmed = command and command.epoch == self._applied.get(node)
        return command.split[content] if command and confirmed else None

    def _receive(self, message: Incoming) -> None:
        kind, name, _ = self._topics.parse(message.topic)
        if kind == "split":
            self._splits[name] = SplitCommand.decode(message.payload)
        elif kind == "access_status":
            self._applied[name] = AccessStatus.decode(message.payload).epoch
        else:
            status = SiteStatus.decode(message.payload)
            self.ready[name] = sum(status.ready.values())
            if not status.online:
                self.last_wills[name] = time.monotonic()
