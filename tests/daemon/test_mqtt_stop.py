"""A connection ends when it is cancelled, whatever the broker is answering just then."""

import asyncio
import time

import pytest

from controller.config.schema import Mqtt
from controller.protocol.mqtt import Outgoing, stay_connected

CALLS = {
    "publish": lambda connection: connection.publish(Outgoing("cdn/x", b"1")),
    "subscribe": lambda connection: connection.subscribe("cdn/x"),
    "unsubscribe": lambda connection: connection.unsubscribe("cdn/x"),
}


@pytest.mark.parametrize("during", ["connect", *CALLS])
async def test_no_cancellation_is_lost(mosquitto, during):
    async def session(connection):
        began.set()
        await CALLS.get(during, CALLS["publish"])(connection)
        await asyncio.Future()

    for turns in range(16):
        began, settings = asyncio.Event(), Mqtt(port=mosquitto.port)
        link = asyncio.create_task(stay_connected(settings, "test", lambda _: None, session))
        if during != "connect":
            await began.wait()
        for _ in range(turns):
            # The broker answers while the loop is held, so each turn is a different stage.
            time.sleep(0.005)  # noqa: ASYNC251
            await asyncio.sleep(0)
        link.cancel()
        await asyncio.wait([link], timeout=20)
        assert link.cancelled(), f"after {turns} turns"
