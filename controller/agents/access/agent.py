"""Two independent jobs: report the counters each period, and keep the split in force."""

import asyncio
import logging
import time

from controller.agents.access.proxies import Proxy, proxy_for
from controller.agents.access.settings import AccessSettings
from controller.agents.access.sources import Source, source_for
from controller.agents.connection import AgentConnection, Orders
from controller.base.logs import Throttled
from controller.errors import InputError, OperationError
from controller.protocol.messages import AccessStatus, SplitCommand, Topics

log = logging.getLogger(__name__)

_TICK = 0.5
"""Seconds between checks that the proxy still has the split."""


class AccessAgent:
    def __init__(
        self,
        node: str,
        reporter: str,
        settings: AccessSettings,
        *,
        count_only: bool = False,
    ) -> None:
        self._source = source_for(settings)
        self._proxy = None if count_only else proxy_for(settings)
        if not (self._source or self._proxy):
            raise InputError("nothing to do: give --haproxy, or a config with nginx or logs")

        topics = Topics(settings.mqtt.prefix)
        self._counters_topic = topics.counters(node, reporter)
        self._status_topic = topics.access_status(node, reporter)
        self._orders = Orders(topics.split(node), SplitCommand, settings.state_dir)
        self._connection = AgentConnection(settings.mqtt, f"access-{node}/{reporter}".rstrip("/"))
        self._period = settings.period
        self._warnings = Throttled(log)

    async def run(self) -> None:
        async with asyncio.TaskGroup() as tasks:
            if self._source:
                tasks.create_task(self._source.follow())
                tasks.create_task(self._report(self._source))
            if self._proxy:
                tasks.create_task(self._steer(self._proxy))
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

    async def _steer(self, proxy: Proxy) -> None:
        epoch = None
        self._connection.state(self._status_topic, AccessStatus(online=True))
        while True:
            if command := self._orders.latest:
                try:
                    await proxy.apply(command)
                except OperationError as error:
                    text = f"the split of epoch {command.epoch} is not in force: {error}"
                    self._warnings.warning("steer", time.monotonic(), text)
                else:
                    if command.epoch != epoch:
                        log.info("the split of epoch %d is in force", epoch := command.epoch)
                    self._connection.state(
                        self._status_topic, AccessStatus(online=True, epoch=epoch)
                    )
            await self._orders.arrived.sleep(_TICK)
