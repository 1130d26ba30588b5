"""The read-only HTTP endpoints."""

import asyncio
import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from aiohttp import web

from controller.config.schema import Http
from controller.daemon import metrics
from controller.daemon.telemetry import Telemetry
from controller.errors import OperationError

STUCK_AFTER = 120.0
"""Seconds without progress, as in the unit's WatchdogSec. A first step may have code to compile."""

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"


@asynccontextmanager
async def serve(listen: str, telemetry: Telemetry) -> AsyncIterator[str]:
    """Serve on HOST:PORT, where port 0 picks a free one. Yields the URL."""
    routes = _Routes(telemetry)
    app = web.Application()
    app.router.add_get("/metrics", routes.metrics)
    app.router.add_get("/healthz", routes.health)
    app.router.add_get("/readyz", routes.readiness)

    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    host, port = Http(listen=listen).address
    lag = asyncio.create_task(telemetry.measure_lag())
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            # asyncio's own text repeats the address. A failed look-up has a negative number.
            cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
            raise OperationError(f"cannot listen on {listen}: {cause}") from None
        yield f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
    finally:
        lag.cancel()
        await runner.cleanup()


class _Routes:
    def __init__(self, telemetry: Telemetry) -> None:
        self._telemetry = telemetry

    async def metrics(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": _METRICS_TYPE})
        with suppress(ConnectionError):
            await response.prepare(request)
            if request.method == "GET":
                for piece in metrics.render(self._telemetry):
                    await response.write(piece)
                    # A write to a fast reader never waits, and so lets nothing else run.
                    await asyncio.sleep(0)
        return response

    async def health(self, _: web.Request) -> web.Response:
        return self._answer(self._stuck())

    async def readiness(self, _: web.Request) -> web.Response:
        role, trouble = self._telemetry.role, self._stuck()
        if not self._telemetry.connected:
            trouble = trouble or "not connected to the broker"
        if role not in ("leading", "shadow"):
            trouble = trouble or role
        return self._answer(trouble)

    def _stuck(self) -> str | None:
        idle = time.monotonic() - self._telemetry.last_progress
        return f"the control loop has been stuck for {idle:.0f} s" if idle > STUCK_AFTER else None

    def _answer(self, trouble: str | None) -> web.Response:
        text = f"{trouble or self._telemetry.role}\n"
        return web.Response(text=text, status=503 if trouble else 200)
