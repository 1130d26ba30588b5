"""The read-only HTTP endpoints."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from aiohttp import web

from controller.daemon.telemetry import Telemetry
from controller.errors import OperationError


@asynccontextmanager
async def serve(listen: str, telemetry: Telemetry) -> AsyncIterator[str]:
    """Serve on HOST:PORT, where port 0 picks a free one. Yields the URL."""

    async def health(_: web.Request) -> web.Response:
        return web.Response(text=f"{telemetry.role}\n")

    app = web.Application()
    app.router.add_get("/healthz", health)
    runner = web.AppRunner(app, access_log=None)
    await runner.setup()
    host, _, port = listen.rpartition(":")
    try:
        try:
            await web.TCPSite(runner, host.strip("[]"), int(port)).start()
        except OSError as error:
            raise OperationError(f"cannot listen on {listen}: {error.strerror}") from None
        yield f"http://{host}:{runner.addresses[0][1]}/"
    finally:
        await runner.cleanup()
