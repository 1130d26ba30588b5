"""Asks the source of demand once a sample, in a task of its own so that control never waits."""

import asyncio
import logging
import math
import time
from contextlib import suppress

import numpy as np

from controller.base.arrays import Floats
from controller.base.durations import format_duration
from controller.base.snapshot import carry_over
from controller.config import Config, Network
from controller.control.demand import Meter
from controller.daemon.clock import Clock
from controller.daemon.monitoring.telemetry import Telemetry
from controller.daemon.sources import make_source
from controller.daemon.sources.base import DemandSource, Report
from controller.daemon.sources.overlap import Overlap, Sample
from controller.daemon.sources.warm_up import Warmed, warm_up
from controller.errors import OperationError
from controller.protocol.messages import Refused

log = logging.getLogger(__name__)

_REPORTERS = 100_000
"""For one node. `limits.reporters` guards against senders; here the operator chose the series, and
to refuse one would be to miss its demand."""
_WARM_UP_PAUSES = 0, 10, 60, 600
"""Seconds before each attempt."""
_LONGEST_SCRAPE = 300.0
_BATCH = 50
"""Reports between two turns of the event loop."""


class Poller:
    """With no source in the config, it does nothing and changes no sample."""

    def __init__(self, config: Config, clock: Clock, telemetry: Telemetry) -> None:
        self._clock, self._telemetry = clock, telemetry
        self._answered = asyncio.Event()
        self._warming: asyncio.Task[Warmed | None] | None = None
        self._config = config
        self._measured_at: Floats
        self._taken_at: float
        self._foreign_at: float
        """When a report last had names of the config, and when one last had none."""
        self._start(Network.from_config(config))

    def follow(self, config: Config) -> None:
        """Take up the loop's config, if that has changed."""
        if config is self._config:
            return
        before, self._config, network = self._config, config, Network.from_config(config)
        if network.names != self._names or config.demand != before.demand:
            old, rates = self._names, self._overlap.snapshot()
            self._start(network)
            self._overlap.restore(carry_over(rates, old, self._overlap.snapshot(), self._names))
        elif config.forecast != before.forecast:
            self._stop_warming()

    async def run(self, first_sample: float) -> None:
        """Runs until it is cancelled. Each read is timed to end just before a sample."""
        period, due = self._config.sample_period, first_sample
        try:
            while True:
                began = time.monotonic()
                await self.read()
                lead = min(2 * (time.monotonic() - began) + period / 20, period / 2)
                due += period * max(0, 1 + (self._clock.now() + lead - due) // period)
                await asyncio.sleep(min(due - lead - self._clock.now(), period))
                due += period
        finally:
            self._stop_warming()

    def sample(self, agents: Sample, now: float) -> Sample:
        """What the agents have counted, together with what the source has."""
        if not self._source:
            return agents
        own = Sample(self._meter.sample(now), self._meter.measured)
        self._measured_at = np.where(np.isnan(own.rates).all(axis=1), self._measured_at, now)
        return self._overlap.merge(agents, own, now, self._config.demand.forget_after)

    def last_heard(self) -> Floats:
        """[node]: when its counters were last current, since scrapes may be further apart than
        samples; NaN if they never were."""
        return self._measured_at

    @property
    def has_history(self) -> bool:
        return bool(self._source and self._source.warm_up)

    def warming(self) -> asyncio.Task[Warmed | None]:
        """The warm-up, which the first call starts. It ends with None if there is no history."""
        assert self._source
        self._warming = self._warming or asyncio.create_task(self._warm_up(self._source))
        return self._warming

    def _stop_warming(self) -> None:
        if self._warming:
            self._warming.cancel()
        self._warming = None

    def _start(self, network: Network) -> None:
        """Afresh. Nothing need be kept, because a first read goes back far enough."""
        demand, period, names = self._config.demand, self._config.sample_period, network.names
        self._names, self._source = names, make_source(demand)
        self._meter = Meter(names, period, demand.forget_after, _REPORTERS, network.total_capacity)
        self._overlap = Overlap(len(names.nodes), len(names.contents))
        self._measured_at = np.full(len(names.nodes), np.nan)
        self._taken_at = self._foreign_at = -math.inf
        self._telemetry.source = self._source.name if self._source else None
        self._telemetry.source_problem = None
        self._answered.clear()
        self._stop_warming()

    async def read(self) -> None:
        """Ask the source once. If a reload replaces it meanwhile, its answer is dropped."""
        if not (source := self._source):
            return
        try:
            reports, problem = await source.read(self._clock.wall(), self._config.sample_period)
        except OperationError as error:
            reports, problem = [], str(error)
        except Exception:
            log.exception("failed to read from %s", source.name)
            reports, problem = [], "its answer could not be handled; the log has the cause"
        now = self._clock.now()
        for at, report in enumerate(reports, start=1):
            if source is self._source:
                self._take(report, now)
            if at % _BATCH == 0:
                await asyncio.sleep(0)
        if source is not self._source:
            return
        if reports:
            self._answered.set()
        if not problem and self._foreign_at > self._taken_at + _LONGEST_SCRAPE:
            problem = "nothing that it counts has an access node and a content of the config"
        if problem != self._telemetry.source_problem:
            level = logging.WARNING if problem else logging.INFO
            log.log(level, "%s: %s", source.name, problem or "answers again")
            self._telemetry.source_problem = problem

    def _take(self, report: Report, now: float) -> None:
        names = self._names
        unknown = [("content", c) for c in report.counters.requests.keys() - names.content_index]
        if (node := names.node_index.get(report.node)) is None:
            unknown = [("access node", report.node)]
        # With a wrong or rewritten label, the contents of the config would seem to have no demand.
        if node is None or report.counters.requests.keys().isdisjoint(names.contents):
            self._foreign_at = now
        else:
            self._taken_at = now
            with suppress(Refused):
                self._meter.report(node, report.reporter, report.counters, now - report.age)
        known = self._telemetry.unknown_names
        for what, name in {(what, name[:128]) for what, name in unknown} - known:
            if len(known) < self._config.limits.unknown_names:
                known.add((what, name))
                log.warning("%s %r is counted, but is not in the config", what, name)

    async def _warm_up(self, source: DemandSource) -> Warmed | None:
        for pause in _WARM_UP_PAUSES:
            await asyncio.sleep(pause)
            await self._answered.wait()
            began, names = time.monotonic(), self._names
            try:
                warmed = await warm_up(source, self._config, names, self._clock.wall())
            except OperationError as error:
                log.warning("%s: cannot read the history: %s", source.name, error)
                self._answered.clear()
                continue
            except Exception:
                log.exception("failed to learn from the history")
                break
            series = np.count_nonzero(~np.isnan(warmed.last_seen))
            took, span = time.monotonic() - began, format_duration(source.warm_up)
            log.info("read up to %s of history for %d series in %.1f s", span, series, took)
            return warmed if series else None
        log.warning("the forecasts learn without history")
        return None
