"""The control loop with its stored state. Blocking, so the daemon calls it in a worker thread."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.base.names import Names
from controller.base.snapshot import AxisArray, Snapshot, nest, part, saved
from controller.config import Config
from controller.control.demand import Measured
from controller.control.driver import Answer, drive
from controller.control.loop import Loop, Round, Verdict
from controller.control.reasons import Reason
from controller.control.retirement import InForce, with_linked, with_retiring
from controller.control.rollout import Commands, Observed
from controller.control.view import View
from controller.daemon.folders import SHADOW_FOLDER
from controller.daemon.outbox import encode
from controller.daemon.retained import Retained
from controller.daemon.sources.warm_up import Warmed
from controller.daemon.store import Store
from controller.protocol import codec
from controller.protocol.messages import Topics
from controller.protocol.mqtt import Outgoing

log = logging.getLogger(__name__)

_COMMANDED, _LEARNED = "commanded", "learned"
_COLD = "awaits_history"


@dataclass(frozen=True)
class Decided:
    messages: list[Outgoing] = field(default_factory=list)
    verdict: Verdict | None = None
    """On the plan that was handed in."""
    round: Round | None = None
    """To solve next."""


class Engine:
    def __init__(self, config: Config, store: Store, *, shadow: bool) -> None:
        self._store, self._shadow = store, shadow
        self._topics = Topics(config.mqtt.prefix)
        self._earlier_sites: set[str] = set()
        self._earlier_nodes: set[str] = set()
        self._has_learned = False
        self.cold = True
        """Started with no learned state, and not yet warmed. It is stored, to outlast a restart."""
        self._unsaved_samples = 0
        self._config = config
        """Without the names that are retiring, which `loop.config` has."""
        self._silent_since: dict[str, float] = {}
        self._pending_since: dict[str, float] = {}
        self.loop = self._new_loop(config)

    def restore(self, now: float, wall: float) -> tuple[Snapshot, Names] | None:
        """Continue from the store. Returns the counter baselines that were in it."""
        commanded, learned = self._store.load(_COMMANDED), self._store.load(_LEARNED)
        if learned is None and not self._shadow:
            # Going live keeps what the time in shadow mode has taught.
            learned = Store(self._store.folder / SHADOW_FOLDER).load(_LEARNED)
        if commanded:
            config = with_retiring(self._config, InForce.from_snapshot(*commanded))
            if config is not self._config:
                self.loop = self._new_loop(config)
            self.loop.restore_commanded(*commanded, now)
            self._note_names(commanded[1].sites, commanded[1].nodes)
            log.info("continuing from epoch %d, stored in %s", self.loop.epoch, self._store.folder)
        if learned is None:
            self.loop.trust_placement()
            return None
        snapshot, names = learned
        self.cold = _COLD in snapshot
        self.loop.restore_learned(snapshot, names, wall)
        # Nothing was measured while we were away, so all stored demand starts out stale.
        nodes, _, contents = self.loop.names.shape
        self.loop.sample(np.full((nodes, contents), np.nan), wall - self.loop.config.sample_period)
        self._has_learned = True
        return part("meter", snapshot), names

    def reconfigure(self, config: Config, now: float, wall: float) -> None:
        self._config = config
        self._rebuild(with_retiring(config, self._in_force()), now, wall)

    def retire(self, now: float, wall: float) -> None:
        """Forget each name that has left the config and is no longer in use.

        And link each pair that is out of reach but has traffic, so that this is planned for.
        """
        if unlinked := self.loop.unlinked:
            self._rebuild(with_linked(self.loop.config, self.loop.names, unlinked), now, wall)
        names, config = self.loop.names, self._config
        configured = len(config.access_nodes), len(config.sites), len(config.contents)
        if names.shape == configured or not self.loop.has_goal:
            return
        silent = compress(names.nodes, self.loop.view(now).fresh.sum(axis=1) == 0)
        self._silent_since = {node: self._silent_since.get(node, now) for node in silent}
        patience = config.demand.forget_after
        gone = [node for node, since in self._silent_since.items() if now - since > patience]
        left = self._in_force()
        pending = compress(names.sites, left.cut_pending)
        self._pending_since = {site: self._pending_since.get(site, now) for site in pending}
        awaited = [now - self._pending_since.get(site, -np.inf) <= patience for site in names.sites]
        config = with_retiring(config, left._replace(cut_pending=np.array(awaited)), gone)
        if names.shape != (len(config.access_nodes), len(config.sites), len(config.contents)):
            self._rebuild(config, now, wall)

    def inherit(self, found: Retained, now: float, wall: float) -> None:
        """Before `adopt`: make room for the names in use that only the broker remembers."""
        config = with_retiring(self.loop.config, found.in_force(self._config, self.loop.epoch))
        if config is not self.loop.config:
            self._rebuild(config, now, wall)
        if (drained := self._drained_meanwhile(found)).any():
            commanded = self.loop.commanded()
            for key in ("rollout.ordered", "goal.replicas"):
                axes, replicas = commanded[key]
                commanded[key] = AxisArray(axes, replicas * ~drained[:, None])
            self.loop.restore_commanded(commanded, self.loop.names, now)

    def sample(self, rates: Floats, wall: float, measured: Measured | None = None) -> bool:
        """Learn from a sample. True when it is time for `save_learned`."""
        self.loop.sample(rates, wall, measured)
        self._unsaved_samples += 1
        if not self._has_learned:
            return not np.isnan(rates).all()
        return self._unsaved_samples >= self.loop.config.samples_per_interval

    def warm(self, warmed: Warmed | None, now: float, wall: float) -> None:
        """Take over the forecasts that history has taught, or stop waiting for any."""
        self.cold, loop = False, self.loop
        if warmed:
            began = wall - loop.config.sample_period
            learned = warmed.laid_over(loop.learned(), loop.view(now).demand, began)
            loop.restore_learned(learned, loop.names, wall)
            log.info("the forecasts are warm")

    def save_learned(self, baselines: Snapshot) -> None:
        cold = {_COLD: saved(True)} if self.cold else {}
        learned = self.loop.learned() | nest("meter", baselines) | cold
        self._store.save(_LEARNED, learned, self.loop.names)
        self._has_learned, self._unsaved_samples = True, 0
        if self._store.is_behind(_COMMANDED):
            self.save_commanded()

    def save_commanded(self) -> None:
        self._store.save(_COMMANDED, self.loop.commanded(), self.loop.names)

    def adopt(self, found: Retained, observed: Observed, now: float) -> None:
        names = self.loop.names
        # Where a site's command is missing or outdated, the loop adopts the site's own word.
        replicas = {}
        for site, command in found.replicas.items():
            j = names.site_index.get(site)
            if j is not None and command.epoch >= observed.site_epoch[j]:
                replicas[j] = command.epoch, codec.counts_of(command.replicas, names)
        splits = {
            names.node_index[node]: (command.epoch, codec.shares_of(command.split, names))
            for node, command in found.splits.items()
            if node in names.node_index
        }
        epochs = [c.epoch for c in found.replicas.values()] + [
            c.epoch for c in found.splits.values()
        ]
        self.loop.adopt(replicas, splits, max([found.epoch, *epochs]), now)
        self._note_names(found.replicas, found.splits)

    def decide(
        self,
        observed: Observed,
        answer: Answer | None,
        solver_idle: bool,
        now: float,
    ) -> Decided:
        issued: list[Commands] = []
        rounds: list[Round] = []
        solve = rounds.append if solver_idle else None
        verdict = drive(self.loop, observed, now, publish=issued.append, solve=solve, answer=answer)
        names, topics = self.loop.names, self._topics
        messages = [message for commands in issued for message in encode(commands, names, topics)]
        if messages:
            # Stored first: after a crash, no epoch that was published can be issued again.
            self.save_commanded()
        messages += self._clear_removed()
        return Decided([] if self._shadow else messages, verdict, next(iter(rounds), None))

    def report(self, now: float) -> tuple[View, list[Reason]]:
        reasons = self.loop.take_reasons()
        for reason in reasons:
            fields = {key: getattr(reason, key) for key in ("kind", "site", "content", "node")}
            level = logging.WARNING if reason.warning else logging.INFO
            known = {key: value for key, value in fields.items() if value}
            log.log(level, "%s", reason.text, extra={"fields": known})
        return self.loop.view(now), reasons

    def _drained_meanwhile(self, found: Retained) -> Bools:
        """[site]: fixed, and emptied by another controller. No order to the site records that."""
        network, names = self.loop.network, self.loop.names
        drained = network.is_fixed & network.draining
        if all(command.epoch <= self.loop.epoch for command in found.splits.values()):
            return drained & False
        for j in np.flatnonzero(drained):
            splits = [
                found.splits.get(node)
                for node in compress(names.nodes, network.links.index[:, j] >= 0)
            ]
            drained[j] = all(
                command and not any(shares.get(names.sites[j]) for shares in command.split.values())
                for command in splits
            )
        return drained

    def _in_force(self) -> InForce:
        return InForce.from_snapshot(self.loop.commanded(), self.loop.names)

    def _rebuild(self, config: Config, now: float, wall: float) -> None:
        old, self.loop = self.loop, self._new_loop(config)
        self.loop.restore_commanded(old.commanded(), old.names, now)
        self.loop.restore_learned(old.learned(), old.names, wall)
        self._note_names(old.names.sites, old.names.nodes)

    def _new_loop(self, config: Config) -> Loop:
        if self._shadow:
            # No agent will confirm a command that was never sent.
            rollout = config.rollout.model_copy(update={"confirm": False})
            config = config.model_copy(update={"rollout": rollout})
        return Loop(config, failover=not self._shadow)

    def _note_names(self, sites: Iterable[str], nodes: Iterable[str]) -> None:
        self._earlier_sites.update(sites)
        self._earlier_nodes.update(nodes)

    def _clear_removed(self) -> list[Outgoing]:
        """Have the broker forget the retained topics of names that have left the config.

        They are chosen only now, as a name may come back while a standby has nothing to publish.
        """
        names, topics, gone = self.loop.names, self._topics, []
        for site in self._earlier_sites.difference(names.sites):
            gone += [topics.replicas(site), topics.site_status(site)]
        for node in self._earlier_nodes.difference(names.nodes):
            gone += [topics.split(node), topics.access_status(node)]
        self._earlier_sites, self._earlier_nodes = set(), set()
        return [Outgoing(topic, b"") for topic in sorted(gone)]
