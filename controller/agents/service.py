"""What running as a service takes: signals, readiness and the watchdog."""

import asyncio
import signal
from collections.abc import Coroutine
from typing import Any

from controller.base import systemd


async def serve(agent: Coroutine[Any, Any, None]) -> None:
    """Run `agent` until a signal asks it to stop."""
    task = asyncio.create_task(agent)
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, task.cancel)
    # Ready without the broker: an agent has work to do while it is away.
    systemd.notify("READY=1")
    patience = systemd.watchdog_timeout()
    while not task.done():
        await asyncio.wait([task], timeout=patience and patience / 3)
        systemd.notify("STOPPING=1" if task.done() else "WATCHDOG=1")
    if not task.cancelled():
        task.result()
