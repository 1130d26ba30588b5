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
        self._statuses: dict[str, AccessStatus] = {}
        self.ready: dict[str, int] = {}
        """By site."""
        self.moved_at = 0.0
        """When a node last got other shares, or reported other health."""

    async def run(self) -> None:
        async def listen(connection: Connection) -> None:
            topics = self._topics
            await connection.subscribe(
                topics.split("+"), topics.access_status("+"), topics.site_status("+")
            )
            await asyncio.Future()

        await stay_connected(self._settings, "edge-demo", self._receive, listen)

    def in_force(self, node: str, content: str) -> dict[str, float] | None:
        """The node's latest shares, once its agent has confirmed them and sees no fault in them."""
        command, status = self._splits.get(node), self._statuses.get(node)
        if not (command and status) or command.epoch != status.epoch or status.problems:
            return None
        shares = command.split[content]
        return None if shares.keys() & (status.down or {}).get(content, []) else shares

    def all_up(self) -> bool:
        return not any(status.down for status in self._statuses.values())

    def _receive(self, message: Incoming) -> None:
        kind, name, _ = self._topics.parse(message.topic)
        before = self._routing()
        if kind == "split":
            self._splits[name] = SplitCommand.decode(message.payload)
        elif kind == "access_status":
            self._statuses[name] = AccessStatus.decode(message.payload)
        else:
            self.ready[name] = sum(SiteStatus.decode(message.payload).ready.values())
        if self._routing() != before:
            self.moved_at = time.monotonic()

    def _routing(self) -> list[object]:
        return [
            *(command.split for command in self._splits.values()),
            *((status.down, status.problems) for status in self._statuses.values()),
        ]
