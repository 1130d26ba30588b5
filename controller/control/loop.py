"""Samples, statuses and the time go in; commands and reasons come out.

Whoever runs the loop owns every clock, socket and process. It calls `sample` each sample period,
and `driver.drive` after that and whenever an agent or the solver reports.

`now` is steady time, for timeouts. `wall` is Unix time, for the calendar; it may jump.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from statistics import NormalDist
from typing import Literal

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.names import Names
from controller.base.snapshot import Snapshot, carry_over, nest, part
from controller.config import Config, Network
from controller.control import reasons
from controller.control.demand.staleness import Staleness
from controller.control.forecast.calibrated import CalibratedForecast
from controller.control.forecast.events import AnnouncedEvents
from controller.control.load import site_load
from controller.control.placement.goal import Goal
from controller.control.placement.greedy import greedy
from controller.control.placement.problem import Plan, Problem
from controller.control.placement.verify import faults
from controller.control.reasons import Reason
from controller.control.rollout import NEVER, Commands, Observed, Rollout, Timing
from controller.control.routing.router import SplitRouter
from controller.control.view import View

_SURGE = 0.1
"""Need beyond the planned capacity, as a share of it, that cannot wait for the next interval."""

Trigger = Literal["start", "interval", "surge", "sites"]

Verdict = Literal["accepted", "fallback", "kept", "outdated"]
"""The solver's plan; the greedy one instead; neither, so the last stays; or too late to use."""


@dataclass(frozen=True)
class Round:
    problem: Problem
    trigger: Trigger
    network: Network
    """Tells a round from before a reload."""


