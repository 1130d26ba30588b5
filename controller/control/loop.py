"""Samples, statuses and the time go in; commands and reasons come out.

Whoever runs the loop owns every clock, socket and process. It calls `sample` each sample period,
and `driver.drive` after that and whenever an agent or the solver reports.

`now` is steady time, for timeouts. `wall` is Unix time, for the calendar; it may jump.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from statistics import NormalDist
from typing import Literal

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.base.snapshot import Snapshot, carry_over, nest, part, saved
from controller.config import Config, Network
from controller.control import reasons
from controller.control.demand import Measured
from controller.control.demand.sizes import ResponseSizes
from controller.control.demand.staleness import Staleness
from controller.control.differences import differences_of
from controller.control.forecast.calibrated import CalibratedForecast, DemandForecast
from controller.control.forecast.events import AnnouncedEvents
from controller.control.load import WHOLE, site_load
from controller.control.placement.goal import Goal, Round, Trigger
from controller.control.placement.greedy import greedy
from controller.control.placement.problem import Plan, Problem
from controller.control.placement.verify import faults
from controller.control.reasons import Reason
from controller.control.rollout import NEVER, Commands, Observed, Rollout, Timing
from controller.control.routing.actual import ActualSplits
from controller.control.routing.held import Held, with_splits
from controller.control.routing.router import SplitRouter
from controller.control.stored_links import relinked, with_links
from controller.control.view import Evidence, View

__all__ = ["Loop", "Round", "Trigger", "Verdict"]

_SURGE = 0.1
"""Need beyond the planned capacity, as a share of it, that cannot wait for the next interval."""
_BEYOND_HELP = 200
"""Times the capacity of the whole fleet. More demand than this changes no decision, and would
leave shares too small to tell from rounding."""
_FIRST_DEMAND = 2
"""Samples for which the first plan waits, once one node's demand is known, for the others'."""
_NEWLY_ADOPTED = 10
"""Samples after which a forecast no longer has the wide margins of a new series."""

Verdict = Literal["accepted", "fallback", "kept", "outdated"]
"""The solver's plan; the greedy one instead; neither, so the last stays; or too late to use."""


