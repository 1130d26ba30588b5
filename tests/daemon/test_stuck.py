"""A control loop that does not come round must not keep the lead."""

import asyncio
import threading
from unittest.mock import Mock

import pytest

from controller.control.driver import drive
from controller.daemon.engine import Engine
from controller.daemon.monitoring import telemetry
from tests.daemon.test_broken_parts import running, until
from tests.support.live import Controller, Peer


def test_commands_that_never_settle_end_in_an_error():
    with pytest.raises(RuntimeError, match="not settled"):
        drive(Mock(), Mock(), 0.0, publish=lambda _: None, solve=None)


async def test_a_standby_takes_over_from_a_stuck_loop(tmp_path, mosquitto, monkeypatch):
    mqtt, released = {"port": mosquitto.port, "keepalive": "3s"}, threading.Event()
    with Peer(mosquitto.port, paris=500) as peer:
        async with running(tmp_path, mosquitto.port, {}, mqtt=mqtt):
            await until(lambda: peer.split("paris"), "a split")
            with Controller(tmp_path / "standby", mosquitto.port, mqtt=mqtt) as standby:
                await asyncio.to_thread(standby.wait_for_log, "standing back")
                sample = Engine.sample
                monkeypatch.setattr(Engine, "sample", lambda *a: released.wait() and sample(*a))
                monkeypatch.setattr(telemetry, "STUCK_AFTER", 1.0)
                try:
                    await until(lambda: standby.metric("cdn_messages_published_total"), "takeover")
                finally:
                    released.set()
