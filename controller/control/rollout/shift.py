"""Which replicas take traffic at each step towards a goal, and the split over them."""

from typing import NamedTuple, Protocol

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.snapshot import AxisArray, Snapshot, nest, part, saved
from controller.config import Network
from controller.control.load import WHOLE, site_load
from controller.control.rollout.health import SiteState
from controller.control.rollout.ramp import Ramp
from controller.control.rollout.slots import fill


class Router(Protocol):
    """The rollout's view of demand. A new object means that something in it has changed."""

    @property
    def load(self) -> Floats:
        """[node, content], in replicas' worth of demand."""

    @property
    def measured_load(self) -> Floats:
        """[site, content]: what the proxies counted there, in the same unit."""

    @property
    def replica_bits(self) -> Floats:
        """[content]: the bits a second that one replica's worth of demand comes to."""

    @property
    def reporting(self) -> Bools:
        """[node]: has ever sent counters."""

    def split(self, serving: Ints, current: Floats, contents: Bools) -> Floats:
        """`current`, with the given contents revised to use only the `serving` replicas."""

    def needed(self, share: Floats) -> Floats:
        """[site, content]: the replicas that `share` needs, with the margin."""

    def strained(self, serving: Ints, share: Floats) -> Bools:
        """[site, content]: more replicas here would relieve a node that is short of them."""

    def broken(self, serving: Ints, share: Floats) -> Bools:
        """[node, content]: `share` names a site that does not serve this node."""

    def pinned(self, serving: Ints, current: Floats) -> Bools:
        """[node, content]: the operator has fixed this split, and it can be served."""


class Target(NamedTuple):
    """Both are [site, content]."""

    replicas: Ints
    """The counts to order."""
    relied_on: Ints
    """Those that the plan gives traffic. The rest are only left standing at a site in trouble."""


