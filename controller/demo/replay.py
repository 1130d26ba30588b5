"""Plays a trace to the daemon, through the broker, one sample at a time.

The daemon's clock moves only when every message has arrived and every solve has ended. So the
speed and the machine decide how long a replay takes, and have no say in what happens in it.
"""

import asyncio
import logging
import socket
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from pathlib import Path

from controller.base.arrays import Floats
from controller.config import Config, Network
from controller.config.schema import Http, Mqtt
from controller.daemon.clock import SteppedClock
from controller.daemon.embedded_broker import LOOPBACK
from controller.daemon.service import Daemon
from controller.demo.agents import Agents
from controller.demo.counters import RequestCounters
from controller.demo.history import DemoHistory
from controller.demo.pace import Pace
from controller.errors import OperationError
from controller.formats.trace import Trace
from controller.simulation.fleet import SimulatedSites
from controller.simulation.scores import Tally
from controller.solvers.solve import SIMULATION_WORK

log = logging.getLogger(__name__)

_FIRST_POLL, _LAST_POLL = 0.001, 0.02
_PATIENCE = 10.0
"""Seconds of silence after which a message, or the broker, is taken to be lost."""
_KEEPALIVE = "12h"
"""Long enough that a demo which is suspended with Ctrl-Z stays connected."""


def sandboxed(config: Config, folder: Path, http: Http) -> Config:
    """`config` with everything that reaches outside the process replaced by the demo's own."""
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port = probe.getsockname()[1]
    mqtt = Mqtt.model_validate(
        {"embedded": True, "port": port, "prefix": config.mqtt.prefix, "keepalive": _KEEPALIVE}
    )
    solver = config.solver.model_copy(
        update={
            "work_limit": config.solver.work_limit or SIMULATION_WORK,
            "workers": 1,
            "scheduler": None,
            "save_problems": 0,
        }
    )
    return config.model_copy(
        update={"mqtt": mqtt, "http": http, "state_dir": folder, "solver": solver, "paused": False}
    )


class Replay:
    """Create it on the event loop that will run it, with a config that is `sandboxed`."""

    def __init__(self, config: Config, trace: Trace, speed: float) -> None:
        self.config, self.trace = config, trace
        self.network = network = Network.from_config(config)
        self.clock = SteppedClock(trace.start)
        self.daemon = Daemon(config, clock=self.clock)
        self._sites = SimulatedSites(config)
        self.agents = Agents(config, network.names, self._sites)
        self.history = DemoHistory(network, len(trace.rates))
        self.tally = Tally(config, network, len(self.trace.rates))
        self.pace = Pace(speed, trace.period, time.monotonic())
        self.starting = True
        self._counters = RequestCounters(network.names, trace.period)
        self._written_off = 0, 0
        self._stop = asyncio.Event()

    def stop(self) -> None:
        self._stop.set()

    async def run(self, duration: float | None, *watchers: Coroutine[None, None, None]) -> None:
        """Until the trace ends, `duration` real seconds of it have played, or `stop` is called.

        The `watchers` run alongside, and are cancelled at the end.
        """
        daemon = asyncio.create_task(self.daemon.run())
        jobs = self._run_agents(), self._play(duration), self._guard(), self._stop.wait(), *watchers
        helpers = [asyncio.create_task(job) for job in jobs]
        try:
            done, _ = await asyncio.wait([daemon, *helpers], return_when=asyncio.FIRST_COMPLETED)
            for task in done:
                task.result()
        finally:
            self.pace.end(time.monotonic())
            # The agents leave first, because the broker goes with the daemon.
            for task in helpers:
                task.cancel()
            await asyncio.wait(helpers)
            self.daemon.stop()
            await daemon

    async def _run_agents(self) -> None:
        # Sent any earlier, statuses would be replayed, which the embedded broker does for only 100.
        await _until(lambda: self.daemon.idle)
        await self.agents.run()

    async def _guard(self) -> None:
        """Both sides would try for ever to reconnect to a broker that has died."""
        await _until(lambda: self.daemon.telemetry.connected)
        away = 0.0
        while away <= _PATIENCE:
            await asyncio.sleep(_PATIENCE / 10)
            away = 0 if self.daemon.telemetry.connected else away + _PATIENCE / 10
        raise OperationError("the embedded broker has stopped")

    async def _play(self, duration: float | None) -> None:
        # The first sample waits for the solver to load, which is no part of the pace.
        await self._settle()
        await self._step()
        self.pace = Pace(self.pace.wanted, self.trace.period, time.monotonic())
        self.starting = False
        with suppress(TimeoutError):
            async with asyncio.timeout(duration):
                while not self.history.complete:
                    await asyncio.sleep(self.pace.due - time.monotonic())
                    await self._step()
                    self.pace.note_sample(time.monotonic())

    async def _step(self) -> None:
        clock, period, agents = self.clock, self.trace.period, self.agents
        played = self.history.played
        rates = self.trace.rates[played]
        if not played:
            agents.report(self._counters.reports(rates, clock.now()))

        self._record(rates)
        self._sites.age()
        self._counters.count(rates)
        agents.report(self._counters.reports(rates, clock.now() + period))
        await self._settle()

        clock.advance(period)
        self.daemon.wake()
        await self._settle()

        # Only now, or the daemon would judge the sample by replicas that did not serve in it.
        agents.announce(*self.network.names.sites)
        await self._settle()

    def _record(self, rates: Floats) -> None:
        history, share, before = self.history, self.agents.share, self.history.held
        history.add(rates, share, self._sites.ready, self._sites.held)
        if history.warm:
            self.tally.add(
                history.rates,
                share,
                history.held,
                history.ready,
                before,
                self.network.response_size,
            )

    async def _settle(self) -> None:
        """Wait until neither side has work to do, and nothing is on its way between them."""
        waited = 0.0
        while True:
            await _until(lambda: self.daemon.idle and self.agents.idle)
            underway = self._underway()
            if all(now <= before for now, before in zip(underway, self._written_off, strict=True)):
                break
            if waited > _PATIENCE:
                log.warning("messages were lost on their way through the broker; going on")
                break
            waited += await _pause(waited)
        # A reconnection loses some messages and repeats others, which must not skew later waits.
        self._written_off = underway

    def _underway(self) -> tuple[int, int]:
        """Messages sent and not yet received: to the daemon, and to the agents."""
        received, published = self.daemon.telemetry.received, self.daemon.telemetry.published
        heard = received["counters"] + received["site_status"] + received["access_status"]
        said = published["replicas"] + published["split"]
        return self.agents.sent - heard, said - self.agents.received


async def _until(condition: Callable[[], bool]) -> None:
    waited = 0.0
    while not condition():
        waited += await _pause(waited)


async def _pause(waited: float) -> float:
    """Sleep for longer as a wait drags on. Returns the time asked for, not the time taken."""
    seconds = min(max(waited / 10, _FIRST_POLL), _LAST_POLL)
    await asyncio.sleep(seconds)
    return seconds
