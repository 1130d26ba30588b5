"""Runs a replay in front of the user: live on a terminal, in plain lines anywhere else."""

import asyncio
import logging
import signal
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from rich.console import Console
from rich.live import Live

from controller.config.schema import Http
from controller.control.reasons import Reason
from controller.demo import chart, formatting
from controller.demo.plain_view import Lines
from controller.demo.replay import Replay, sandboxed
from controller.demo.screen import Screen
from controller.demo.script import Script
from controller.demo.summary import summary

_FRAME_SECONDS, _LINE_SECONDS = 0.15, 2.0
_KEPT_ROWS = 5


async def show(script: Script, speed: float, duration: float | None, http: Http) -> None:
    console = Console(highlight=False, markup=False, emoji=False)
    live = sys.stdout.isatty() and not console.is_dumb_terminal and not console.options.ascii_only
    with TemporaryDirectory(prefix="cdn-demo-") as folder:
        replay = Replay(sandboxed(script.config, Path(folder), http), script.trace, speed)
        _stop_on_signals(replay)
        view = _on_screen(replay, script, console) if live else _in_lines(replay, script)
        await replay.run(duration, view)
    if live and replay.history.warm:
        # The screen goes when the demo ends, and the chart is worth keeping.
        console.print(*chart.lines(replay, console, console.width - 1, _KEPT_ROWS), "", sep="\n")
    console.print(summary(replay), soft_wrap=True)


def _stop_on_signals(replay: Replay) -> None:
    """Ctrl-C and `timeout` signal the whole process group, and so the broker too."""

    def stop() -> None:
        logging.getLogger("controller.protocol.mqtt").setLevel(logging.ERROR)
        replay.stop()

    for number in signal.SIGINT, signal.SIGTERM, signal.SIGHUP:
        asyncio.get_running_loop().add_signal_handler(number, stop)
    # The broker inherits the mask. Interrupted as it starts, it would print a traceback.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    started = asyncio.create_task(replay.daemon.started.wait())
    started.add_done_callback(lambda _: signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGINT]))


async def _on_screen(replay: Replay, script: Script, console: Console) -> None:
    with _held_warnings(replay) as warnings:
        screen = Screen(replay, script.caption, warnings)
        with Live(screen, console=console, screen=True, auto_refresh=False) as live:
            while True:
                began = time.monotonic()
                live.refresh()
                # Fewer frames on a slow machine or terminal, so that most time goes to the replay.
                await asyncio.sleep(min(max(_FRAME_SECONDS, 5 * (time.monotonic() - began)), 1))


async def _in_lines(replay: Replay, script: Script) -> None:
    await replay.daemon.started.wait()
    trace, mqtt = replay.trace, replay.config.mqtt
    span = formatting.span(formatting.length(trace))
    _say(
        f"The real daemon steers a simulated fleet through {span} "
        f"of demand, at {formatting.amount(replay.pace.wanted)} times real speed."
    )
    _say(script.caption)
    _say(f"Status page: {replay.daemon.url}")
    _say(f"MQTT broker: {mqtt.host}:{mqtt.port}, topics {mqtt.prefix}/#")
    lines = Lines(replay)
    while True:
        await asyncio.sleep(_LINE_SECONDS)
        for line in lines.news():
            _say(line)


def _say(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


@contextmanager
def _held_warnings(replay: Replay) -> Iterator[deque[tuple[float, Reason]]]:
    """Log lines would tear the screen, so they are shown on it, and written once it is gone."""
    warnings: deque[tuple[float, Reason]] = deque(maxlen=20)

    def hold(record: logging.LogRecord) -> bool:
        # A record with fields is one of the daemon's reasons, and so is on the screen already.
        if not hasattr(record, "fields"):
            text = record.getMessage().partition("\n")[0]
            warnings.append((replay.clock.now(), Reason("solver", text, warning=True)))
        return False

    handler = logging.getLogger().handlers[0]
    handler.addFilter(hold)
    try:
        yield warnings
    finally:
        handler.removeFilter(hold)
        for text in dict.fromkeys(warning.text for _, warning in warnings):
            logging.getLogger(__name__).warning("%s", text)