class Shift:
    """Splits are [link, content]."""

    def __init__(self, network: Network, ramp: float) -> None:
        self._network, self._links, contents = network, network.links, len(network.capacity)
        self._ramp, self._ramps = Ramp(self._links, network.draining, contents, ramp), ramp > 0
        self.wanted: Floats = np.zeros((len(self._links), contents))
        """The split that would be sent but for a ramp. In a pause, the split that was frozen."""
        self._paused = False
        self._routed_for: tuple[Router, Ints] | None = None

    def forget(self, sent: Floats) -> None:
        """Start again from `sent`."""
        self.wanted, self._routed_for = sent, None

    def towards(
        self,
        target: Target,
        sites: SiteState,
        ordered: Ints,
        router: Router,
        sent: Floats,
        serving: Ints,
        now: float,
    ) -> tuple[Floats, Ints]:
        """What follows the split `sent` and the replicas `serving` it. The same objects if nothing.

        It uses the replicas that stay, and those that cannot be spared yet.
        """
        if self._paused:
            self._paused = False
            self.forget(sent)
        staying = np.minimum(sites.ready, target.replicas)
        leaving = self._worth_keeping(target, sites, ordered)
        last_resort = (staying + leaving) * sites.doubted
        staying, leaving = staying * ~sites.doubted, leaving * ~sites.doubted
        vacated = leaving * self._vacated(sent)
        leaving, last_resort = leaving - vacated, last_resort + vacated
        if not (stale := self._stale(router, staying, leaving, last_resort, sites.ready)).any():
            return sent, serving

        share, used = self._route(router, self.wanted, stale, staying, leaving, last_resort)
        used = np.maximum(used, vacated * self._network.survive)
        self.wanted = share
        if self._ramps:
            cached = sites.ready + self._network.fixed > 0
            share = self._ramp.step(sent, share, cached, stale, now)
            # A failure never waits. Nor does a node whose room another has already been given.
            while (urgent := self._urgent(sites, router, share, used) & stale).any():
                share = np.where(urgent[self._links.node], self.wanted, share)
            lagging = self._links.by_site(share > self.wanted)
            needed = np.ceil(router.needed(share)).astype(np.int64).clip(min=1)
            used = np.maximum(used, np.minimum(needed, sites.ready) * lagging)
        return share, np.where(stale, used, serving)

    def paused(
        self, sites: SiteState, router: Router, sent: Floats, serving: Ints, unset: Bools
    ) -> tuple[Floats, Ints]:
        """The frozen split, except where it is pinned or points at a replica that is gone.

        Nor is traffic held at the origin once replicas could take it.
        A node that is `unset` has no split on record, and the first that it is given is frozen.
        """
        if not self._paused:
            self._paused = True
            self.forget(sent)
        vacated = self._vacated(self.wanted)
        share = self._frozen(sites, router, sent, vacated, unset)
        unused = vacated & (serving == 0) & self._vacated(share)
        return share, sites.ready * ~unused

    def _frozen(
        self, sites: SiteState, router: Router, sent: Floats, vacated: Bools | bool, unset: Bools
    ) -> Floats:
        frozen, serving = self.wanted, sites.ready * ~(sites.doubted | vacated)
        revised = router.broken(serving, frozen) | router.pinned(serving, sent) | unset[:, None]
        placed = self._links.by_node(frozen)
        if not (routed := revised | (placed < WHOLE)).any():
            self._routed_for = None
            return frozen
        if not (self._stale(router, serving, sites.ready).any() or unset.any()):
            return sent
        current = np.where(routed[self._links.node], sent, frozen)
        contents = np.asarray(routed.any(axis=0))
        share, _ = self._route(
            router, current, contents, serving, 0 * serving, sites.ready - serving
        )
        revised |= routed & (self._links.by_node(share) - placed > 1 - WHOLE)
        if unset.any():
            self.wanted = np.where(unset[self._links.node, None], share, frozen)
        return np.where(revised[self._links.node], share, frozen)

    def _stale(self, router: Router, *replicas: Ints) -> Bools:
        """[content]: has yet to be routed for these inputs.

        Every status brings a step, and routing a split again need not give the very same one.
        """
        inputs, last = np.stack(replicas), self._routed_for
        self._routed_for = router, inputs
        if last and last[0] is router:
            return np.asarray((last[1] != inputs).any(axis=(0, 1)))
        return np.ones(inputs.shape[2], dtype=bool)

    def _vacated(self, sent: Floats) -> Bools | bool:
        """[site, content]: drained of its traffic, which returns only in place of the origin."""
        draining = self._network.draining
        return bool(draining.any()) and draining[:, None] & ~self._links.by_site(sent > 0)

    def _route(
        self,
        router: Router,
        current: Floats,
        contents: Bools,
        serving: Ints,
        leaving: Ints,
        last_resort: Ints,
    ) -> tuple[Floats, Ints]:
        """`leaving` is used even for a margin, and `last_resort` only in place of the origin."""
        share = router.split(serving, current, contents)

        def also(extra: Ints) -> None:
            nonlocal share, serving
            if (short := np.asarray(extra.any(axis=0))).any():
                serving = serving + extra
                share = router.split(serving, np.where(short, current, share), short)

        if (leaving := leaving * contents).any():
            # The reserve for a lost site is needed too, although it carries nothing.
            also(leaving * (router.strained(serving, share) | self._network.survive))
        if (last_resort := last_resort * contents).any():
            links = self._links
            left = 1 - links.by_node(share)
            unplaced = (left > 1 - WHOLE) * np.maximum(left * router.load, 1 - WHOLE)
            nearby = links.by_site(unplaced[links.node] * links.reach[:, None])
            also(np.minimum(last_resort, np.ceil(nearby)).astype(np.int64))
        return share, serving

    def _worth_keeping(self, target: Target, sites: SiteState, ordered: Ints) -> Ints:
        """Ready replicas beyond the goal whose replacements are still to come."""
        goal, expected, ready = *target, sites.ready
        if not (ready > goal).any():
            return np.zeros_like(ready)
        awaited = expected > ready * ~sites.doubted
        if sites.checks:
            # Ready by its own account is not yet usable, while a proxy still finds the site down.
            awaited |= (expected > 0) & sites.checks.any_down
        surplus = (ready - goal).clip(min=0) * awaited.any(axis=0)
        # A drain does not wait for ever for replicas that nobody is there to start.
        surplus[self._network.draining] *= awaited[~sites.long_gone].any(axis=0)
        # Two full sites that trade contents would wait on each other for ever. So where a site
        # needs the slots, a content that can start nothing elsewhere must leave first.
        has_room = (ordered.sum(axis=1) < self._network.max_replicas)[:, None]
        coming = np.where(has_room, expected, np.minimum(expected, ordered))
        warming = ((coming > ready) & ~sites.impaired).any(axis=0)
        patient = surplus * warming
        room = self._network.max_replicas - (goal + patient).sum(axis=1)
        needs_slots = (goal > ordered).any(axis=1, keepdims=True)
        spare: Ints = np.where(needs_slots, patient + fill(surplus - patient, room), surplus)
        return spare

    def _urgent(self, sites: SiteState, router: Router, share: Floats, used: Ints) -> Bools:
        """[node, content]: `share` lags, and loses requests or sheds some that need not be."""
        load = site_load(self._links, share, router.load)
        saturated = load @ router.replica_bits > self._network.bandwidth
        overloaded = (load > sites.ready) | saturated[:, None]
        sound = np.where(sites.doubted, used, sites.ready) * ~overloaded
        relieved = self._links.by_node(self.wanted - share) > 1 - WHOLE
        lags = self._links.by_node(share != self.wanted)
        urgent: Bools = lags & (router.broken(sound, share) | relieved)
        return urgent

    def snapshot(self, sent: Floats) -> Snapshot:
        differs, wanted = np.zeros(self._network.pinned.shape, bool), np.zeros(sent.shape)
        if self.wanted is not sent:
            differs = self._links.by_node(self.wanted != sent)
            wanted = self.wanted * differs[self._links.node]
        return {
            "paused": saved(self._paused),
            "differs": saved(differs, "node", "content"),
            "wanted": AxisArray(("link", "content"), wanted),
            **nest("ramp", self._ramp.snapshot()),
        }

    def restore(self, snapshot: Snapshot, sent: Floats, now: float) -> None:
        self._paused, differs = bool(snapshot["paused"].values), snapshot["differs"].values
        wanted = snapshot["wanted"].values
        self.wanted = np.where(differs[self._links.node], wanted, sent) if differs.any() else sent
        self._ramp.restore(part("ramp", snapshot), now)