class Loop:
    def __init__(self, config: Config) -> None:
        self.config = config
        self.network = Network.from_config(config)
        self.names = names = self.network.names
        settings = config.rollout
        timing = Timing(
            confirm=settings.confirm,
            warmup=settings.warmup,
            ready_timeout=settings.ready_timeout or 10 * config.interval,
            confirm_timeout=settings.confirm_timeout or 2 * config.interval,
        )
        self._reach = np.isfinite(self.network.distance)
        self._rollout = Rollout(names, self._reach, self.network.max_replicas, timing)
        self._goal = Goal(config, self.network)
        self._forecast = CalibratedForecast(config, self.network)
        self._staleness = Staleness(
            names, math.ceil(config.demand.forget_after / config.sample_period)
        )
        self._events = AnnouncedEvents(config.events, names)
        self._z = NormalDist().inv_cdf(1 - config.epsilon)

        self._wall = 0.0
        self._samples_since_round = 0
        self._trigger: Trigger | None = "start"
        self._steering: SplitRouter | None = None
        self._reasons: list[Reason] = []
        self._withheld: Counter[str] = Counter()

    @property
    def epoch(self) -> int:
        return self._rollout.epoch

    @property
    def wake_at(self) -> float | None:
        """When a step is due although no sample or status has come."""
        return self._rollout.wake_at

    def sample(self, rates: Floats, wall: float) -> None:
        """Learn from the sample that began at `wall`. `rates` [node, content] is NaN if missing."""
        capacity = self._rollout.sites.ready * self.network.capacity
        limited = self._goal.overflowing | self.config.paused
        self._forecast.observe(rates, wall, self._rollout.share, capacity, limited)
        self._staleness.observe(rates)
        self._events.observe(rates, wall)
        self._wall = wall + self.config.sample_period

        self._samples_since_round += 1
        if self._samples_since_round >= self.config.samples_per_interval:
            self._trigger = self._trigger or "interval"
        if self.config.routing.revise:
            self._steering = None
            if self._trigger in (None, "interval") and (plan := self._goal.plan):
                planned = self._goal.replicas * self.network.capacity
                if (self._router().peak(plan.share) > planned * (1 + _SURGE)).any():
                    self._trigger = "surge"

    def due(self, observed: Observed, now: float) -> Round | None:
        """The problem to solve now, if any. Call it only while no round is being solved."""
        self._observe(observed, now)
        if self._trigger is None or self.config.paused or not self._staleness.known.any():
            return None
        trigger, self._trigger, self._samples_since_round = self._trigger, None, 0
        expected = self._events.added_to(self._forecast.horizon(), *self._planned_stretch())
        floor = self._staleness.floor(self._goal.replicas, self._rollout.share)
        return Round(
            self._goal.problem(self._rollout.sites, expected, floor), trigger, self.network
        )

    def preempted(self, round: Round) -> bool:
        """Whether the solve of `round` should end now, because a more urgent one is waiting."""
        urgent = self._trigger in ("surge", "sites") and round.trigger == "interval"
        return urgent or self._outdated(round)

    def accept(self, round: Round, plan: Plan | None, observed: Observed, now: float) -> Verdict:
        """Make a plan the goal, once it has been verified. None means that the solver failed."""
        self._observe(observed, now)
        if self._outdated(round):
            self._trigger = self._trigger or "sites"
            return "outdated"
        verdict: Verdict = "accepted"
        if plan is None or not self._sound(round.problem, plan, "the solver's"):
            verdict, plan = "fallback", greedy(round.problem)
            if not self._sound(round.problem, plan, "the greedy"):
                return "kept"
        events = self._events.between(*self._planned_stretch())
        self._reasons += self._goal.move(
            self._rollout.sites, round.problem, plan, round.trigger == "surge", events, now
        )
        if not self.config.routing.revise:
            self._steering = None
        return verdict

    def step(self, observed: Observed, now: float) -> Commands | None:
        """The next commands to publish, if any."""
        self._observe(observed, now)
        if not self._goal.exists:
            return None
        router = self._router()
        commands = self._rollout.step(
            self._goal.replicas, observed, router, now, paused=self.config.paused
        )
        for breach in self._rollout.take_breaches():
            self._withheld[breach.kind] += 1
            self._reasons.append(reasons.for_breach(self.names, breach))
        if commands:
            ready = self._rollout.sites.ready
            self._reasons += reasons.for_splits(self.names, commands, ready, router.expected.demand)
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
        """Take over the commands in force, each with its epoch, wherever they are newer than ours.

        The next step then restates everything, above `epoch`.
        """
        rollout = self._rollout
        rollout.restate(above=epoch)
        sites = [j for j, (sent, _) in replicas.items() if sent > rollout.sent[j]]
        for site in sites:
            rollout.adopt_site(site, replicas[site][1], replicas[site][0])
        for node, (sent, share) in splits.items():
            if sent > rollout.split_epochs[node]:
                rollout.adopt_node(node, share, sent)
        if sites:
            self._reasons += self._goal.adopt(sites, rollout.ordered, now)
            self._guard_inherited()

    def view(self, now: float) -> View:
        sites, share, router = self._rollout.sites, self._rollout.share, self._router()
        waiting_for_ready, waiting_for_shift = self._rollout.waits(now)
        demand = np.nan_to_num(self._staleness.last)
        load = site_load(share, demand)
        overflow = demand.sum(axis=0) - load.sum(axis=0)
        plan = self._goal.plan
        return View(
            config=self.config,
            network=self.network,
            epoch=self.epoch,
            demand=self._staleness.last,
            fresh=self._staleness.fresh,
            forecast=self._forecast.next_sample().demand,
            accuracy=self._forecast.accuracy(),
            share=share,
            load=load,
            peak=router.peak(share),
            overflow=np.where(overflow > 1e-6 * demand.sum(axis=0), overflow, 0.0),
            desired=self._goal.replicas,
            ordered=self._rollout.ordered,
            ready=sites.ready,
            online=sites.online,
            stalled=sites.stalled,
            waiting_for_ready=waiting_for_ready,
            waiting_for_shift=waiting_for_shift,
            withheld=dict(self._withheld),
            cost=self._goal.cost,
            gap=plan.gap if plan else None,
        )

    def commanded(self) -> Snapshot:
        """The goal and the rollout: to be stored before their commands are published."""
        return nest("rollout", self._rollout.snapshot()) | nest("goal", self._goal.snapshot())

    def learned(self) -> Snapshot:
        """What is known about demand: larger, and enough to store once an interval."""
        return (
            nest("outlook", self._forecast.snapshot())
            | nest("silence", self._staleness.snapshot())
            | nest("calendar", self._events.snapshot())
        )

    def restore_commanded(self, snapshot: Snapshot, names: Names, now: float) -> None:
        """Continue from a snapshot made under another config, whose axes were `names`."""
        snapshot = carry_over(snapshot, names, self.commanded(), self.names)
        self._rollout.restore(part("rollout", snapshot), now)
        self._goal.restore(part("goal", snapshot), now)
        if self._goal.exists:
            self._guard_inherited()

    def restore_learned(self, snapshot: Snapshot, names: Names, wall: float) -> None:
        blank = self.learned()
        same_method = part("outlook.forecast", blank).keys() & part("outlook.forecast", snapshot)
        snapshot = carry_over(snapshot, names, blank, self.names)
        self._forecast.restore(part("outlook", snapshot))
        self._staleness.restore(part("silence", snapshot))
        self._events.restore(part("calendar", snapshot))
        if not same_method:
            # A forecaster with no history says zero, which would be taken for known demand.
            unrouted = np.zeros(self.names.shape)
            began, limited = wall - self.config.sample_period, self._goal.overflowing
            self._forecast.observe(self._staleness.last, began, unrouted, unrouted[0], limited)
        self._wall, self._steering = wall, None

    def _outdated(self, round: Round) -> bool:
        """Whether the config has changed, or a site has failed, since `round` was posed."""
        sites = self._rollout.sites
        return round.network is not self.network or bool(
            (self._goal.at_most(sites) < round.problem.at_most)[sites.impaired].any()
        )

    def _guard_inherited(self) -> None:
        """Replicas that we did not size ourselves stay until their nodes' demand is known."""
        no_split = (self._rollout.split_epochs == NEVER)[:, None]
        self._staleness.adopt(np.where(no_split, self._reach, self._rollout.share.any(axis=2)))

    def _adopt_reported(self, observed: Observed, now: float) -> None:
        """A site's own word is the only record left when our state and the broker's are lost."""
        epochs = observed.site_epoch.clip(min=0)
        ahead = observed.online & (epochs > self._rollout.sent) & observed.ready.any(axis=1)
        if ahead.any():
            found = {int(j): (int(epochs[j]), observed.ready[j]) for j in np.flatnonzero(ahead)}
            self.adopt(found, {}, self.epoch, now)

    def _planned_stretch(self) -> tuple[float, float]:
        return self._wall, self._wall + self.config.rollout.warmup + self.config.interval

    def _observe(self, observed: Observed, now: float) -> None:
        # Adopting publishes to every site, so with nothing else to go on it waits for counters:
        # by then the other sites have reconnected too.
        if self._goal.exists or self._staleness.known.any():
            self._adopt_reported(observed, now)
        before = self._rollout.sites
        self._rollout.observe(observed, now)
        sites = self._rollout.sites
        news = [
            *reasons.for_sites(self.names, before.online, sites.online),
            *reasons.for_stalls(self.names, before.stalled, sites.stalled),
        ]
        if news:
            self._reasons += news
            self._trigger = "sites"

    def _router(self) -> SplitRouter:
        if self._steering is None:
            routing = self.config.routing
            self._steering = SplitRouter(
                network=self.network,
                expected=self._forecast.next_sample(),
                known=self._staleness.known,
                z=self._z,
                min_shift=routing.min_shift,
                follow=None if routing.revise else self._goal.plan,
            )
        return self._steering

    def _sound(self, problem: Problem, plan: Plan, whose: str) -> bool:
        found = faults(problem, plan)
        if found:
            text = f"{whose} plan failed verification: {'; '.join(found[:3])}"
            self._reasons.append(Reason("solver", text, warning=True))
        return not found
