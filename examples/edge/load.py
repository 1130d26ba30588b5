"""Viewers: requests at a steady pace, each on a new connection and never repeated."""

import asyncio
import random
import re
import socket
import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

from controller.base.names import ORIGIN
from examples.edge.stack import HOST, OBJECTS, RATES
from examples.edge.watch import Watch

_MOST_OPEN = 40
"""On a machine that cannot keep up, the pace drops. A backlog would delay the MQTT messages that
share this event loop, and requests would be compared with a split that had been replaced."""
_SITE = re.compile(r"\r\nx-site: (\w+)", re.IGNORECASE)
_CACHE = re.compile(r"\r\nx-cache: (\w+)", re.IGNORECASE)


@dataclass
class Request:
    sent: float
    node: str
    content: str
    split: Mapping[str, float] | None = None
    """The shares in force, if they were the same from the request to its answer."""
    site: str | None = None
    """Who gave the right answer, if anyone did."""
    cache: str | None = None
    """`HIT`, `MISS`, or `FULL` from one that was over its capacity. None if it met no cache."""
    done: bool = False

    @property
    def reached_origin(self) -> bool:
        return self.site is not None and self.cache != "HIT"


class Load:
    def __init__(self, ports: Mapping[str, int], watch: Watch, objects: int = OBJECTS) -> None:
        self._ports, self._watch, self._objects = ports, watch, objects
        self._random = random.Random(0)
        self.multiplier = 1.0
        self.requests: list[Request] = []
        self._open = 0

    async def run(self) -> None:
        due = {(node, content): 0.0 for node in self._ports for content in RATES}
        last = time.monotonic()
        async with asyncio.TaskGroup() as tasks:
            while True:
                await asyncio.sleep(0.02)
                elapsed, last = min(time.monotonic() - last, 0.25), time.monotonic()
                if self._open >= _MOST_OPEN:
                    continue
                for node, content in due:
                    due[node, content] += RATES[content] * self.multiplier * elapsed
                    while due[node, content] >= 1:
                        due[node, content] -= 1
                        tasks.create_task(self._send(node, content))

    def between(self, start: float, end: float) -> list[Request]:
        return [request for request in self.requests if start <= request.sent < end]

    async def _send(self, node: str, content: str) -> None:
        request = Request(time.monotonic(), node, content)
        split = self._watch.in_force(node, content)
        path = f"/{content}/{self._random.randrange(self._objects)}"
        self.requests.append(request)
        self._open += 1
        with suppress(OSError):
            head, _, body = (await get(self._ports[node], path)).partition("\r\n\r\n")
            if head[9:12] == "200" and body == path:
                request.site = site[1] if (site := _SITE.search(head)) else ORIGIN
                request.cache = cache[1] if (cache := _CACHE.search(head)) else None
        if split is self._watch.in_force(node, content):
            request.split = split
        self._open -= 1
        request.done = True


async def get(port: int, path: str) -> str:
    """HTTP/1.0 on a bare socket, which leaves the processor to the servers."""
    loop, answer = asyncio.get_running_loop(), b""
    request = f"GET {path} HTTP/1.0\r\nHost: {HOST}\r\nX-Viewer: yes\r\n\r\n"
    with socket.socket() as connection:
        connection.setblocking(False)
        async with asyncio.timeout(30):
            await loop.sock_connect(connection, ("127.0.0.1", port))
            await loop.sock_sendall(connection, request.encode())
            while chunk := await loop.sock_recv(connection, 4096):
                answer += chunk
    return answer.decode(errors="replace")
