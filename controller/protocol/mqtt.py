"""The only module that knows aiomqtt: TLS, credentials, reconnection and back-pressure."""

import asyncio
import logging
import random
import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from itertools import islice
from typing import NamedTuple

import aiomqtt

from controller.config.credentials import read_secret, tls_context
from controller.config.schema import Mqtt
from controller.errors import InputError

log = logging.getLogger(__name__)

_BATCH = 50
"""Messages in flight, or filters in one subscription."""
_FIRST_RETRY, _LAST_RETRY = 0.2, 5.0


class Incoming(NamedTuple):
    topic: str
    payload: bytes
    retained: bool
    """Replayed from the broker's store on subscribing, and so of unknown age."""


class Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool = True


class Connection:
    """One connection to the broker. Everything is sent and received at QoS 1."""

    def __init__(self, client: aiomqtt.Client, will: Outgoing | None) -> None:
        self._client = client
        self.farewell = will
        """Sent on a clean disconnect, for which the broker sends no last will."""

    async def subscribe(self, *filters: str) -> None:
        remaining = iter(filters)
        while batch := list(islice(remaining, _BATCH)):
            answers = await self._client.subscribe([(topic, 1) for topic in batch])
            _heed_cancellation()
            for topic, answer in zip(batch, answers, strict=False):
                if getattr(answer, "is_failure", False):
                    raise aiomqtt.MqttError(f"the broker refused the subscription to {topic}")

    async def unsubscribe(self, *filters: str) -> None:
        for topic in filters:
            await self._client.unsubscribe(topic)
            _heed_cancellation()

    async def publish(self, message: Outgoing) -> None:
        """Returns once the broker has the message, even if its ACL then drops it."""
        await self._client.publish(message.topic, message.payload, qos=1, retain=message.retain)
        _heed_cancellation()
        _acknowledge(self._client)

    async def publish_all(self, messages: Iterable[Outgoing]) -> None:
        remaining = iter(messages)
        while batch := list(islice(remaining, _BATCH)):
            await asyncio.gather(*map(self.publish, batch))

    async def lost(self) -> None:
        """Raises when the connection ends. No message comes this way: see `connect`."""
        async for _ in self._client.messages:
            pass


@asynccontextmanager
async def connect(
    settings: Mqtt,
    client_id: str,
    on_message: Callable[[Incoming], None],
    will: Outgoing | None = None,
) -> AsyncIterator[Connection]:
    """Connect once. `on_message` is called as each message is read, and must not block."""

    # aiomqtt's queue either grows without bound or drops silently. With the handler in its place,
    # the socket is read only as fast as messages are handled, and the broker holds the backlog.
    class Handover(asyncio.Queue[aiomqtt.Message]):
        def put_nowait(self, item: aiomqtt.Message) -> None:
            try:
                on_message(Incoming(item.topic.value, item.payload, bool(item.retain)))
            except Exception:
                log.exception("failed to handle a message on %r", item.topic.value[:200])

    client = aiomqtt.Client(
        settings.host,
        settings.port,
        identifier=client_id,
        username=settings.username,
        password=_password(settings),
        tls_context=tls_context("MQTT", settings.tls) if settings.tls else None,
        will=will and aiomqtt.Will(will.topic, will.payload, qos=1, retain=will.retain),
        keepalive=round(settings.keepalive),
        queue_type=Handover,
        max_inflight_messages=_BATCH,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    client.pending_calls_threshold = 10 * _BATCH
    async with client:
        connection = Connection(client, will)
        try:
            _heed_cancellation()
            yield connection
        finally:
            if connection.farewell:
                with suppress(aiomqtt.MqttError, TimeoutError):
                    async with asyncio.timeout(2):
                        await connection.publish(connection.farewell)


async def stay_connected(
    settings: Mqtt,
    client_id: str,
    on_message: Callable[[Incoming], None],
    session: Callable[[Connection], Awaitable[None]],
    will: Outgoing | None = None,
) -> None:
    """Run `session` on each new connection, until it returns. A lost connection cancels it."""
    delay, complaint = _FIRST_RETRY, ""
    while True:
        began = time.monotonic()
        try:
            async with connect(settings, client_id, on_message, will) as connection:
                log.info("connected to the broker at %s:%d", settings.host, settings.port)
                complaint = ""
                return await _while_connected(connection, session)
        except (aiomqtt.MqttError, InputError) as error:
            _heed_cancellation()
            # InputError: a password or certificate that is being replaced on disk just now.
            if str(error) != complaint:
                complaint = str(error)
                log.warning("broker %s:%d: %s; retrying", settings.host, settings.port, error)
        if time.monotonic() - began > 2 * _LAST_RETRY:
            delay = _FIRST_RETRY
        # Jitter keeps a whole fleet from returning to a restarted broker at the same instant.
        await asyncio.sleep(delay * random.uniform(0.5, 1))
        delay = min(2 * delay, _LAST_RETRY)


def check_credentials(settings: Mqtt) -> None:
    """Fail now, with the cause, on a password or certificate that cannot be read."""
    _password(settings)
    if settings.tls:
        tls_context("MQTT", settings.tls)


async def _while_connected(
    connection: Connection, session: Callable[[Connection], Awaitable[None]]
) -> None:
    tasks = [asyncio.ensure_future(session(connection)), asyncio.ensure_future(connection.lost())]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        done.pop().result()
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


def _heed_cancellation() -> None:
    """aiomqtt uses `wait_for`, which in Python 3.11 drops a cancellation that meets an answer."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def _acknowledge(client: aiomqtt.Client) -> None:
    """A broker without TCP_NODELAY holds its next message for our ACK, which Linux delays 40 ms."""
    with suppress(AttributeError, OSError):  # Another system, or a socket that has just closed.
        client._client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)  # type: ignore[union-attr]


def _password(settings: Mqtt) -> str | None:
    return read_secret("MQTT password", settings.password_file, settings.password_credential)
