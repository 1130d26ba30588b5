"""Tells the page and the history on disk what happens, and the page what happened before."""

import asyncio
import logging
from collections.abc import Iterable, Sequence
from itertools import compress
from typing import cast

from controller.config.changes import Change
from controller.control import reasons
from controller.control.reasons import Reason
from controller.daemon.history import OPERATIONS, Entry, History
from controller.daemon.monitoring.status.notices import silent_nodes
from controller.daemon.monitoring.telemetry import VERSION, Telemetry
from controller.errors import InputError
from controller.formats.validation import listed
from controller.protocol.overrides import Action

log = logging.getLogger(__name__)

_RECALLED_BYTES = 2**17
"""Of each file: more than the page shows."""
_LISTED_CHANGES = 20
_TIME_TO_CONNECT = 10.0
_ROLES = {"leading": "leads", "standby": "stands by", "shadow": "runs in shadow mode"}


class Recorder:
    def __init__(self, history: History, telemetry: Telemetry) -> None:
        self._history, self._telemetry = history, telemetry
        self._new: list[Entry] = []
        self._role = telemetry.role
        self._has_connected = False
        self._faults: dict[str, str] = {}
        self._silent: set[str] = set()

    async def recall(self, actions: Iterable[Action]) -> None:
        try:
            self._show(await asyncio.to_thread(self._history.read, actions, _RECALLED_BYTES))
        except InputError as error:
            log.error("%s; control goes on", error)
        self.note("controller", f"cdn-controller {VERSION} started")

    def note(self, kind: str, text: str, *, warning: bool = False) -> None:
        self._new.append(Entry(time=self._now(), kind=kind, text=text, warning=warning))

    def note_action(self, action: Action) -> None:
        entry = Entry.of(action)
        fields = entry.model_dump(exclude={"time", "text", "warning", "reason"}, exclude_none=True)
        log.info("%s", entry.text, extra={"fields": fields})
        self._new.append(entry)

    async def record_reload(self, found: Sequence[Change]) -> None:
        what = "; ".join(map(str, found[:_LISTED_CHANGES])) or "nothing changed"
        if more := len(found[_LISTED_CHANGES:]):
            what += f"; and {more:,} more, which the log lists"
        self.note("reload", f"reloaded: {what}", warning=any(c.needs_restart for c in found))
        await self.record([])

    async def record(self, decided: Iterable[Reason]) -> None:
        """After each turn, once the telemetry is up to date."""
        self._note_own_state()
        self._note_silence()
        now = self._now()
        new, self._new = [*self._new, *(Entry(time=now, **vars(r)) for r in decided)], []
        self._show(new)
        if new or not self._history.healthy:
            await asyncio.to_thread(self._history.write, new)

    def _now(self) -> float:
        return round(self._telemetry.clock.wall(), 3)

    def _show(self, entries: Iterable[Entry]) -> None:
        for e in entries:
            if e.kind in OPERATIONS:
                self._telemetry.operations.append(e)
            else:
                kind = cast(reasons.Kind, e.kind)
                reason = Reason(kind, e.text, e.warning, e.site, e.content, e.node)
                self._telemetry.decisions.append((e.time, reason))

    def _note_own_state(self) -> None:
        telemetry = self._telemetry
        if telemetry.role != self._role:
            self._role = telemetry.role
            self.note("controller", f"this controller {_ROLES[telemetry.role]}")

        faults = {}
        self._has_connected |= telemetry.connected
        overdue = telemetry.clock.now() - telemetry.started > _TIME_TO_CONNECT
        if telemetry.lacks_broker and (self._has_connected or overdue):
            faults["not connected to the broker"] = "connected to the broker again"
        if not telemetry.state_saved:
            faults["the state cannot be saved"] = "the state is saved again"
        if telemetry.source_problem:
            faults[f"{telemetry.source} is failing"] = f"{telemetry.source} answers again"
        for fault in sorted(faults.keys() - self._faults.keys()):
            self.note("controller", fault, warning=True)
        for fault in sorted(self._faults.keys() - faults.keys()):
            self.note("controller", self._faults[fault])
        self._faults = faults

    def _note_silence(self) -> None:
        telemetry, view = self._telemetry, self._telemetry.view
        if view is None or telemetry.lacks_broker:
            return
        nodes = view.network.names.nodes
        before, self._silent = self._silent, set(compress(nodes, silent_nodes(telemetry, view)))
        if lost := sorted(self._silent - before):
            self.note("controller", f"no counters from {listed(lost)}", warning=True)
        if back := sorted((before - self._silent).intersection(nodes)):
            self.note("controller", f"counters come from {listed(back)} again")
