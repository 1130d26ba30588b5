"""Moves the fleet towards a goal, one safe step at a time.

A new split points only at replicas that are ready. No replica is removed while a split that may be
in force counts on it, and no addition takes a site over its limit. A command that breaks one of
these rules is withheld, and the last good one stays.

There are no phases to be caught between. Each step looks at the goal and at what the agents have
confirmed, and does what is safe now, so a new goal or a lost site in mid-change is no special case.
"""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.links import Links
from controller.base.snapshot import Snapshot, nest, part, saved
from controller.config import Network
from controller.control.rollout.health import Health, SiteState
from controller.control.rollout.invariants import order_faults
from controller.control.rollout.observed import NEVER, Observed
from controller.control.rollout.readiness import Readiness
from controller.control.rollout.shift import Router, Shift, Target
from controller.control.rollout.slots import fill
from controller.control.rollout.splits_in_force import SplitsInForce
from controller.control.rollout.timing import Timing
from controller.control.rollout.unanswered import Unanswered
from controller.control.routing.failover import Failover
from controller.control.routing.verify import split_faults


@dataclass(frozen=True)
class Commands:
    """What to publish: the splits first, then the replica counts."""

    epoch: int
    links: Links
    nodes: Ints
    """Indices of the nodes that get a split."""
    share: Floats
    """[link, content]"""
    share_before: Floats
    failover: Failover | None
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
    """A fixed site is ordered like any other, but obeys at once and is sent nothing."""

    def __init__(self, network: Network, timing: Timing, *, failover: bool = True) -> None:
        nodes, sites, contents = network.names.shape
        self._network, self._confirm = network, timing.confirm
        self._links = network.links
        self._has_agent = ~network.is_fixed & timing.confirm
        self.epoch = 0
        self.ordered: Ints = network.fixed
        """[site, content]: the counts last sent."""
        self.sent: Ints = np.full(sites, NEVER)
        """[site]: their epoch."""
        self._readiness = Readiness(sites, contents, timing.warmup)
        self._health = Health(np.isfinite(network.distance), contents, self._has_agent, timing)
        self._health.presume(network.fixed)
        self._shift = Shift(network, timing.ramp)
        self._splits = SplitsInForce(self._links, contents, timing.confirm_timeout)
        patience = max(timing.confirm_timeout, timing.grace)
        self._late_sites, self._late_nodes = (
            Unanswered(sites, patience),
            Unanswered(nodes, patience),
        )
        self._failover = Failover.empty(self._links, contents) if failover else None
        self._shift.forget(self.share)
        self._restate = True
        self._serving = np.zeros_like(self.ordered)
        self._goal = self.ordered
        self._breaches: list[Breach] = []
        self._withheld = np.zeros(contents, dtype=bool)
        """[content]: its latest split failed the check."""

    @property
    def sites(self) -> SiteState:
        return self._health.state

    @property
    def wanted(self) -> Floats:
        """[link, content]: the splits that a ramp is heading for, or that a pause froze."""
        return self._shift.wanted

    @property
    def share(self) -> Floats:
        """[link, content]: the splits last sent."""
        return self._splits.share

    @property
    def applied(self) -> Floats:
        """[link, content]: the splits last confirmed. As sent, if a node never confirms."""
        return self._splits.applied

    @property
    def split_epochs(self) -> Ints:
        return self._splits.sent

    @property
    def confirmed_epochs(self) -> Ints:
        return self._splits.confirmed

    @property
    def wake_at(self) -> float | None:
        return min(filter(None, (self._readiness.next_warm, self._health.wake_at)), default=None)

    def unconfirmed_for(self, now: float) -> Floats:
        """[node]: the age of the oldest split that it has not confirmed; 0 if there is none."""
        return self._splits.unconfirmed_for(now)

    def waits(self, now: float) -> tuple[float, float]:
        """Seconds of the longest wait for a replica to be ready, and for a shift."""
        ready, shift = (
            now - float(np.nanmin(part.waiting_since, initial=now))
            for part in (self._health, self._splits)
        )
        return ready, shift

    def take_breaches(self) -> list[Breach]:
        taken, self._breaches = self._breaches, []
        return taken

    def reconnected(self, epoch: int, now: float) -> None:
        """Have the next step send everything again, above `epoch`."""
        self.epoch, self._restate = max(self.epoch, epoch), True
        self._readiness.reconnected(self.epoch)
        self._health.reconnected()
        self._splits.reconnected(now)

    def observe(self, observed: Observed, now: float) -> None:
        if self._confirm:
            self._readiness.update_from_status(observed, self.ordered, now)
        else:
            self._readiness.trust_warmup(self.ordered, now)
        answering, replayed = self._answering(observed, now), self._readiness.replayed
        self._health.update(answering, self._reported(), self.ordered, self._goal, now, replayed)
        live = np.maximum(observed.node_epoch, observed.live_epoch)
        # A proxy that has missed its first split does not show in `live`.
        oldest = np.where(observed.node_epoch == NEVER, NEVER, live)
        self._late_nodes.update(
            observed.node_online & (oldest < self._splits.sent) & self._confirm, now
        )
        self._splits.note_confirmed(live)
        self._splits.note_applied(live if self._confirm else self._splits.sent, now)
        # An agent that is ahead of us obeyed a run whose state is lost, and ignores lower epochs.
        if (observed.site_epoch > self.sent).any() or (live > self._splits.sent).any():
            self.epoch = int(max(self.epoch, observed.site_epoch.max(), live.max()))
            self._restate = True

    def _answering(self, observed: Observed, now: float) -> Observed:
        """A status outlives its agent if the last will is lost, as in a crash of the broker.

        So an agent that takes no order counts as gone, whatever its status says.
        """
        epoch = observed.site_epoch
        behind = self._has_agent & observed.connected & (epoch != NEVER) & (epoch < self.sent)
        deaf = self._late_sites.update(behind, now)
        return replace(observed, online=observed.online & ~deaf) if deaf.any() else observed

    def step(
        self, target: Target | None, observed: Observed, router: Router, now: float
    ) -> Commands | None:
        """The next commands, or None when only news or time can bring the goal closer.

        It acts on what was last observed. With no `target`, the rollout is paused.
        """
        share_before, before = self.share, self.ordered
        epoch = self.epoch + 1

        share, nodes = self._next_splits(target, router, now)
        if nodes.any():
            self._splits.note_splits(nodes, share, epoch, now)
        self._splits.note_serving(self._serving, epoch)
        self._splits.release(self._confirmed(observed, router), router.load, now)

        self._goal = before if target is None else target.replicas
        if target is not None and (target.replicas != before).any():
            order = self._order(target.replicas, observed, router)
            self.ordered = self._checked_order(order, observed, router)
            self._readiness.note_order(before, self.ordered, observed, epoch, now)
        sites = (self.ordered != before).any(axis=1) | self._restate
        sites |= self._late_sites.to_repeat(now)
        self.sent[sites] = epoch

        self._restate = False
        if not (nodes.any() or sites.any()):
            return None
        self.epoch = epoch
        return Commands(
            epoch=epoch,
            links=self._links,
            nodes=np.flatnonzero(nodes),
            share=self.share,
            share_before=share_before,
            failover=self._failover,
            sites=np.flatnonzero(sites & ~self._network.is_fixed),
            replicas=self.ordered,
            replicas_before=before,
        )

    def _reported(self) -> Ints:
        fixed = np.minimum(self.ordered, self._network.fixed)
        return np.where(self._network.is_fixed[:, None], fixed, self._readiness.ready)

    def _next_splits(
        self, target: Target | None, router: Router, now: float
    ) -> tuple[Floats, Bools]:
        """The checked splits, and the [node] to send them to."""
        sent, served, sites = self.share, self._serving, self.sites
        if target is None:
            unset = self.split_epochs == NEVER
            share, serving = self._shift.paused(sites, router, sent, served, unset)
        else:
            share, serving = self._shift.towards(
                target, sites, self.ordered, router, sent, served, now
            )
        nodes = self._late_nodes.to_repeat(now) | self._restate
        revised = np.zeros_like(self._withheld)
        if share is not sent:
            share = self._checked_split(share)
            changed = share != sent
            nodes |= self._links.by_node(np.asarray(changed.any(axis=1)))
            revised |= changed.any(axis=0)
            if not revised.any():
                # One object for one split, so that comparing them costs nothing.
                self._shift.wanted = sent if self._shift.wanted is share else self._shift.wanted
                share = sent
        self._serving = serving = np.where(self._withheld, served, serving)

        if self._failover:
            revised |= (serving != served).any(axis=0)
            revised |= target is not None and target.replicas is not self._goal
            if revised.any():
                limits = serving, router.replica_bits, self._network.bandwidth
                self._failover, affected = self._failover.revised(
                    share, router.load, *limits, revised
                )
                nodes |= affected
            self._failover, affected = self._failover.doubting(self._last_resort(target))
            nodes |= affected
        if self._withheld.any():
            # A node that never had a split has no good one to keep, and so keeps its own config.
            nodes &= self._splits.sent != NEVER
            share = np.where(nodes[self._links.node, None], share, sent)
        return share, nodes

    def _last_resort(self, target: Target | None) -> Bools:
        """[site, content]: doubted, but a proxy that is left alone may find it better than nothing.

        A site that is taken for dead is among them only if a proxy would see for itself.
        """
        sites, kept = self.sites, self.ordered if target is None else target.replicas
        may_serve = (sites.ready > 0) | (sites.checks.any_down if sites.checks else False)
        last_resort: Bools = sites.doubted & may_serve & (np.minimum(kept, self._reported()) > 0)
        return last_resort

    def _checked_split(self, share: Floats) -> Floats:
        """`share`, with the last good split for each content whose new one has a fault."""
        self._withheld = np.zeros_like(self._withheld)
        sites = self.sites
        down = sites.checks.down if sites.checks else None
        for fault, where in split_faults(self._links, share, sites.ready, down):
            contents = where & ~self._withheld
            self._breaches += [Breach("split", int(c), fault) for c in np.flatnonzero(contents)]
            self._withheld |= contents
        if not self._withheld.any():
            return share
        self._shift.wanted = np.where(self._withheld, self.share, self._shift.wanted)
        return np.where(self._withheld, self.share, share)

    def _confirmed(self, observed: Observed, router: Router) -> Ints:
        if not self._confirm:
            return self._splits.sent
        # A node that has sent neither counters nor a status has no agent to wait for.
        heard = router.reporting | observed.node_online | observed.node_gone
        absent = ~heard & (observed.node_epoch == NEVER)
        return np.where(absent, self._splits.sent, observed.node_epoch)

    def _order(self, goal: Ints, observed: Observed, router: Router) -> Ints:
        # Sticky clients and cached DNS answers go on reaching a site that no split names.
        in_use = np.maximum(self._splits.in_use, np.ceil(router.measured_load).astype(np.int64))
        kept = np.minimum(self.ordered, np.maximum(goal, in_use))
        present, draining = self._slots_taken(observed, kept)
        # Taking back a replica that is still there needs no new slot.
        kept = np.maximum(kept, np.minimum(goal, present))
        room = self._network.max_replicas - (present + draining).sum(axis=1)
        return kept + fill((goal - kept).clip(min=0), room)

    def _slots_taken(self, observed: Observed, kept: Ints) -> tuple[Ints, Ints]:
        """By replicas that are ordered or ready, and by those that drain."""
        # A slot is free once the site says so, not once we have asked for it.
        current = (self._has_agent & observed.connected)[:, None]
        present = np.maximum(self.ordered, observed.ready * current)
        return np.where(self._has_agent[:, None], present, kept), observed.draining * current

    def _checked_order(self, order: Ints, observed: Observed, router: Router) -> Ints:
        """`order`, with the last good one for each site whose new one has a fault."""
        before = self.ordered
        present, draining = self._slots_taken(observed, np.minimum(before, order))
        for fault, sites in order_faults(
            before,
            order,
            addressed=self._splits.addressed(order < before) | (router.measured_load > 0),
            present=present,
            max_replicas=self._network.max_replicas - draining.sum(axis=1),
        ):
            self._breaches += [Breach("replicas", int(j), fault) for j in np.flatnonzero(sites)]
            order = np.where(sites[:, None], before, order)
        return order

    def adopt_site(self, site: int, replicas: Ints, epoch: int) -> None:
        """Take over counts that were ordered by an earlier run, and presume them ready."""
        self.ordered = self.ordered.copy()
        self.ordered[site], self.sent[site] = replicas, epoch
        self._readiness.adopt(site, replicas)
        self._health.presume(self._reported())
        self.epoch = max(self.epoch, epoch)
        self._splits.note_serving(self._reported(), self.epoch)

    def adopt_splits(self, splits: dict[int, tuple[int, Floats]], now: float) -> None:
        """By node: an epoch, and a split [site, content] that an earlier run sent."""
        self.epoch = max(self.epoch, *(epoch for epoch, _ in splits.values()))
        self._splits.adopt(splits, self.ordered > 0, now)
        self._splits.note_serving(self._reported(), self.epoch)
        self._shift.forget(self.share)

    def doubt_unused(self, sites: Bools) -> None:
        """An adopted order may be so new that nothing is ready. Only a split shows otherwise."""
        links = self._links
        used = links.by_site((self.share > 0) | (self.split_epochs == NEVER)[links.node, None])
        self._readiness.ready = self._readiness.ready * (used | ~(sites & self._has_agent)[:, None])
        self._health.presume(self._reported())

    def snapshot(self) -> Snapshot:
        return {
            "epoch": saved(self.epoch),
            "ordered": saved(self.ordered, "site", "content"),
            "sent": saved(self.sent, "site"),
            **nest("readiness", self._readiness.snapshot() | self._health.snapshot()),
            **nest("shifts", self._splits.snapshot() | self._shift.snapshot(self.share)),
        }

    def restore(self, snapshot: Snapshot, now: float) -> None:
        network, stored = self._network, snapshot["ordered"].values
        self.epoch, self.sent = int(snapshot["epoch"].values), snapshot["sent"].values
        # The config says what a fixed site has, unless a drain has already taken it away.
        fixed = np.where(
            network.draining[:, None], np.minimum(stored, network.fixed), network.fixed
        )
        self.ordered = self._goal = np.where(network.is_fixed[:, None], fixed, stored)
        self._readiness.restore(part("readiness", snapshot), now)
        self._health.restore(part("readiness", snapshot), self._reported(), now)
        self._splits.restore(part("shifts", snapshot), now)
        self._shift.restore(part("shifts", snapshot), self.share, now)
