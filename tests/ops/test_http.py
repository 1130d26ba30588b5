import asyncio
import time

import aiohttp
import pytest

from controller.daemon.monitoring import http
from controller.daemon.monitoring.telemetry import STUCK_AFTER
from controller.errors import OperationError
from tests.ops.scenes import small
from tests.ops.test_metrics import series


@pytest.fixture
def telemetry():
    return small()


@pytest.fixture
async def ask(telemetry):
    async with http.serve("127.0.0.1:0", telemetry) as url, aiohttp.ClientSession(url) as session:

        async def ask(path, method="GET"):
            async with session.request(method, path) as response:
                return response.status, await response.text()

        yield ask


async def test_a_leader_is_healthy_and_ready(ask):
    assert await ask("/healthz") == await ask("/readyz") == (200, "leading\n")


@pytest.mark.parametrize(
    ("field", "value", "why"),
    [("connected", False, "not connected to the broker\n"), ("role", "standby", "standby\n")],
)
async def test_healthy_but_not_ready(ask, telemetry, field, value, why):
    setattr(telemetry, field, value)
    assert (await ask("/healthz"))[0] == 200
    assert await ask("/readyz") == (503, why)


async def test_a_stuck_control_loop_is_neither(ask, telemetry):
    telemetry.last_progress -= STUCK_AFTER + 1
    for path in "/healthz", "/readyz":
        status, text = await ask(path)
        assert status == 503
        assert "stuck" in text


@pytest.mark.parametrize("method", ["POST", "PUT", "DELETE"])
async def test_nothing_can_be_written(ask, method):
    for path in "/", "/status.json", "/metrics", "/healthz", "/readyz":
        assert (await ask(path, method))[0] == 405


async def test_a_blocked_event_loop_shows_as_lag(ask):
    await asyncio.sleep(0)
    time.sleep(0.2)  # noqa: ASYNC251
    assert await ask("/metrics", "HEAD") == (200, "")
    _, text = await ask("/metrics")
    assert series(text)["cdn_event_loop_lag_seconds_sum",] >= 0.1


async def test_a_port_that_is_taken_is_named(telemetry):
    async with http.serve("127.0.0.1:0", telemetry) as url:
        listen = url.removeprefix("http://").rstrip("/")
        with pytest.raises(OperationError, match=f"{listen}: Address already in use"):
            async with http.serve(listen, telemetry):
                pass
