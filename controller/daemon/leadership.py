"""The daemon's place on the broker: one controller leads a prefix, and any other stands back.

The leader repeats its retained status as a heartbeat. A controller that finds another's status
listens without a last will, until that status turns offline or the heartbeat stops. If two lead at
once, as after starting together, the one whose instance name sorts later gives way.
"""

import asyncio
import logging
import secrets
import socket
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

from controller.config.schema import Mqtt
from controller.daemon.controls.copies import OverrideCopies
from controller.daemon.inbox import Inbox
from controller.daemon.monitoring.telemetry import Telemetry
from controller.daemon.retained import Retained
from controller.protocol.messages import ControllerStatus, Topics
from controller.protocol.mqtt import Connection, Incoming, Outgoing, stay_connected

log = logging.getLogger(__name__)

_QUIET = 0.1
"""Seconds without a retained message after which a replay is taken to be over."""
_BEATS_PER_KEEPALIVE = 5
REREAD_KEEPALIVES = 6
"""How often the retained statuses are read again. A broker whose queue for us is full drops
messages in silence, and nobody would send a status or a last will a second time."""


class Leadership:
    def __init__(
        self,
        settings: Mqtt,
        inbox: Inbox,
        overrides: OverrideCopies,
        telemetry: Telemetry,
        on_change: Callable[[], None],
    ) -> None:
        self._settings, self._inbox, self._telemetry = settings, inbox, telemetry
        self._overrides, self._on_change = overrides, on_change
        self._topics = Topics(settings.prefix)
        self._statuses = self._topics.site_status("+"), self._topics.access_status("+", "#")
        self._instance = f"{socket.gethostname()[:64]}-{secrets.token_hex(3)}"
        self._outbox: list[Outgoing] = []
        self._news = asyncio.Event()
        self._echo = asyncio.Event()
        self._last_replay = 0.0
        self._rival: str | None = None
        self._rival_heard = 0.0
        self._dead_rival: str | None = None
        self._found: Retained | None = None
        self._epoch = 0
        self._open = False

    @property
    def ready(self) -> bool:
        """Whether commands may be decided: we lead, and the earlier ones have all gone out."""
        return self._open and not self._outbox

    def take_found(self) -> Retained | None:
        """Once for each time that we take the lead: the commands that were in force."""
        found, self._found = self._found, None
        return found

    def send(self, messages: Iterable[Outgoing], epoch: int) -> None:
        """Queue commands. If the connection fails they are lost, and the next one restates all."""
        self._epoch = epoch
        if self._open:
            self._outbox += messages
            if self._outbox:
                self._news.set()

    def share_overrides(self) -> None:
        """Pass a change on now, and not with the next heartbeat."""
        self._news.set()

    async def run(self, *, shadow: bool) -> None:
        client_id = f"cdn-controller-{self._instance}"
        if shadow:
            self._telemetry.role = "shadow"
            return await stay_connected(self._settings, client_id, self._receive, self._watch)
        will = Outgoing(self._topics.controller, ControllerStatus(online=False).encode())
        while True:
            await stay_connected(self._settings, client_id, self._receive, self._lead, will)
            self._telemetry.role = "standby"
            log.warning(
                "another controller (%s) leads prefix %r; standing back until it is gone",
                self._rival,
                self._settings.prefix,
            )
            await stay_connected(self._settings, client_id, self._receive, self._stand_back)
            log.info("the other controller is gone")

    async def run_alone(self) -> None:
        """As a shadow that needs no broker: it may decide at once, and nothing is sent."""
        self._telemetry.role, self._open = "shadow", True
        await asyncio.Future()

    def _receive(self, message: Incoming) -> None:
        if message.retained:
            self._last_replay = time.monotonic()
        if message.topic == self._topics.overrides:
            return self._overrides.hear(message.payload)
        status = self._inbox.receive(message)
        if status is None:
            return
        instance = status.instance or "unnamed"
        if instance == self._instance:
            if not message.retained:
                self._echo.set()
            return
        if not status.online:
            self._rival = None
        elif not (message.retained and instance == self._dead_rival):
            self._rival, self._rival_heard = instance, time.monotonic()
            self._telemetry.leader = instance
        self._news.set()

    async def _watch(self, connection: Connection) -> None:
        try:
            self._inbox.reconnected()
            topics = self._topics
            await connection.subscribe(topics.counters("#"), topics.access_status("+", "#"))
            # A shadow shows what it would do in the leader's place, and so under its overrides.
            await self._replay_overrides(connection)
            self._telemetry.connected = self._open = True
            await asyncio.Future()
        finally:
            self._telemetry.connected = self._open = False

    async def _stand_back(self, connection: Connection) -> None:
        # Counters keep the forecasts warm for the day that we take over.
        try:
            await connection.subscribe(self._topics.controller, self._topics.counters("#"))
            await self._replay_overrides(connection)
            self._telemetry.connected = True
            while True:
                await asyncio.sleep(0.5)
                # One that was given here just before we lost the lead must still reach the leader.
                await self._publish_overrides(connection)
                if self._rival is None:
                    return
                if time.monotonic() - self._rival_heard > self._settings.keepalive:
                    self._dead_rival = self._rival
                    return
        finally:
            self._telemetry.connected = False

    async def _lead(self, connection: Connection) -> None:
        """Returns only to give way to another controller."""
        farewell, connection.farewell = connection.farewell, None
        self._rival = None
        self._inbox.reconnected()
        try:
            await self._replay(connection, self._topics.controller)
            if self._rival:
                return
            connection.farewell = farewell
            await self._catch_up(connection)
            self._telemetry.role = "leading"
            self._telemetry.connected = self._open = True
            await self._publish_until_outranked(connection)
            connection.farewell = None
        finally:
            self._telemetry.connected = self._open = False
            self._outbox = []

    async def _catch_up(self, connection: Connection) -> None:
        """Learn what is in force before saying anything about it."""
        topics = self._topics
        commands = topics.replicas("+"), topics.split("+")
        for pattern in (*commands, *self._statuses):
            await self._replay(connection, pattern)
        await self._replay_overrides(connection)
        await connection.subscribe(topics.counters("#"))

        # The broker delivers in order, so our own status comes back after the last replay.
        self._epoch = max(self._epoch, self._inbox.retained.epoch)
        self._echo.clear()
        await connection.publish(self._status())
        try:
            async with asyncio.timeout(self._settings.keepalive):
                await self._echo.wait()
        except TimeoutError:
            log.warning("our own status did not come back; does the broker's ACL allow it?")
        await connection.unsubscribe(*commands)
        self._found, self._inbox.retained = self._inbox.retained, Retained()

    async def _replay(self, connection: Connection, pattern: str) -> None:
        """One pattern at a time, as a broker drops what overflows its queue for us."""
        await connection.subscribe(pattern)
        self._last_replay = time.monotonic()
        while (quiet := time.monotonic() - self._last_replay) < _QUIET:  # noqa: ASYNC110
            await asyncio.sleep(_QUIET - quiet)

    async def _replay_overrides(self, connection: Connection) -> None:
        self._overrides.reconnected()
        await self._replay(connection, self._topics.overrides)

    async def _publish_overrides(self, connection: Connection) -> None:
        if payload := self._overrides.take_owed():
            await connection.publish(Outgoing(self._topics.overrides, payload))

    async def _publish_until_outranked(self, connection: Connection) -> None:
        self._on_change()
        self._news.set()
        read_at = time.monotonic()
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(self._settings.keepalive / _BEATS_PER_KEEPALIVE):
                    await self._news.wait()
            self._news.clear()
            if self._rival:
                if self._rival < self._instance:
                    return
                # It will give way on hearing us, but what it sent has to be overruled.
                self._rival, self._found = None, Retained(epoch=self._inbox.retained.epoch)
                self._on_change()
            # Before the commands that follow from them, which a successor would otherwise undo.
            await self._publish_overrides(connection)
            if batch := self._outbox[:]:
                await connection.publish_all(batch)
                del self._outbox[: len(batch)]
                self._telemetry.published.update(self._topics.parse(m.topic).kind for m in batch)
                self._on_change()
            # A standby should take over from a control loop that is stuck.
            if not self._telemetry.stuck():
                await connection.publish(self._status())
            if time.monotonic() - read_at > REREAD_KEEPALIVES * self._settings.keepalive:
                for pattern in self._statuses:
                    # The embedded broker replays nothing for a subscription that it already has.
                    await connection.unsubscribe(pattern)
                    await connection.subscribe(pattern)
                read_at = time.monotonic()

    def _status(self) -> Outgoing:
        status = ControllerStatus(online=True, epoch=self._epoch, instance=self._instance)
        return Outgoing(self._topics.controller, status.encode())
