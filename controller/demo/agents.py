"""The agents of the simulated fleet. They know the daemon only by its MQTT messages."""

import asyncio
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from controller.base.names import Names
from controller.config import Config
from controller.protocol import codec
from controller.protocol.messages import (
    AccessStatus,
    Address,
    Counters,
    Refused,
    ReplicasCommand,
    SiteStatus,
    SplitCommand,
    Topics,
)
from controller.protocol.mqtt import Connection, Incoming, Outgoing, stay_connected
from controller.simulation.fleet import SimulatedSites


class Agents:
    """Every site and access node, on one connection."""

    def __init__(self, config: Config, names: Names, sites: SimulatedSites) -> None:
        self._settings, self._names, self._sites = config.mqtt, names, sites
        self._topics = Topics(config.mqtt.prefix)
        self.share = np.zeros(names.shape)
        """[node, site, content]: the splits that are applied."""
        self.sent = self.received = 0
        self._site_epochs: dict[str, int] = {}
        self._node_epochs: dict[str, int] = {}
        self._announced: dict[str, SiteStatus] = {}
        self._outbox: list[Outgoing] = []
        self._news = asyncio.Event()
        self._connected = False

    @property
    def idle(self) -> bool:
        return self._connected and not self._outbox

    async def run(self) -> None:
        await stay_connected(self._settings, "cdn-demo-fleet", self._receive, self._session)

    def report(self, counters: Mapping[str, Counters]) -> None:
        for node, report in counters.items():
            self._send(Outgoing(self._topics.counters(node), report.encode(), retain=False))

    def announce(self, *sites: str) -> None:
        """Send the status of these sites, where it has changed."""
        names, ready = self._names, self._sites.ready
        for site in sites:
            counts = dict(zip(names.contents, ready[names.site_index[site]].tolist(), strict=True))
            status = SiteStatus(online=True, epoch=self._site_epochs.get(site), ready=counts)
            if status != self._announced.get(site):
                self._announced[site] = status
                self._send(Outgoing(self._topics.site_status(site), status.encode()))

    def _confirm(self, *nodes: str) -> None:
        for node in nodes:
            status = AccessStatus(online=True, epoch=self._node_epochs.get(node))
            self._send(Outgoing(self._topics.access_status(node), status.encode()))

    def _receive(self, message: Incoming) -> None:
        self.received += 1
        # The broker is open to anyone who wants to try the protocol by hand.
        with suppress(Refused):
            self._obey(self._topics.parse(message.topic), message.payload)

    def _obey(self, address: Address, payload: bytes) -> None:
        names, name = self._names, address.name
        if address.kind == "replicas" and name in names.site_index:
            order = ReplicasCommand.decode(payload)
            self._site_epochs[name] = order.epoch
            replicas = self._sites.held
            replicas[names.site_index[name]] = codec.counts_of(order.replicas, names)
            self._sites.order(replicas)
            self.announce(name)
        elif address.kind == "split" and name in names.node_index:
            split = SplitCommand.decode(payload)
            self._node_epochs[name] = split.epoch
            self.share[names.node_index[name]] = codec.shares_of(split.split, names)
            self._confirm(name)

    def _send(self, message: Outgoing) -> None:
        self._outbox.append(message)
        self._news.set()

    async def _session(self, connection: Connection) -> None:
        await connection.subscribe(self._topics.replicas("+"), self._topics.split("+"))
        self._announced.clear()
        self.announce(*self._names.sites)
        self._confirm(*self._names.nodes)
        self._connected = True
        try:
            while await self._news.wait():
                self._news.clear()
                batch = self._outbox[:]
                await connection.publish_all(batch)
                del self._outbox[: len(batch)]
                self.sent += len(batch)
        finally:
            self._connected = False
