"""Moves the fleet towards a goal, one safe step at a time.

A new split points only at replicas that are ready. No replica is removed while a split that may be
in force counts on it, and no addition takes a site over its limit. A command that breaks one of
these rules is withheld, and the last good one stays.

There are no phases to be caught between. Each step looks at the goal and at what the agents have
confirmed, and does what is safe now, so a new goal or a lost site in mid-change is no special case.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.base.snapshot import Snapshot, nest, part, saved
from controller.control.rollout.invariants import order_faults
from controller.control.rollout.observed import NEVER, Observed
from controller.control.rollout.readiness import Readiness, SiteState
from controller.control.rollout.slots import fill
from controller.control.rollout.splits_in_force import SplitsInForce
from controller.control.routing.verify import split_faults


@dataclass(frozen=True)
class Timing:
    confirm: bool
    warmup: float
    ready_timeout: float
    confirm_timeout: float


class Router(Protocol):
    """The rollout's view of demand. A new object means that demand has changed."""

    @property
    def load(self) -> Floats:
        """[node, content], in replicas' worth of demand."""

    @property
    def reporting(self) -> Bools:
        """[node]: has ever sent counters."""

    def split(self, serving: Ints, current: Floats, contents: Bools) -> Floats:
        """`current`, with the given contents revised to use only the `serving` replicas."""

    def strained(self, serving: Ints, share: Floats) -> Bools:
        """[site, content]: more replicas here would relieve a node that is short of them."""


@dataclass(frozen=True)
class Commands:
    """What to publish: the splits first, then the replica counts."""

    epoch: int
    nodes: Ints
    """Indices of the nodes that get a split."""
    share: Floats
    share_before: Floats
    sites: Ints
    """Indices of the sites that get replica counts."""
    replicas: Ints
    replicas_before: Ints


class Breach(NamedTuple):
    """A command that failed its check."""

    kind: Literal["split", "replicas"]
    place: int
    """The index of the content or of the site."""
    fault: str


