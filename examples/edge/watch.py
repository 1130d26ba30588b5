"""What the controller and the agents say to each other."""

import asyncio
import time

from controller.config.schema import Mqtt
from controller.protocol.messages import AccessStatus, SiteStatus, SplitCommand, Topics
from controller.protocol.mqtt import Connection, Incoming, stay_connected

_TRIM = 0.1


class Watch:
    def __init__(self, port: int) -> None:
        self._settings = Mqtt(port=port)
        self._topics = Topics(self._settings.prefix)
        self._splits: dict[str, SplitCommand] = {}
        self._statuses: dict[str, AccessStatus] = {}
        self.ready: dict[str, int] = {}
        """By site."""
        self.moves: list[float] = []
        """When a node reported other health, or a share changed by more than a trim."""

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
        moved = False
        if kind == "split":
            command = SplitCommand.decode(message.payload)
            moved = _shift(self._splits.get(name, command), command) > _TRIM
            self._splits[name] = command
        elif kind == "access_status":
            status = AccessStatus.decode(message.payload)
            before = self._statuses.get(name, status)
            moved = (before.down, before.problems) != (status.down, status.problems)
            self._statuses[name] = status
        else:
            self.ready[name] = sum(SiteStatus.decode(message.payload).ready.values())
        if moved:
            self.moves.append(time.monotonic())


def _shift(old: SplitCommand, new: SplitCommand) -> float:
    """The largest change of a share, as a part of the larger of its two values."""
    pairs = [
        (old.split[content].get(site, 0.0), shares.get(site, 0.0))
        for content, shares in new.split.items()
        for site in shares.keys() | old.split[content].keys()
    ]
    return max(abs(a - b) / max(a, b) for a, b in pairs if a or b)
