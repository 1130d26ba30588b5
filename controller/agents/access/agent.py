"""Two independent jobs: report the counters each period, and keep the split in force."""

import asyncio
import logging
import time

from controller.agents.access.proxies import proxy_for
from controller.agents.access.settings import AccessSettings
from controller.agents.access.sources import Source, source_for
from controller.agents.access.steering import Steering
from controller.agents.connection import AgentConnection, Orders
from controller.base.logs import Throttled
from controller.errors import InputError, OperationError
from controller.protocol.messages import SplitCommand, Topics

log = logging.getLogger(__name__)

_TICK = 0.5
"""Seconds between looks at the sites' health and the proxy's weights."""


class AccessAgent:
    def __init__(
        self,
        node: str,
        reporter: str,
        settings: AccessSettings,
        *,
        count_only: bool = False,
    ) -> None:
        self._proxy = None if count_only else proxy_for(settings, node)
        self._source = source_for(settings, self._proxy.site_of if self._proxy else None)
        if not (self._source or self._proxy):
            raise InputError(
                "nothing to do: give --haproxy, or a config with nginx, envoy, dns or logs"
            )

        topics = Topics(settings.mqtt.prefix)
        self._counters_topic = topics.counters(node, reporter)
        self._status_topic = topics.access_status(node, reporter)
        self._orders = Orders(topics.split(node), SplitCommand, settings.state_dir)
        self._connection = AgentConnection(
            settings.mqtt,
            f"access-{node}/{reporter}".rstrip("/"),
            "give each agent of a node its own --reporter NAME",
        )
        self._period, self._state_dir = settings.period, settings.state_dir
        self._warnings = Throttled(log)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            if self._source:
                tasks.create_task(self._source.follow())
                tasks.create_task(self._report(self._source))
            if self._proxy:
                tasks.create_task(self._proxy.follow())
                tasks.create_task(self._steer(Steering(self._proxy, self._state_dir)))
                await self._connection.run(self._orders, self._status_topic)
            else:
                # No status: the controller would wait for it to confirm each of the node's shifts.
                await self._connection.run()

    async def _report(self, source: Source) -> None:
        began = time.monotonic()
        while True:
            await self._connection.connected.wait()
            try:
                self._connection.report(self._counters_topic, await source.count())
            except OperationError as error:
                # Silence holds the replicas, where a count that stands still would remove them.
                self._warnings.warning("count", time.monotonic(), f"no counters sent: {error}")
            await asyncio.sleep(self._period - (time.monotonic() - began) % self._period)

    async def _steer(self, steering: Steering) -> None:
        try:
            while True:
                status = await steering.step(self._orders.latest, time.monotonic())
                if clash := self._connection.clash:
                    status = status.model_copy(
                        update={"problems": [clash, *(status.problems or [])]}
                    )
                self._connection.state(self._status_topic, status)
                await self._orders.arrived.sleep(_TICK)
        except asyncio.CancelledError:
            await steering.leave()
            raise
