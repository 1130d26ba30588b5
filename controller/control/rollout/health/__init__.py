"""The one account of each site's health.

The proxies know whether a site serves. Its agent knows how many replicas it has. The broker knows
only who is connected. Each is believed about that alone.
"""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.snapshot import Snapshot, nest, part, saved
from controller.control.rollout.health.back_off import BackOff
from controller.control.rollout.health.delivery import Delivery
from controller.control.rollout.health.presence import Presence
from controller.control.rollout.observed import Observed, ProxyChecks
from controller.control.rollout.timing import Timing

_LONGEST_HOLD = 32
"""In graces."""
_UNLIMITED = np.iinfo(np.int64).max


class SiteState(NamedTuple):
    """Arrays are [site, content] unless they say otherwise. None of them changes later."""

    ready: Ints
    """Replicas that can serve."""
    limit: Ints
    """The most replicas that a plan may count on."""
    failing: Bools
    """Emptied, or there are replicas but the site is offline or no proxy reaches them."""
    emptied: Bools
    """By its agent's account, every ready replica is lost, as when its balancer dies."""
    doubted: Bools
    """Failing, or lately so, or of unknown health: used only for what fits nowhere else."""
    stalled: Bools
    """Replicas did not become ready in time, or keep crashing."""
    agent_online: Bools
    """[site]: false from its last will, or once it has been unheard for the grace."""
    long_gone: Bools
    """[site]: its agent has been gone for `forget_after`, even if the broker may be to blame."""
    away: Bools
    """[site]: takes no orders, because its agent has been gone for the grace."""
    offline: Bools
    """[site]: taken for dead, because its agent is away and nothing says otherwise."""
    confirmed: Bools
    """[site]: its agent or a proxy says that it is there."""
    cut_off: Bools
    """[node, site]: this node's proxy cannot use the site, although others can."""
    checks: ProxyChecks | None
    troubled: bool = True
    """False promises that no site is absent, failing, doubted, stalled or cut off."""

    @property
    def impaired(self) -> Bools:
        """Where an order for more replicas would not help."""
        impaired: Bools = self.limit < _UNLIMITED
        return impaired