class Rollout:
    def __init__(self, names: Names, reach: Bools, max_replicas: Ints, timing: Timing) -> None:
        _, sites, contents = names.shape
        self._max_replicas, self._confirm = max_replicas, timing.confirm
        self._reach = reach
        self.epoch = 0
        self.ordered: Ints = np.zeros((sites, contents), dtype=np.int64)
        """[site, content]: the counts last sent."""
        self.sent: Ints = np.full(sites, NEVER)
        """[site]: their epoch."""
        self._readiness = Readiness(sites, contents, timing.warmup, timing.ready_timeout)
        self._splits = SplitsInForce(names, timing.confirm_timeout)
        self._restate = True
        self._routed_for: tuple[Router, Ints] | None = None
        self._serving = np.zeros_like(self.ordered)
        self._breaches: list[Breach] = []
        self._withheld = np.zeros(contents, dtype=bool)
        """[content]: its latest split failed the check."""

    @property
    def sites(self) -> SiteState:
        return SiteState(self._readiness.ready, self._readiness.online, self._readiness.stalled)

    @property
    def share(self) -> Floats:
        """[node, site, content]: the splits last sent."""
        return self._splits.share

    @property
    def split_epochs(self) -> Ints:
        return self._splits.sent

    @property
    def wake_at(self) -> float | None:
        return self._readiness.next_warm

    def waits(self, now: float) -> tuple[float, float]:
        """Seconds of the longest wait for a replica to be ready, and for a shift."""
        ready, shift = (
            now - float(np.nanmin(part.waiting_since, initial=now))
            for part in (self._readiness, self._splits)
        )
        return ready, shift

    def take_breaches(self) -> list[Breach]:
        taken, self._breaches = self._breaches, []
        return taken

    def restate(self, above: int) -> None:
        """Have the next step send everything again, at an epoch `above` this one."""
        self.epoch = max(self.epoch, above)
        self._restate = True

    def observe(self, observed: Observed, now: float) -> None:
        if self._confirm:
            self._readiness.update_from_status(observed, self.ordered, now)
        else:
            self._readiness.trust_warmup(self.ordered, now)
        # An agent that is ahead of us obeyed a run whose state is lost, and ignores lower epochs.
        if (observed.site_epoch > self.sent).any() or (
            observed.node_epoch > self._splits.sent
        ).any():
            self.epoch = int(max(self.epoch, observed.site_epoch.max(), observed.node_epoch.max()))
            self._restate = True

    def step(
        self, goal: Ints, observed: Observed, router: Router, now: float, *, paused: bool = False
    ) -> Commands | None:
        """The next commands, or None when only news or time can bring the goal closer."""
        self.observe(observed, now)
        share_before, before = self._splits.share, self.ordered
        epoch = self.epoch + 1

        serving = self._serving
        share = self._hold_split(router) if paused else self._shift(goal, router)
        if share is not share_before:
            share = self._checked_split(share)
            self._serving = np.where(self._withheld, serving, self._serving)
        nodes = np.full(len(share), self._restate)
        if share is not share_before:
            nodes |= (share != share_before).any(axis=(1, 2))
        if self._withheld.any():
            # A node that never had a split has no good one to keep, and so keeps its own config.
            nodes &= self._splits.sent != NEVER
            share = np.where(nodes[:, None, None], share, share_before)
        if nodes.any():
            self._splits.note_splits(nodes, share, epoch)
        self._splits.note_serving(self._serving, epoch)
        self._splits.release(self._applied(observed, router), router.load, now)

        if not paused:
            self.ordered = self._checked_order(self._order(goal, observed), observed)
            self._readiness.note_order(before, self.ordered, observed, epoch, now)
        sites = (self.ordered != before).any(axis=1) | self._restate
        self.sent[sites] = epoch

        self._restate = False
        if not (nodes.any() or sites.any()):
            return None
        self.epoch = epoch
        return Commands(
            epoch=epoch,
            nodes=np.flatnonzero(nodes),
            share=share,
            share_before=share_before,
            sites=np.flatnonzero(sites),
            replicas=self.ordered,
            replicas_before=before,
        )

    def _checked_split(self, share: Floats) -> Floats:
        """`share`, with the last good split for each content whose new one has a fault."""
        self._withheld = np.zeros_like(self._withheld)
        for fault, where in split_faults(share, self._reach, self._readiness.ready):
            contents = where.any(axis=0) & ~self._withheld
            self._breaches += [Breach("split", int(c), fault) for c in np.flatnonzero(contents)]
            self._withheld |= contents
        return np.where(self._withheld, self.share, share) if self._withheld.any() else share

    def _checked_order(self, order: Ints, observed: Observed) -> Ints:
        """`order`, with the last good one for each site whose new one has a fault."""
        before, present = self.ordered, np.minimum(self.ordered, order)
        if self._confirm:
            present = np.maximum(before, observed.ready * observed.online[:, None])
        addressed = self._splits.addressed(order < before)
        for fault, sites in order_faults(
            before, order, addressed=addressed, present=present, max_replicas=self._max_replicas
        ):
            self._breaches += [Breach("replicas", int(j), fault) for j in np.flatnonzero(sites)]
            order = np.where(sites[:, None], before, order)
        return order

    def _shift(self, goal: Ints, router: Router) -> Floats:
        """Route over the replicas that stay, and over those that cannot be spared yet."""
        current = self._splits.share
        serving, spare = np.minimum(self._readiness.ready, goal), self._worth_keeping(goal)
        # Every status from a site brings a step, so only the contents that it touches are routed.
        inputs, last = np.stack([serving, spare]), self._routed_for
        stale = np.ones(goal.shape[1], dtype=bool)
        if last and last[0] is router:
            stale = (last[1] != inputs).any(axis=(0, 1))
        if not stale.any():
            return current
        self._routed_for = router, inputs

        share = router.split(serving, current, stale)
        spare = spare * stale
        if spare.any():
            spare *= router.strained(serving, share)
        if (short := np.asarray(spare.any(axis=0))).any():
            share = np.where(short, router.split(serving + spare, current, short), share)
        self._serving = np.where(stale, serving + spare, self._serving)
        return share

    def _worth_keeping(self, goal: Ints) -> Ints:
        """Ready replicas beyond the goal whose replacements are still to come."""
        ready = self._readiness.ready
        expected = (self._readiness.online[:, None] & ~self._readiness.stalled) * goal
        surplus = (ready - goal).clip(min=0) * (expected > ready).any(axis=0)
        # Two full sites that trade contents would wait on each other for ever. So where a site
        # needs the slots, a content that has nothing warming must leave first.
        warming = (np.minimum(expected, self.ordered) > ready).any(axis=0)
        patient = surplus * warming
        room = self._max_replicas - (goal + patient).sum(axis=1)
        needs_slots = (goal > self.ordered).any(axis=1, keepdims=True)
        spare: Ints = np.where(needs_slots, patient + fill(surplus - patient, room), surplus)
        return spare

    def _hold_split(self, router: Router) -> Floats:
        """Change only the splits that point at a replica which is gone."""
        self._routed_for = None
        self._serving, current = self._readiness.ready, self._splits.share
        broken = np.einsum("ijc,jc->ic", current, self._serving == 0) > 0
        if not broken.any():
            return current
        revised = router.split(self._serving, current, broken.any(axis=0))
        return np.where(broken[:, None], revised, current)

    def _applied(self, observed: Observed, router: Router) -> Ints:
        if not self._confirm:
            return self._splits.sent
        # A node that has sent neither counters nor a status has no agent to wait for.
        absent = ~router.reporting & (observed.node_epoch == NEVER)
        return np.where(absent, self._splits.sent, observed.node_epoch)

    def _order(self, goal: Ints, observed: Observed) -> Ints:
        kept = np.minimum(self.ordered, np.maximum(goal, self._splits.in_use))
        if self._confirm:
            # A slot is free once the site says so, not once we have asked for it.
            occupied = np.maximum(self.ordered, observed.ready * observed.online[:, None])
        else:
            occupied = kept
        # Taking back a replica that is still there needs no new slot.
        kept = np.maximum(kept, np.minimum(goal, occupied))
        room = self._max_replicas - occupied.sum(axis=1)
        return kept + fill((goal - kept).clip(min=0), room)

    def adopt_site(self, site: int, replicas: Ints, epoch: int) -> None:
        """Take over counts that were ordered by an earlier run, and presume them ready."""
        self.ordered = self.ordered.copy()
        self.ordered[site], self.sent[site] = replicas, epoch
        self._readiness.adopt(site, replicas)
        self.epoch = max(self.epoch, epoch)
        self._splits.note_serving(self._readiness.ready, self.epoch)

    def adopt_node(self, node: int, share: Floats, epoch: int) -> None:
        may_use = self._reach[node, :, None] & (self.ordered > 0)
        self._splits.adopt(node, share, epoch, may_use)
        self.epoch, self._routed_for = max(self.epoch, epoch), None

    def snapshot(self) -> Snapshot:
        return {
            "epoch": saved(self.epoch),
            "ordered": saved(self.ordered, "site", "content"),
            "sent": saved(self.sent, "site"),
            **nest("readiness", self._readiness.snapshot()),
            **nest("shifts", self._splits.snapshot()),
        }

    def restore(self, snapshot: Snapshot, now: float) -> None:
        self.epoch = int(snapshot["epoch"].values)
        self.ordered, self.sent = snapshot["ordered"].values, snapshot["sent"].values
        self._readiness.restore(part("readiness", snapshot), now)
        self._splits.restore(part("shifts", snapshot))