class Loop:
    def __init__(self, config: Config, *, failover: bool = True) -> None:
        """Without `failover`, splits come with no plan for a lost site, which saves time."""
        self.config = config
        self.network = network = Network.from_config(config)
        self.names = names = network.names
        self._timing = Timing.from_config(config)
        self._rollout = Rollout(network, self._timing, failover=failover)
        self._goal = Goal(config, network)
        self._forecast = CalibratedForecast(config, network)
        patience = math.ceil(config.demand.forget_after / config.sample_period)
        self._staleness = Staleness(network.links, len(names.contents), patience)
        self._events = AnnouncedEvents(config.events, names)
        self._actual = ActualSplits(network.links, len(names.contents), config.sample_period)
        self._sizes = ResponseSizes(network.response_size)
        self._z = NormalDist().inv_cdf(1 - config.epsilon)

        self._wall = 0.0
        self._samples_since_round = self._samples_with_demand = 0
        self._trigger: Trigger | None = "start"
        self._expected: DemandForecast | None = None
        """What the split is made for. Without `routing.revise`, it changes only with the plan."""
        self._split_router: SplitRouter | None = None
        self._stuck = np.zeros(len(names.nodes), dtype=bool)
        """[node]: does not confirm its splits, and so is planned at the one that it has."""
        self._gone = np.zeros_like(self._stuck)
        """[node]: has lost an agent, so the same holds without a wait for a confirmation."""
        self._confirms = np.zeros_like(self._stuck)
        self._patience_left = patience
        """Samples for which a pin may yet wait for a content's first counters."""
        self._sees_fleet = True
        """Statuses have been handed in since the last sample."""
        self._reasons: list[Reason] = []
        self._withheld: Counter[str] = Counter()

    @property
    def epoch(self) -> int:
        return self._rollout.epoch

    @property
    def has_goal(self) -> bool:
        """Until then, what the sites already hold may be unknown."""
        return self._goal.exists

    @property
    def wake_at(self) -> float | None:
        """When a step is due although no sample or status has come."""
        return self._rollout.wake_at

    @property
    def unlinked(self) -> set[tuple[int, int]]:
        """Each (node, site) that is out of reach, has no link, and yet was seen to have traffic."""
        return self._actual.unlinked

    def sample(self, rates: Floats, wall: float, measured: Measured | None = None) -> None:
        """Learn from the sample that began at `wall`. `rates` [node, content] is NaN if missing."""
        network, rollout = self.network, self._rollout
        measured = measured or Measured.nothing(self.names)
        capacity = rollout.sites.ready * network.capacity
        if measured.partial is not None and measured.partial.any():
            rates = self._without_parts(rates, measured.partial, capacity)
        self._patience_left -= 1
        share, capacity = self._actual.observe(rates, measured, rollout.applied, capacity)
        self._actual.forget_strays(rollout.split_epochs == NEVER)
        self._staleness.observe(rates, self._goal.replicas, share)
        self._sizes.observe(measured.response_size)

        rates = np.minimum(rates, _BEYOND_HELP * network.total_capacity)
        limited = self._goal.overflowing | self.config.paused
        # Overload can be judged only against replicas that are known. A standby hears no site.
        if not (self._sees_fleet and (self._goal.exists or network.is_fixed.all())):
            share = np.zeros_like(share)
        self._sees_fleet = False
        self._forecast.observe(rates, measured.age, wall, share, capacity, limited)
        self._events.observe(rates, wall)
        self._wall = wall + self.config.sample_period

        self._samples_since_round += 1
        self._samples_with_demand += bool(self._staleness.known.any())
        if self._samples_since_round >= self.config.samples_per_interval:
            self._trigger = self._trigger or "interval"
        self._split_router = None
        if self.config.routing.revise:
            self._expected = None
            if self._trigger in (None, "interval") and self._surging():
                self._trigger = "surge"

    def observe(self, observed: Observed, now: float) -> None:
        """Take in the statuses. Call it before deciding, and again after each command."""
        rollout, self._sees_fleet = self._rollout, True
        # A site's own word is the only record left when our state and the broker's are lost.
        # Adopting publishes to every site, so with nothing else to go on it waits for counters:
        # by then the other sites have reconnected too.
        epochs = np.maximum(observed.site_epoch, 0)
        if (epochs > rollout.sent).any() and (self._goal.exists or self._knows_demand(observed)):
            holding = np.flatnonzero(observed.online & observed.ready.any(axis=1)).tolist()
            self._adopt_sites({j: (int(epochs[j]), observed.ready[j]) for j in holding}, now)

        observed = observed.recalling(rollout.confirmed_epochs)
        before, was_stuck = rollout.sites, self._stuck
        rollout.observe(observed, now)
        sites = rollout.sites
        self._confirms = (observed.node_epoch != NEVER) & self._timing.confirm
        self._stuck = rollout.unconfirmed_for(now) > self._timing.confirm_timeout
        if self._stuck.any():
            self._stuck &= self._confirms | self._actual.measured.any(axis=1)

        news = [*reasons.for_health(self.names, before, sites)]
        news += reasons.for_stuck(self.names, was_stuck, self._stuck)
        if news:
            self._reasons += news
            self._trigger = "sites"
        gone, self._gone = self._gone, observed.node_gone & self._timing.confirm
        if news or sites.checks is not before.checks or (gone != self._gone).any():
            self._split_router = None

    def due(self, observed: Observed) -> Round | None:
        """The problem to solve now, if any. Call it only while no round is being solved."""
        if self._trigger is None or self.config.paused:
            return None
        if self._awaits_sites(observed) or not self._knows_demand(observed):
            return None
        trigger, self._trigger, self._samples_since_round = self._trigger, None, 0
        expected = self._with_presumed(self._forecast.horizon())
        expected = self._events.added_to(expected, *self._planned_stretch())
        floor = self._staleness.floor(self._goal.replicas, self._in_force(), self.network.capacity)
        return self._goal.round(
            trigger, self._rollout.sites, expected, self._held(), floor, self._sizes.mean
        )

    def preempted(self, round: Round) -> bool:
        """Whether the solve of `round` should end now, because a more urgent one is waiting."""
        urgent = self._trigger in ("surge", "sites") and round.trigger == "interval"
        return urgent or self._outdated(round)

    def accept(self, round: Round, plan: Plan | None, now: float) -> Verdict:
        """Make a plan the goal, once it has been verified. None means that the solver failed."""
        if self._outdated(round):
            self._trigger = self._trigger or "sites"
            return "outdated"
        verdict: Verdict = "accepted"
        if plan is None or not self._sound(round.problem, plan, "the solver's"):
            verdict, plan = "fallback", greedy(round.problem)
            if not self._sound(round.problem, plan, "the greedy"):
                return "kept"
        events = self._events.between(*self._planned_stretch())
        self._reasons += self._goal.move(round, plan, events, now)
        if not self.config.routing.revise:
            self._expected = self._split_router = None
        return verdict

    def step(self, observed: Observed, now: float) -> Commands | None:
        """The next commands to publish, if any."""
        if not self._goal.exists:
            return None
        router, rollout = self._router(), self._rollout
        target = None if self.config.paused else self._goal.target
        first = rollout.split_epochs == NEVER
        commands = rollout.step(target, observed, router, now)
        for breach in rollout.take_breaches():
            self._withheld[breach.kind] += 1
            self._reasons.append(reasons.for_breach(self.names, breach))
        if commands:
            demand = router.expected.demand
            self._reasons += reasons.for_splits(
                self.network, commands, rollout.sites, demand, first
            )
        return commands

    def take_reasons(self) -> list[Reason]:
        """The reasons for everything done since the last call."""
        taken, self._reasons = self._reasons, []
        return taken

    def adopt(
        self,
        replicas: Mapping[int, tuple[int, Ints]],
        splits: Mapping[int, tuple[int, Floats]],
        epoch: int,
        now: float,
    ) -> None:
        """On each new connection: take over the commands in force that are newer than ours.

        Each comes with its epoch. The next step restates everything, above `epoch`.
        """
        rollout = self._rollout
        rollout.reconnected(epoch, now)
        ordered_at = rollout.sent.copy()
        self._adopt_sites(replicas, now)
        sent = rollout.split_epochs.copy()
        if newer := {node: split for node, split in splits.items() if split[0] > sent[node]}:
            rollout.adopt_splits(newer, now)
            self._actual.forget_strays(rollout.split_epochs != sent)
            self._guard_inherited()
        if (adopted := rollout.sent != ordered_at).any():
            rollout.doubt_unused(adopted)

    def view(self, now: float) -> View:
        rollout, router = self._rollout, self._router()
        waiting_for_ready, waiting_for_shift = rollout.waits(now)
        wanted, differences = differences_of(
            self.network, rollout, self._stuck, self._actual.deviation, self.config.paused
        )
        return View(
            config=self.config,
            network=self.network,
            epoch=self.epoch,
            confirmed=rollout.confirmed_epochs,
            demand=self._staleness.last,
            fresh=self._staleness.fresh,
            forecast=self._forecast.next_sample().demand,
            accuracy=self._forecast.accuracy(),
            share=self._in_force(),
            evidence=self._evidence(),
            wanted=wanted,
            differences=differences,
            peak=router.peak(rollout.share),
            response_size=self._sizes.mean,
            desired=self._goal.replicas,
            ordered=rollout.ordered,
            sites=rollout.sites,
            waiting_for_ready=waiting_for_ready,
            waiting_for_shift=waiting_for_shift,
            withheld=dict(self._withheld),
            cost=self._goal.cost,
            gap=self._goal.gap,
        )

    def commanded(self) -> Snapshot:
        """The goal and the rollout: to be stored before their commands are published."""
        own = {
            **nest("rollout", self._rollout.snapshot()),
            **nest("goal", self._goal.snapshot()),
            # To retire a name that the next config lacks.
            "network.is_fixed": saved(self.network.is_fixed, "site"),
            "network.capacity": saved(self.network.capacity, "content"),
        }
        return with_links(own, self.network.links)

    def learned(self) -> Snapshot:
        """What is known about demand: larger, and enough to store once an interval."""
        return (
            nest("outlook", self._forecast.snapshot())
            | nest("silence", self._staleness.snapshot())
            | nest("calendar", self._events.snapshot())
            | nest("actual", self._actual.snapshot())
            | nest("sizes", self._sizes.snapshot())
        )

    def restore_commanded(self, snapshot: Snapshot, names: Names, now: float) -> None:
        """Continue from a snapshot made under another config, whose axes were `names`."""
        snapshot = relinked(snapshot, names, self.network.links, self.names)
        snapshot = carry_over(snapshot, names, self.commanded(), self.names)
        self._rollout.restore(part("rollout", snapshot), now)
        self._goal.restore(part("goal", snapshot), now)
        if self._goal.exists:
            self._guard_inherited()

    def restore_learned(self, snapshot: Snapshot, names: Names, wall: float) -> None:
        blank = self.learned()
        same_method = part("outlook.forecast", blank).keys() & part("outlook.forecast", snapshot)
        snapshot = carry_over(snapshot, names, blank, self.names)
        self._staleness.restore(part("silence", snapshot))
        if self._goal.exists and self._staleness.samples_since_adoption < _NEWLY_ADOPTED:
            self._forecast.trust_placement()
        self._forecast.restore(part("outlook", snapshot))
        self._events.restore(part("calendar", snapshot))
        self._actual.restore(part("actual", snapshot))
        self._sizes.restore(part("sizes", snapshot))
        if not same_method:
            # A forecaster with no history says zero, which would be taken for known demand.
            self._forecast.start_from(self._staleness.last, wall - self.config.sample_period)
        self._wall, self._expected, self._split_router = wall, None, None

    def trust_placement(self) -> None:
        """In place of `restore_learned`, when only the commands were stored."""
        if self._goal.exists:
            self._forecast.trust_placement()

    def _without_parts(self, rates: Floats, partial: Bools, capacity: Floats) -> Floats:
        """A rate that may be only a part is used if it has risen, or at first if it overloads."""
        links, share = self.network.links, self._rollout.applied
        over = site_load(links, share, np.nan_to_num(rates)) > capacity
        carried = (links.by_node(share) >= WHOLE) & ~links.by_node((share > 0) & over[links.site])
        carried |= (self._rollout.split_epochs == NEVER)[:, None]
        unused = np.where(self._staleness.known, rates < self._staleness.last, carried)
        return np.where(partial[:, None] & unused, np.nan, rates)

    def _awaits_sites(self, observed: Observed) -> bool:
        """The proxies follow splits of which no record is left, and a site has yet to report.

        A plan would take it for empty, and send to the origin what it is serving.
        """
        if self._goal.exists or not self._timing.confirm or self.network.is_fixed.all():
            return False
        steered = (observed.node_epoch != NEVER).any()
        expected = ~(observed.connected | self.network.is_fixed | self._rollout.sites.away)
        awaited = expected.any() or not observed.connected.any()
        return bool(steered and awaited and self._staleness.patient)

    def _knows_demand(self, observed: Observed) -> bool:
        """Not at the start, while the first rate of a connected proxy is still to come.

        Its first split would replace its own weights by the nearest site, however small that is.
        """
        known = self._staleness.known.any(axis=1)
        patient = not self._goal.exists and self._samples_with_demand <= _FIRST_DEMAND
        return bool(known.any() and not (patient and (observed.node_online & ~known).any()))

    def _outdated(self, round: Round) -> bool:
        """Whether the config has changed, or a site has failed or come back, since `round`."""
        if round.network is not self.network:
            return True
        changed = round.sites.impaired != self._rollout.sites.impaired
        return bool((changed & (self.network.at_most > 0)).any())

    def _surging(self) -> bool:
        if not (plan := self._goal.plan):
            return False
        router = (
            replace(self._router(), held=self._held()) if self.network.has_pins else self._router()
        )
        need = router.peak(plan[1], self._goal.held_placed)
        return bool((need > self._goal.replicas * self.network.capacity * (1 + _SURGE)).any())

    def _adopt_sites(self, replicas: Mapping[int, tuple[int, Ints]], now: float) -> None:
        rollout, fixed = self._rollout, self.network.is_fixed
        sites = [j for j, (sent, _) in replicas.items() if sent > rollout.sent[j] and not fixed[j]]
        for site in sites:
            rollout.adopt_site(site, replicas[site][1], replicas[site][0])
        if sites:
            self._goal.adopt(sites, rollout.ordered, now)
            self._forecast.trust_placement()
            self._reasons.append(reasons.for_adoption(rollout.ordered[sites]))
            self._guard_inherited()

    def _guard_inherited(self) -> None:
        """Replicas that we did not size ourselves stay until their nodes' demand is known."""
        no_split = (self._rollout.split_epochs == NEVER)[:, None]
        used = self.network.links.dense(np.asarray(self._rollout.share.any(axis=1)))
        claims = np.where(no_split, np.isfinite(self.network.distance), used)
        capacity = self._rollout.ordered * self.network.capacity
        self._staleness.adopt(claims, capacity, self._rollout.share)
        self._split_router = None

    def _with_presumed(self, expected: DemandForecast) -> DemandForecast:
        # The replicas that are held for either have their margin in them.
        presumed = self._staleness.presumed
        if not (held := (presumed > 0) | self._staleness.cut_short).any():
            return expected
        demand, mean, std = expected
        return DemandForecast(demand + presumed, mean + presumed, std * ~held)

    def _planned_stretch(self) -> tuple[float, float]:
        return self._wall, self._wall + self.config.rollout.warmup + self.config.interval

    def _in_force(self) -> Floats:
        return self._actual.best(self._rollout.applied)

    def _held(self) -> Held | None:
        """For placement, which also makes room for the pinned splits that are still waiting."""
        network, held, sites = self.network, self._router().held, self._rollout.sites
        if not network.has_pins:
            return held
        links = network.links
        barred = self._closed()[links.site] | links.taken_from(sites.cut_off)[:, None]
        whole = network.pinned & ~links.by_node((network.pinned_share > 0) & barred)
        # One that could never start must not take its node's replicas away.
        most = np.minimum(network.at_most, sites.limit)
        whole &= ~self._router().pin_waits(most, self._rollout.share)
        return with_splits(links, held, network.pinned_share, whole)

    def _closed(self) -> Bools:
        """[site, content]: no plan may count on a replica there."""
        closed: Bools = (self.network.at_most == 0) | (self._rollout.sites.limit == 0)
        return closed

    def _router(self) -> SplitRouter:
        if self._split_router is None:
            routing, checks = self.config.routing, self._rollout.sites.checks
            self._expected = self._expected or self._forecast.next_sample()
            unmoved = self._stuck | self._gone | self._staleness.presumed.any(axis=1)
            self._split_router = SplitRouter(
                network=self.network,
                expected=self._with_presumed(self._expected),
                known=self._staleness.known,
                z=self._z,
                min_shift=routing.min_shift,
                follow=None if routing.revise else self._goal.plan,
                held=self._actual.held(
                    self._rollout.applied, unmoved, self._confirms, self._closed()
                ),
                measured=self._actual.load,
                down=checks.down if checks else None,
                bits=8 * self._sizes.mean,
                guessed=self._forecast.trusts_placement,
                awaited=self._patience_left > 0 and ~np.asarray(self._staleness.known.any(axis=0)),
            )
        return self._split_router

    def _evidence(self) -> list[Evidence]:
        sent, measured = self._rollout.split_epochs != NEVER, self._actual.measured.any(axis=1)
        choices = measured, sent & self._confirms, sent
        evidence: list[Evidence] = np.select(
            choices, ("measured", "applied", "sent"), "none"
        ).tolist()
        return evidence

    def _sound(self, problem: Problem, plan: Plan, whose: str) -> bool:
        found = faults(problem, plan)
        if found:
            text = f"{whose} plan failed verification: {'; '.join(found[:3])}"
            self._reasons.append(Reason("solver", text, warning=True))
        return not found
