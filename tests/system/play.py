"""Plays one story: safety at every step, and then liveness."""

import io
import logging
import pickle
from contextlib import contextmanager, nullcontext
from functools import lru_cache
from unittest.mock import patch

from controller.base.names import ORIGIN
from controller.daemon.monitoring.telemetry import Telemetry
from tests.system import liveness
from tests.system.fleets import WARMUP, Fleet
from tests.system.safety import Breach
from tests.system.story import PERIOD, RELOADS, TICK, Active, Kind
from tests.system.world import World

RECOVERY = 600
"""Seconds after the last fault by which the fleet must have settled."""
REPLACEMENT = WARMUP + PERIOD
"""Seconds in which a site that reports the loss of all its replicas must have been replaced."""
_CALM = 30
"""Seconds without a complaint that count as settled."""
_WARM_UP, _FRESH_START = 400, 200


def play(fleet, *faults):
    """Raises `Breach`. Otherwise returns the world, and the seconds that it took to recover."""
    with _cheaply():
        world = pickle.loads(_settled(fleet)) if fleet.settled else World(fleet)
        start = world.now + TICK
        try:
            return world, _play(world, faults, start)
        except Exception as error:
            error.add_note(f"at {world.now - start} s, in this story:\n{tell(fleet, faults)}")
            error.log = [
                f"{at - start:4} s  {text}" for at, text in world.safety.log if at >= start
            ]
            raise


def tell(fleet, faults):
    lines = [f"        {fleet}", *map(str, sorted(faults, key=lambda fault: fault.at))]
    return "\n".join([*lines, f"play({', '.join(map(repr, (fleet, *faults)))})"])


def forget_fleets():
    """Settled fleets and fresh starts are kept between stories. Call this if the code changes."""
    _settled.cache_clear()
    _fresh_replicas.cache_clear()


def _play(world, faults, start):
    last = max((fault.over_at for fault in faults), default=0)
    lasting = Active.of(fault for fault in faults if fault.lasting is None)
    fresh = _fresh_replicas(Fleet(world.fleet.layout, settled=False), lasting)
    frozen, calm = None, 0
    while calm < _CALM:
        time = world.now + TICK - start
        active = Active.of(fault for fault in faults if fault.covers(time))
        if active.has(Kind.PAUSED) and not world.config.paused:
            frozen = {p.name: p.weights for p in world.proxies} if _at_rest(world) else None
        world.tick(active)
        if _replacement_is_due(world, faults, time):
            for complaint in liveness.misserved(world):
                raise Breach(f"{REPLACEMENT} s after a balancer died, {complaint}")
        if time >= last:
            reloaded = any(f[0] in RELOADS and f[0] != Kind.PAUSED for f in world.safety.seen)
            complaint = next(liveness.complaints(world, fresh, None if reloaded else frozen), None)
            calm = 0 if complaint else calm + TICK
            if complaint and time >= last + RECOVERY:
                raise Breach(f"{RECOVERY} s after the last fault, {complaint}")
    return time + TICK - calm - last


def _replacement_is_due(world, faults, time):
    """Only where that is the one fault so far, and the site's agent has told of it."""
    first, *others = [fault for fault in faults if fault.at <= time] or [None]
    if others or not (first and first.kind == Kind.BALANCER_DIES and world.fleet.settled):
        return False
    return world.sites[first.targets[0]].unlisted and time >= first.at + REPLACEMENT


def _at_rest(world):
    """Whether the proxies' weights are those of the controller's splits, and no change is due."""
    return world.fleet.settled and not world.safety.seen


@lru_cache(maxsize=4096)
def _fresh_replicas(fleet, lasting):
    """None where a fresh start is no measure: it cannot know what a silent node needs, and may
    find no way to start the replicas that a running fleet already has.
    """
    if lasting.only(Kind.PAUSED, Kind.ACCESS_AGENT_DIES):
        return None
    world, counts = World(fleet), []
    while world.now < _FRESH_START or len(set(counts[-12:])) > 1:
        world.tick(lasting)
        counts.append(liveness.replicas(world))
        if world.now > RECOVERY:
            break
    shedding = any(site == ORIGIN for site, _ in world.loads())
    return None if shedding and lasting.only(Kind.NEVER_READY, Kind.BALANCER_DIES) else counts[-1]


@lru_cache
def _settled(fleet):
    world = World(fleet)
    while world.now < _WARM_UP:
        world.tick(Active())
    world.broker.save()
    world.safety.settled = sum(len(site.replicas) for site in world.managed)
    world.safety.log.clear()
    file = io.BytesIO()
    _Pickler(file).dump(world)
    return file.getvalue()


class _Pickler(pickle.Pickler):
    def reducer_override(self, value):
        """The metrics hold locks, and no decision reads them."""
        if isinstance(value, Telemetry):
            return Telemetry, (value.clock,), {"view": value.view}
        return NotImplemented


@contextmanager
def _cheaply():
    """With no log, and with kernels that the daemon would not wait to compile for so few sites."""
    logging.disable()
    try:
        with patch("controller.base.compiled.without_compiling", nullcontext):
            yield
    finally:
        logging.disable(logging.NOTSET)
