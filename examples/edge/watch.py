"""What the controller and the agents say to each other."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Iterable

from controller.config.schema import Mqtt
from controller.protocol.messages import AccessStatus, SiteStatus, SplitCommand, Topics
from controller.protocol.mqtt import Connection, Incoming, stay_connected
from examples.edge.stack import RATES

_TRIM = 0.25


class Watch:
    def __init__(self, port: int) -> None:
        self._settings = Mqtt(port=port)
        self._topics = Topics(self._settings.prefix)
        self._splits: dict[str, SplitCommand] = {}
        self._statuses: dict[str, AccessStatus] = {}
        self.ready: dict[str, int] = {}
        """By site."""
        self.moves: list[float] = []
        """When a node reported other health, or a site's load changed by more than a trim."""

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

    def down(self) -> set[str]:
        """The sites that some proxy cannot use."""
        lists = [
            each for status in self._statuses.values() for each in (status.down or {}).values()
        ]
        return {site for sites in lists for site in sites}

    def _receive(self, message: Incoming) -> None:
        kind, name, _ = self._topics.parse(message.topic)
        moved = False
        if kind == "split":
            old = _loads(self._splits.values())
            self._splits[name] = SplitCommand.decode(message.payload)
            new = _loads(self._splits.values())
            moved = any(not math.isclose(old[s], new[s], rel_tol=_TRIM) for s in {*old, *new})
        elif kind == "access_status":
            status = AccessStatus.decode(message.payload)
            before = self._statuses.get(name, status)
            moved = (before.down, before.problems) != (status.down, status.problems)
            self._statuses[name] = status
        else:
            self.ready[name] = sum(SiteStatus.decode(message.payload).ready.values())
        if moved:
            self.moves.append(time.monotonic())


def _loads(commands: Iterable[SplitCommand]) -> defaultdict[str, float]:
    loads: defaultdict[str, float] = defaultdict(float)
    for command in commands:
        for content, shares in command.split.items():
            for site, share in shares.items():
                loads[site] += RATES[content] * share
    return loads
