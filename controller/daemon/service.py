"""The daemon: starts its parts, and runs the one task that moves the control loop."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import AsyncExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np

from controller.base import logs, systemd
from controller.base.compiled import FEW
from controller.config import Config
from controller.config.changes import changes, keep_running
from controller.config.load import load_config
from controller.control.driver import Answer
from controller.control.routing import precompile
from controller.daemon.clock import Clock
from controller.daemon.controls import channel
from controller.daemon.controls.commands import Controls
from controller.daemon.controls.copies import OverrideCopies
from controller.daemon.controls.overlay import misfit, overlaid
from controller.daemon.embedded_broker import LOOPBACK, embedded_broker
from controller.daemon.engine import Engine
from controller.daemon.folders import SHADOW_FOLDER
from controller.daemon.history import History
from controller.daemon.inbox import Inbox
from controller.daemon.leadership import Leadership
from controller.daemon.monitoring import http
from controller.daemon.monitoring.telemetry import RoundReport, Telemetry
from controller.daemon.recorder import Recorder
from controller.daemon.solve_runner import SolveRunner
from controller.daemon.sources import check_source
from controller.daemon.sources.overlap import Sample
from controller.daemon.sources.poller import Poller
from controller.daemon.store import Store
from controller.errors import InputError, OperationError
from controller.protocol.mqtt import check_credentials
from controller.solvers.process.parent import SolverProcess

log = logging.getLogger(__name__)


class Daemon:
    """Create it on the event loop that will run it."""

    def __init__(
        self,
        config: Config,
        *,
        shadow: bool = False,
        clock: Clock | None = None,
        solver: SolverProcess | None = None,
    ) -> None:
        self._config, self._shadow, self._clock = config, shadow, clock or Clock()
        self.telemetry = Telemetry(self._clock, last_progress=time.monotonic())
        self.started = asyncio.Event()
        self.url = ""
        """Of the status page, once started."""

        self._wake = asyncio.Event()
        self._waiting = self._stopping = False
        self._reload_from: Path | None = None
        self._pulse = min(1.0, (systemd.watchdog_timeout() or 4) / 4)

        mqtt = config.mqtt
        check_credentials(mqtt)
        check_source(config.demand)
        if mqtt.embedded:
            mqtt = mqtt.model_copy(update={"host": LOOPBACK})
        self._store = Store(config.state_dir / SHADOW_FOLDER if shadow else config.state_dir)
        self._engine = Engine(config, self._store, shadow=shadow)
        self._inbox = Inbox(config, self._clock, self.telemetry, self._wake.set, shadow=shadow)
        self._history = History(self._store.folder)
        self._recorder = Recorder(self._history, self.telemetry)
        self._overrides = overrides = OverrideCopies(
            self._store.folder, config.limits.payload_bytes, self._wake.set
        )
        self._applied = overrides.current
        """The overrides that the engine's config has in it. `_config` never has any."""
        self._controls = Controls(config, overrides, self.telemetry)
        self._leadership = Leadership(mqtt, self._inbox, overrides, self.telemetry, self._wake.set)
        self._poller = Poller(config, self._clock, self.telemetry)
        alone = shadow and self.telemetry.source and "mqtt" not in config.model_fields_set
        self.telemetry.needs_broker = not alone
        problems = self._store.folder / "problems"
        self._solves = SolveRunner(solver or SolverProcess(), problems, self._wake.set)

    @property
    def idle(self) -> bool:
        """Whether nothing more will happen until a message comes or the clock moves."""
        working = self._wake.is_set() or self._solves.current or not self._leadership.ready
        return self._waiting and not working

    def wake(self) -> None:
        """Look at the clock again, as it has been moved."""
        self._wake.set()

    def stop(self) -> None:
        """Save the state and make `run` return. The fleet is left as it is."""
        self._stopping = True
        self._wake.set()

    def reload(self, path: Path) -> None:
        """Read the config again before the next step."""
        self._reload_from = path
        self._wake.set()

    async def run(self) -> None:
        async with AsyncExitStack() as stack:
            stack.callback(self._store.unlock)
            if not await self._take_lock():
                return
            await stack.enter_async_context(self._solves)
            await self._restore()
            await self._listen(stack)
            if not self._shadow:
                await stack.enter_async_context(
                    channel.serve(self._store.folder, self._controls.handle)
                )
            systemd.notify("READY=1")
            self.started.set()
            first_sample = self._clock.now() + self._config.sample_period
            await self._load_kernels()

            async with asyncio.TaskGroup() as tasks:
                link = tasks.create_task(
                    self._leadership.run(shadow=self._shadow)
                    if self.telemetry.needs_broker
                    else self._leadership.run_alone()
                )
                polls = tasks.create_task(self._poller.run(first_sample))
                await self._control(first_sample)
                polls.cancel()
                systemd.notify("STOPPING=1")
                await asyncio.to_thread(self._engine.save_learned, self._inbox.meter.snapshot())
                await asyncio.to_thread(self._engine.save_commanded)
                self._recorder.note("controller", "stopped")
                await self._recorder.record([])
                link.cancel()
            log.info("stopped; the fleet keeps its last commands")

    async def _take_lock(self) -> bool:
        if not self._store.try_lock():
            why = f"another controller holds the lock on {self._store.folder}"
            log.warning("%s; standing back until it is gone", why)
            systemd.notify("READY=1", f"STATUS=standing back: {why}")
            while not self._store.try_lock():
                if self._stopping:
                    return False
                self._show_progress()
                await asyncio.sleep(self._pulse / 4)
        return True

    async def _load_kernels(self) -> None:
        """After an install or an upgrade. Only a small network can be routed until they are."""
        compiler, network = precompile.compiler(), self._engine.loop.network
        large = len(network.links) * len(network.names.contents) > FEW
        if await asyncio.to_thread(compiler.ready) or not large:
            return
        log.info("compiling the router, once; the fleet keeps its last commands")
        while not (self._stopping or await asyncio.to_thread(compiler.ready)):
            self._show_progress()
            await asyncio.sleep(self._pulse / 4)

    async def _restore(self) -> None:
        await asyncio.to_thread(self._overrides.load)
        self._applied = self._overrides.current
        await self._recorder.recall(self._applied.actions)
        if self._applied.standing:
            # From the start, or the stored state of a drained site would be read as a new drain's.
            self._engine = Engine(self._steered(), self._store, shadow=self._shadow)
        now = self._clock.now()
        baselines = await asyncio.to_thread(self._engine.restore, now, self._clock.wall())
        self._follow_loop()
        if baselines:
            self._inbox.meter.restore(*baselines, now)
        await self._report()

    async def _listen(self, stack: AsyncExitStack) -> None:
        """A shadow may share its config, and so its ports, with a live controller."""
        config, listen = self._config, self._config.http.listen
        try:
            self.url = await stack.enter_async_context(http.serve(listen, self.telemetry))
        except OperationError as error:
            if not self._shadow:
                raise
            log.warning("%s; the shadow takes a free port instead", error)
            anywhere = f"{listen.rpartition(':')[0]}:0"
            self.url = await stack.enter_async_context(http.serve(anywhere, self.telemetry))
        log.info("status page and metrics at %s", self.url)
        if config.mqtt.embedded:
            try:
                stack.enter_context(embedded_broker(config.mqtt.port, config.limits.payload_bytes))
            except OperationError:
                if not self._shadow:
                    raise

    async def _control(self, next_sample: float) -> None:
        clock, period = self._clock, self._config.sample_period
        while not self._stopping:
            warm_at = self._engine.loop.wake_at if self._leadership.ready else None
            due = min(next_sample, warm_at or next_sample)
            self._waiting = True
            with suppress(TimeoutError):
                async with asyncio.timeout(min(due - clock.now(), self._pulse)):
                    await self._wake.wait()
            self._waiting = False
            if self.telemetry.role != "standby":
                self._overrides.expire(clock.wall())
            if self._wake.is_set() or clock.now() >= due:
                self._wake.clear()
                if self._reload_from:
                    await self._reload(self._reload_from)
                sampling = clock.now() >= next_sample
                if sampling:
                    # Samples that a stall has missed are not made up in a burst.
                    next_sample += period * (1 + (clock.now() - next_sample) // period)
                await self._turn(sampling)
            self._show_progress()

    async def _turn(self, sampling: bool) -> None:
        save = sampling and await self._sample()
        await self._follow_overrides()
        if self._leadership.ready:
            if sampling:
                await self._rebuild(self._engine.retire)
                if not self._shadow:
                    self._leadership.send(self._inbox.forget_gone(), self._engine.loop.epoch)
            await self._decide()
        if save:
            await asyncio.to_thread(self._engine.save_learned, self._inbox.meter.snapshot())
        await self._report()
        self._controls.turned(self._applied, self._inbox, sampling)
        if sampling:
            self.telemetry.note_sample()

    async def _sample(self) -> bool:
        """True when it is time to save what was learned."""
        engine, meter = self._engine, self._inbox.meter
        now, wall = self._clock.now(), self._clock.wall()
        rates, measured = self._poller.sample(Sample(meter.sample(now), meter.measured), now)
        began = wall - self._config.sample_period
        save = await asyncio.to_thread(engine.sample, rates, began, measured)
        if engine.cold and not self._poller.has_history:
            engine.warm(None, now, wall)
        elif engine.cold and (warming := self._poller.warming()).done():
            await asyncio.to_thread(engine.warm, warming.result(), now, wall)
            return True
        return save

    async def _decide(self) -> None:
        engine, rounds = self._engine, self._solves
        if found := self._leadership.take_found():
            # Those that came with the lead, or that ran out while we stood by.
            self._overrides.expire(self._clock.wall())
            await self._follow_overrides()
            await self._rebuild(partial(engine.inherit, found))
        observed, now = self._inbox.observed(), self._clock.now()
        if found:
            await asyncio.to_thread(engine.adopt, found, observed, now)
        solved = rounds.take()
        answer = Answer(solved.round, solved.plan) if solved else None
        decided = await asyncio.to_thread(engine.decide, observed, answer, not rounds.current, now)
        self._leadership.send(decided.messages, engine.loop.epoch)

        if solved and decided.verdict:
            solution = solved.solution
            report = RoundReport(
                trigger=solved.round.trigger,
                method=solution.method if solution else self._config.solver.method,
                outcome=solution.outcome if solution else "failed",
                verdict=decided.verdict,
                seconds=solved.seconds,
            )
            self.telemetry.note_round(report)
        if decided.round:
            rounds.start(decided.round, self._config)
        elif rounds.current and engine.loop.preempted(rounds.current):
            rounds.stop_early()

    async def _report(self) -> None:
        telemetry = self.telemetry
        telemetry.view, reasons = await asyncio.to_thread(self._engine.report, self._clock.now())
        telemetry.last_heard = np.fmax(self._inbox.meter.last_heard(), self._poller.last_heard())
        telemetry.problems = self._inbox.problems()
        telemetry.state_saved = (
            self._store.healthy and self._history.healthy and self._overrides.healthy
        )
        telemetry.overrides = [(a, misfit(self._config, a)) for a in self._applied.standing]
        telemetry.overrides_shared = self._shadow or not self._overrides.dropped
        await self._recorder.record(reasons)

    async def _follow_overrides(self) -> None:
        overrides, before = self._overrides, self._applied
        self._applied = overrides.current
        for action in overrides.take_news():
            self._recorder.note_action(action)
        if not overrides.saved:
            await asyncio.to_thread(overrides.save)
        if self._applied is not before:
            self._leadership.share_overrides()
            if (config := self._steered()) != overlaid(self._config, before.actions):
                await self._rebuild(partial(self._engine.reconfigure, config))

    def _steered(self) -> Config:
        return overlaid(self._config, self._applied.actions)

    async def _reload(self, path: Path) -> None:
        self._reload_from = None
        systemd.notify_reloading()
        try:
            wanted = await asyncio.to_thread(load_config, path)
            config = keep_running(self._config, wanted)
            check_source(config.demand)
        except InputError as error:
            self.telemetry.reload_error = str(error)
            log.error("reload failed, so the running config stays: %s", error)
            self._recorder.note("reload", f"reload failed: {error}", warning=True)
        else:
            self.telemetry.reload_error = None
            found = changes(self._config, wanted)
            for change in found:
                log.log(logging.WARNING if change.needs_restart else logging.INFO, "%s", change)
            if config != self._config:
                await self._reconfigure(config)
            await self._recorder.record_reload(found)
            log.info("reloaded %s", path)
        systemd.notify("READY=1")

    async def _reconfigure(self, config: Config) -> None:
        if config.log != self._config.log:
            logs.configure(config.log.level, config.log.format)
        self._config = self._controls.config = config
        await self._rebuild(partial(self._engine.reconfigure, self._steered()))

    async def _rebuild(self, change: Callable[[float, float], None]) -> None:
        """Make a `change` that may replace the loop, and keep its inputs on the same names."""
        await asyncio.to_thread(change, self._clock.now(), self._clock.wall())
        self._follow_loop()

    def _follow_loop(self) -> None:
        self._inbox.follow(self._engine.loop.config)
        self._poller.follow(self._engine.loop.config)

    def _show_progress(self) -> None:
        """Only the control task calls this, so a loop that is stuck starves the watchdog."""
        self.telemetry.last_progress = time.monotonic()
        systemd.notify("WATCHDOG=1")
