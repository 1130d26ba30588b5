"""The read-only HTTP endpoints."""

import asyncio
import json
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from aiohttp import web

from controller.base.durations import parse_duration
from controller.config.schema import Http
from controller.daemon.monitoring import metrics
from controller.daemon.monitoring.status.page import POLICY, page
from controller.daemon.monitoring.status.report import report
from controller.daemon.monitoring.telemetry import Telemetry
from controller.errors import OperationError, did_you_mean

_METRICS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": POLICY,
    "X-Content-Type-Options": "nosniff",
}


@asynccontextmanager
async def serve(listen: str, telemetry: Telemetry) -> AsyncIterator[str]:
    """Serve on HOST:PORT, where port 0 picks a free one. Yields the URL."""
    routes = _Routes(telemetry)
    app = web.Application()
    app.router.add_get("/", routes.page)
    app.router.add_get("/status.json", routes.status)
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
        # However many pages are open, they take one of the threads that the control loop needs.
        self._reporting = asyncio.Lock()

    async def page(self, request: web.Request) -> web.Response:
        text = page(await self._report(request))
        return web.Response(text=text, content_type="text/html", headers=_HEADERS)

    async def status(self, request: web.Request) -> web.Response:
        return web.json_response(text=await self._report(request), headers=_HEADERS)

    async def metrics(self, request: web.Request) -> web.StreamResponse:
        response = web.StreamResponse(headers={"Content-Type": _METRICS_TYPE})
        with suppress(ConnectionError):
            await response.prepare(request)
            if request.method == "GET":
                if view := self._telemetry.view:
                    # These take up to a second on a large network, and the view then keeps them.
                    await asyncio.to_thread(lambda: (view.site_loss, view.unsurvived))
                for piece in metrics.render(self._telemetry, view):
                    await response.write(piece)
                    # A write to a fast reader never waits, and so lets nothing else run.
                    await asyncio.sleep(0)
        return response

    async def health(self, _: web.Request) -> web.Response:
        return self._answer(self._telemetry.stuck())

    async def readiness(self, _: web.Request) -> web.Response:
        role, trouble = self._telemetry.role, self._telemetry.stuck()
        if self._telemetry.lacks_broker:
            trouble = trouble or "not connected to the broker"
        if role not in ("leading", "shadow"):
            trouble = trouble or role
        return self._answer(trouble)

    async def _report(self, request: web.Request) -> str:
        content, span = request.query.get("content") or None, request.query.get("span")
        try:
            seconds = parse_duration(span) if span else None
        except ValueError as error:
            raise web.HTTPBadRequest(text=f"span: {error}\n", headers=_HEADERS) from None
        async with self._reporting:
            view = self._telemetry.view
            if view is None:
                raise web.HTTPServiceUnavailable(text="starting\n")
            contents = view.network.names.contents
            if content and content not in contents:
                text = f"no content {content!r} is in the config{did_you_mean(content, contents)}"
                raise web.HTTPNotFound(text=f"{text}\n", headers=_HEADERS)
            status = await report(self._telemetry, view, content, seconds)
            return await asyncio.to_thread(json.dumps, status, separators=(",", ":"))

    def _answer(self, trouble: str | None) -> web.Response:
        text = f"{trouble or self._telemetry.role}\n"
        return web.Response(text=text, status=503 if trouble else 200)
