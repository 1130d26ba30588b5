"""The real `Inbox` and `Engine`, called as `Daemon` and `Leadership` call them, with no I/O."""

import os
from functools import partial
from pathlib import Path

from controller.control.driver import Answer
from controller.control.placement.greedy import greedy
from controller.daemon.clock import Clock
from controller.daemon.engine import Engine
from controller.daemon.inbox import Inbox
from controller.daemon.leadership import REREAD_KEEPALIVES
from controller.daemon.monitoring.telemetry import Telemetry
from controller.daemon.retained import Retained
from controller.protocol.messages import ControllerStatus
from controller.protocol.mqtt import Outgoing
from tests.system.broker import TOPICS
from tests.system.story import CONTROLLER, PERIOD, Kind

START = 1_767_225_600.0
_COUNTERS, _AGENTS = "cdn/counters/", ("cdn/sites/", "cdn/access/")


class MemoryStore:
    folder = Path(os.devnull)

    def __init__(self):
        self.full = False
        self._snapshots, self._failing = {}, set()

    def load(self, name):
        return self._snapshots.get(name)

    def save(self, name, snapshot, names):
        if self.full:
            self._failing.add(name)
        else:
            self._snapshots[name] = snapshot, names
            self._failing.discard(name)

    def is_behind(self, name):
        return name in self._failing


class SimulatedClock(Clock):
    """Like the real one, its steady time starts at the wall's, however wrong that is."""

    def __init__(self, elapsed, error):
        self.elapsed, self.error, self._offset = elapsed, error, START + error

    def now(self):
        return self._offset + self.elapsed

    def wall(self):
        return START + self.elapsed + self.error


class SimulatedDaemon:
    """One process, from its start until it is killed."""

    def __init__(self, config, store, broker, judge, active, now, *, leads):
        self.config, self.store, self.leads = config, store, leads
        self._broker, self._judge, self._link = broker, judge, broker.link(CONTROLLER)
        self._link.stalled = active.has(Kind.CUT_OFF, CONTROLLER)
        self._clock = clock = SimulatedClock(now, active.clock_error(Kind.CONTROLLER_CLOCK))
        self._telemetry = Telemetry(clock)
        self._engine = Engine(config, store, shadow=False)
        self._inbox = Inbox(config, clock, self._telemetry, self._wake)
        self._found = self._round = None
        self._woken = self._sampling = self._sent = False
        self._next_sample, self._read_at, self._active = now + PERIOD, now, active

        baselines = self._engine.restore(clock.now(), clock.wall())
        self._inbox.follow(self._engine.loop.config)
        if baselines:
            self._inbox.meter.restore(*baselines, clock.now())
        self._report()

    @property
    def view(self):
        return self._telemetry.view

    def kill(self):
        self._broker.disconnect(self._link)
        self._broker.links.remove(self._link)

    def take_over(self):
        self._broker.disconnect(self._link)
        self.leads = True

    def tick(self, config, active, now):
        clock, self._active = self._clock, active
        clock.elapsed, clock.error = now, active.clock_error(Kind.CONTROLLER_CLOCK)
        self.store.full = active.has(Kind.DISK_FULL)
        if config != self.config:
            self._rebuild(partial(self._engine.reconfigure, config))
            self.config, self._woken = config, True
        if now >= self._next_sample:
            self._sampling, self._next_sample = True, now + PERIOD
        if not self.leads:
            self._broker.connect(self._link, None, _COUNTERS)
        elif self._broker.connect(self._link, TOPICS.controller, "cdn/"):
            self._catch_up()
        elif self._ready and now - self._read_at > REREAD_KEEPALIVES * config.mqtt.keepalive:
            self._read_at = now
            replayed = [] if self._link.loses else self._broker.replay(*_AGENTS)
            self._link.incoming += [message for message in replayed if "/status" in message.topic]

    def work(self):
        """Take in the messages that have come, and make a turn if one is due. True if it was."""
        self._receive()
        timer = self._engine.loop.wake_at
        timed = timer is not None and timer <= self._clock.now()
        news = self._woken or self._sent or self._solved or timed
        if not (self._sampling or (news and self._ready)):
            return False
        sampling, self._sampling = self._sampling, False
        self._woken = self._sent = False
        self._turn(sampling)
        return True

    @property
    def _ready(self):
        return self.leads and self._link.connected and not self._link.outgoing

    @property
    def _solved(self):
        return self._round is not None and not self._active.has(Kind.SOLVER_HANGS)

    def _wake(self):
        self._woken = True

    def _receive(self):
        for message in self._link.take():
            self._judge.controller_hears(message)
            self._inbox.receive(message)

    def _catch_up(self):
        self._inbox.reconnected()
        self._judge.controller_connects()
        self._receive()
        self._found, self._inbox.retained = self._inbox.retained, Retained()
        self._link.prefixes = (_COUNTERS, *_AGENTS)
        self._read_at = self._clock.elapsed
        self._wake()

    def _turn(self, sampling):
        clock, engine, meter, save = self._clock, self._engine, self._inbox.meter, False
        if sampling:
            rates = meter.sample(clock.now())
            save = engine.sample(rates, clock.wall() - PERIOD, meter.measured)
        if self._ready:
            if sampling:
                self._rebuild(engine.retire)
                for message in self._inbox.forget_gone():
                    self._link.publish(message)
            self._decide()
        if save:
            engine.save_learned(self._inbox.meter.snapshot())
        self._report()

    def _decide(self):
        engine, found, self._found = self._engine, self._found, None
        if found:
            self._rebuild(partial(engine.inherit, found))
        observed, now, answer = self._inbox.observed(), self._clock.now(), None
        if found:
            engine.adopt(found, observed, now)
        if self._solved:
            fails = self._active.has(Kind.SOLVER_FAILS)
            answer = Answer(self._round, None if fails else greedy(self._round.problem))
            self._round = None
        decided = engine.decide(observed, answer, not self._round, now)
        self._round = decided.round or self._round

        for message in decided.messages:
            self._judge.controller_sends(message, self.config)
            self._link.publish(message)
        if decided.messages:
            status = ControllerStatus(online=True, epoch=engine.loop.epoch)
            self._link.publish(Outgoing(TOPICS.controller, status.encode()))
            self._sent = True

    def _report(self):
        self._telemetry.view, reasons = self._engine.report(self._clock.now())
        for reason in reasons:
            self._judge.controller_says(reason)

    def _rebuild(self, change):
        change(self._clock.now(), self._clock.wall())
        self._inbox.follow(self._engine.loop.config)
