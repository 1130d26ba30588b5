"""The request counters of HAProxy's backends as demand."""

import time
from collections import Counter

from controller.agents.access.haproxy_api import RuntimeApi
from controller.agents.access.settings import HaproxySettings
from controller.protocol.messages import Counters


class HaproxyCounter:
    def __init__(self, socket: str, settings: HaproxySettings) -> None:
        self._api, self._settings = RuntimeApi(socket), settings

    async def follow(self) -> None:
        """HAProxy keeps the counts itself."""

    async def count(self) -> Counters:
        boot, backends = await self._api.read()
        requests: Counter[str] = Counter()
        for name, backend in backends.items():
            requests[self._settings.backends.get(name, name)] += backend.requests
        return Counters(boot=boot, time=time.time(), requests=dict(requests))
