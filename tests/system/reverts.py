"""Five fixes, each with the edit that takes it out again. They test the search itself."""

import inspect
import textwrap
from contextlib import contextmanager
from typing import NamedTuple

from controller.control.demand.reporter import Reporter
from controller.control.retirement import with_retiring
from controller.control.rollout import Rollout
from controller.control.rollout.health.delivery import Delivery
from controller.control.rollout.health.presence import Presence
from tests.system.play import forget_fleets


class Revert(NamedTuple):
    function: object
    fixed: str
    broken: str


REVERTS = {
    "any total is believed": Revert(
        Reporter._credible, "grown & np.isnan(self.doubted_since)", "grown"
    ),
    "a last will is believed at once": Revert(
        Presence.update, "self.doubted & (self.offline | ((now >= second) & ~together))", "absent"
    ),
    "a site that does not deliver is asked again at once": Revert(
        Delivery.update, "self._back_off.due(now) & ~trying", "self.stalled & trying"
    ),
    "a dropped name is forgotten at once": Revert(
        with_retiring, "names = left.names", "return config"
    ),
    "a draining replica holds no slot": Revert(
        Rollout._slots_taken, "observed.draining * current", "0 * observed.draining"
    ),
}


@contextmanager
def reverted(name):
    function, fixed, broken = REVERTS[name]
    source, scope = textwrap.dedent(inspect.getsource(function)), {}
    assert source.count(fixed) == 1, f"{function.__qualname__} has changed; update REVERTS"
    exec(source.replace(fixed, broken), function.__globals__, scope)
    original, function.__code__ = function.__code__, scope[function.__name__].__code__
    forget_fleets()
    try:
        yield
    finally:
        function.__code__ = original
        forget_fleets()