class Health:
    def __init__(self, reach: Bools, contents: int, managed: Bools, timing: Timing) -> None:
        """`managed` [site]: it has an agent that we wait for."""
        self._reach, self._managed, self._grace = reach, managed, timing.grace
        cells = len(managed), contents
        self._presence = Presence(managed, timing.grace, timing.forget_after)
        self._delivery = Delivery(cells, timing)
        longest = _LONGEST_HOLD * timing.grace
        self._hold_down = BackOff(cells, ("site", "content"), timing.grace, longest)
        self._cut_off = BackOff(reach.shape, ("node", "site"), timing.grace, longest)
        self._reported = np.zeros(cells, dtype=np.int64)
        self._ready_since = np.full(cells, np.nan)
        self._failing = np.zeros(cells, dtype=bool)
        self._blocked = np.zeros_like(reach)
        self._backing_off = False
        self._blocked_by: tuple[ProxyChecks | None, Bools] = None, self._failing
        self.state = self._state(self._failing, np.ones_like(managed), np.zeros_like(managed), None)

    @property
    def wake_at(self) -> float | None:
        return self._presence.wake_at

    @property
    def waiting_since(self) -> Floats:
        return self._delivery.waiting_since

    def reconnected(self) -> None:
        self._presence.reconnected()
        self._delivery.reconnected()

    def update(
        self,
        observed: Observed,
        reported: Ints,
        ordered: Ints,
        goal: Ints,
        now: float,
        replayed: Bools | bool = False,
    ) -> None:
        """`reported` [site, content]: the replicas that are ready by their site's own account."""
        checks, has_replicas, presence = observed.checks, reported > 0, self._presence
        up = checks.any_up if checks else np.zeros_like(has_replicas)
        unreached = checks.any_down & ~up if checks else np.zeros_like(up)
        vouched = np.asarray(up.any(axis=1))
        presence.update(observed.connected, vouched, now, replayed)
        asked = self._managed & ~presence.overdue
        self._delivery.update(self._reported, reported, ordered, goal, asked, now)
        self._reported = reported

        # A site with no replicas fails its checks, and goes on failing them for a moment after
        # the first is ready. Neither is a fault.
        self._ready_since = np.where(has_replicas, np.fmin(self._ready_since, now), np.nan)
        confirmed = (self._managed & observed.connected) | vouched
        troubled = presence.troubled or self._delivery.troubled or self._backing_off
        emptied = self._delivery.emptied
        suspect = emptied | (checks.any_down & has_replicas) if checks else emptied
        if not (troubled or self.state.troubled or suspect.any()):
            self.state = self.state._replace(ready=reported, confirmed=confirmed, checks=checks)
            return

        judged = now - self._ready_since >= self._grace
        failing = emptied | (unreached & judged) | (presence.offline[:, None] & has_replicas)
        self._hold_down.start(failing & ~self._failing, now)
        self._hold_down.renew(failing | self._failing, now)
        self._hold_down.end(self._hold_down.due(now) & ~failing, now)
        self._failing = failing

        blocked = self._blocked_links(checks, judged & ~unreached)
        self._cut_off.start(blocked & ~self._blocked, now)
        self._cut_off.renew(blocked | self._blocked, now)
        self._cut_off.end(self._cut_off.due(now) & ~blocked, now)
        self._blocked = blocked

        agent_online = ~self._managed | (observed.online & ~presence.overdue)
        self._backing_off = bool(self._hold_down.active.any() or self._cut_off.active.any())
        troubled = presence.troubled or self._delivery.troubled or self._backing_off
        self.state = self._state(unreached, agent_online, confirmed, checks)._replace(
            troubled=troubled
        )

    def _blocked_links(self, checks: ProxyChecks | None, serving: Bools) -> Bools:
        """[node, site]: the node's proxy fails a check that others pass."""
        last, self._blocked_by = self._blocked_by, (checks, serving)
        if checks is None:
            return np.zeros_like(self._reach)
        if last[0] is checks and np.array_equal(last[1], serving):
            return self._blocked
        fails = (checks.down & serving[checks.links.site]).any(axis=1)
        blocked: Bools = checks.links.dense(np.asarray(fails)) & self._reach
        return blocked

    def _state(
        self, unreached: Bools, agent_online: Bools, confirmed: Bools, checks: ProxyChecks | None
    ) -> SiteState:
        presence, delivery = self._presence, self._delivery
        doubted = self._hold_down.active | presence.doubted[:, None]
        limit = np.where(presence.away[:, None], self._reported, _UNLIMITED)
        limit = np.where(delivery.stalled, delivery.delivered, limit) * ~doubted
        return SiteState(
            ready=self._reported * ~(unreached | presence.offline[:, None]),
            limit=limit,
            failing=self._failing,
            emptied=delivery.emptied,
            doubted=doubted,
            stalled=delivery.stalled,
            agent_online=agent_online,
            long_gone=presence.long_gone,
            away=presence.away,
            offline=presence.offline,
            confirmed=confirmed,
            cut_off=self._cut_off.active,
            checks=checks,
        )

    def presume(self, reported: Ints) -> None:
        """Replicas that were there before we were: the proxies have had their time to see them."""
        self._reported = reported
        self._ready_since = np.where(reported > 0, -np.inf, np.nan)
        self._presence.presume(np.asarray(reported.any(axis=1)))
        last = self.state
        self.state = self._state(self._failing, last.agent_online, last.confirmed, last.checks)

    def snapshot(self) -> Snapshot:
        return {
            **self._presence.snapshot(),
            **self._delivery.snapshot(),
            **nest("hold_down", self._hold_down.snapshot()),
            **nest("cut_off", self._cut_off.snapshot()),
            "failing": saved(self._failing, "site", "content"),
        }

    def restore(self, snapshot: Snapshot, reported: Ints, now: float) -> None:
        self._presence.restore(snapshot, now)
        self._delivery.restore(snapshot, reported, now)
        self._hold_down.restore(part("hold_down", snapshot), now)
        self._cut_off.restore(part("cut_off", snapshot), now)
        self._failing, self._blocked = snapshot["failing"].values, self._cut_off.active
        self.presume(reported)
