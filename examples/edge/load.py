"""Viewers: requests at a steady pace, whatever becomes of the earlier ones."""

import asyncio
import time
from collections.abc import Mapping
from dataclasses import dataclass

import aiohttp

from controller.names import ORIGIN
from examples.edge.watch import Watch

RATES = {"video": 30, "images": 20}
"""Requests a second at each node, before the multiplier."""

_OBJECTS = 50


@dataclass
class Request:
    sent: float
    node: str
    content: str
    split: Mapping[str, float] | None = None
    """The shares in force, if they were the same from the request to its answer."""
    site: str | None = None
    """Who gave the right answer, if anyone did."""
    done: bool = False


class Load:
    def __init__(self, ports: Mapping[str, int], watch: Watch) -> None:
        self._ports, self._watch = ports, watch
        self.multiplier = 1.0
        self.requests: list[Request] = []

    async def run(self) -> None:
        # aiohttp would silently repeat a request that fails on a connection which it had kept.
        connector = aiohttp.TCPConnector(force_close=True, limit=300)
        timeout = aiohttp.ClientTimeout(total=30)
        async with (
            aiohttp.ClientSession(connector=connector, timeout=timeout) as client,
            asyncio.TaskGroup() as tasks,
        ):
            due = {(node, content): 0.0 for node in self._ports for content in RATES}
            last = time.monotonic()
            while True:
                await asyncio.sleep(0.02)
                elapsed, last = time.monotonic() - last, time.monotonic()
                for node, content in due:
                    due[node, content] += RATES[content] * self.multiplier * min(elapsed, 0.5)
                    while due[node, content] >= 1:
                        due[node, content] -= 1
                        tasks.create_task(self._send(client, node, content))

    def between(self, start: float, end: float) -> list[Request]:
        return [request for request in self.requests if start <= request.sent < end]

    async def _send(self, client: aiohttp.ClientSession, node: str, content: str) -> None:
        request = Request(time.monotonic(), node, content)
        split = self._watch.in_force(node, content)
        path = f"/{content}/{len(self.requests) % _OBJECTS}"
        self.requests.append(request)
        try:
            async with client.get(f"http://127.0.0.1:{self._ports[node]}{path}") as reply:
                if reply.status == 200 and await reply.text() == path:
                    request.site = reply.headers.get("X-Site", ORIGIN)
        except (aiohttp.ClientError, TimeoutError):
            pass
        if split is self._watch.in_force(node, content):
            request.split = split
        request.done = True
