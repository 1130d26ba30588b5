"""An operator's command: checked, previewed, and answered once it has taken effect."""

import asyncio
import logging
from contextlib import suppress

from controller.config import Config
from controller.control.rollout import Observed
from controller.control.view import View
from controller.daemon.controls.channel import ControlReply, ControlRequest
from controller.daemon.controls.copies import ECHO_TIMEOUT, OverrideCopies
from controller.daemon.controls.drains import DrainWatch, unconfirmable
from controller.daemon.controls.overlay import kept_by_file, misfit, overlaid
from controller.daemon.controls.preview import Preview, preview
from controller.daemon.inbox import Inbox
from controller.daemon.monitoring.telemetry import Telemetry
from controller.errors import InputError, OperationError
from controller.formats.validation import listed
from controller.protocol.overrides import LIFTS, Action, Overrides

log = logging.getLogger(__name__)

_POLL = 0.02


class Controls:
    """Runs beside the control task, and reaches it only by changing the overrides."""

    def __init__(self, config: Config, copies: OverrideCopies, telemetry: Telemetry) -> None:
        self.config = config
        """As the file has it."""
        self._copies, self._telemetry = copies, telemetry
        self._applied = copies.current
        self._observed: Observed | None = None
        self._lost_agents: dict[str, list[str]] = {}
        self._drains = DrainWatch()
        self._one_at_a_time = asyncio.Lock()

    def turned(self, applied: Overrides, inbox: Inbox, sampled: bool) -> None:
        """After each turn of the control loop, once the telemetry shows it."""
        telemetry, view = self._telemetry, self._view
        self._applied, self._observed = applied, None
        if not (self._steering and view.network.draining.any()):
            return self._drains.forget()
        self._observed, self._lost_agents = inbox.observed(), inbox.lost_agents()
        if sampled:
            self._drains.sample(view, self._observed, telemetry.last_heard, telemetry.clock.now())

    async def handle(self, request: ControlRequest) -> ControlReply:
        if self._telemetry.role == "standby":
            leader = self._telemetry.leader
            raise OperationError(f"this controller stands by; give the command to {leader}")
        if request.progress:
            return ControlReply(waiting_for=self._progress(request.action.site or ""))
        async with self._one_at_a_time:
            return await self._change(request)

    @property
    def _view(self) -> View:
        assert self._telemetry.view
        return self._telemetry.view

    @property
    def _steering(self) -> bool:
        return self._telemetry.connected and self._telemetry.role == "leading"

    async def _change(self, request: ControlRequest) -> ControlReply:
        asked, copies = request.action, self._copies
        actions, error = self._actions(request), None
        if setting := kept_by_file(self.config, asked):
            lifted = "would be lifted" if request.dry_run else "is lifted"
            error = f"the override {lifted}, but " * bool(actions)
            error += f"the config file sets {setting}; change it there, and reload"
        if not actions:
            lines = [] if error else [f"Nothing to do: no such {LIFTS[asked.command]} is in force."]
            return ControlReply(lines=lines, error=error)

        after = copies.current.merged(actions).trimmed(copies.size)
        if any(a.standing for a in actions) and len(after.encode()) > copies.size:
            raise OperationError(
                "the overrides would be over limits.payload_bytes; lift some first"
            )
        wanted = overlaid(self.config, after.actions)
        found = await self._preview(asked, wanted)
        warnings = _cautions(asked, wanted)
        if found.stranded and asked.command == "drain" and not request.force:
            outcome = "It would need" if request.dry_run else "Nothing was changed without"
            error = f"this drain may strand traffic: {found.stranded}. {outcome} --force"
            return ControlReply(lines=found.lines, error=error)
        warnings += [f"traffic may be stranded: {found.stranded}"] if found.stranded else []
        if request.dry_run:
            lines = [*found.lines, "Dry run: nothing was changed."]
            return ControlReply(lines=lines, warnings=warnings, error=error)

        # Stamped again, since the preview may have taken a while.
        copies.add(actions := self._actions(request))
        warnings += await self._settled(actions)
        return ControlReply(
            lines=[*map(str, actions), *found.lines], warnings=warnings, error=error
        )

    def _actions(self, request: ControlRequest) -> list[Action]:
        """What to record. Lifting needs no valid name, as a reload may have removed it."""
        asked, current = request.action, self._copies.current
        wall = round(self._telemetry.clock.wall(), 3)
        lifted = [
            action
            for action in current.standing
            if action.subject[:3] == (LIFTS.get(asked.command), asked.site, asked.node)
            and asked.content in (None, action.content)
        ]
        if not lifted and (why := misfit(self.config, asked)):
            raise InputError(why)
        running = overlaid(self.config, current.actions)
        for site, share in (asked.split or {}).items():
            if share and site in running.sites and running.sites[site].drain:
                raise InputError(f"{site} is drained, so no split can be pinned to it")

        until = request.duration and round(wall + request.duration, 3)
        stamp = {"time": wall, "until": until, "revision": current.next_revision(wall)}
        action = asked.model_copy(update=stamp)
        return [action.lifting(each) for each in lifted] if asked.command in LIFTS else [action]

    async def _preview(self, asked: Action, wanted: Config) -> Preview:
        if asked.command == "pause":
            return Preview(
                ["Replicas and splits stay as they are, except to steer around a failure."]
            )
        try:
            return await asyncio.to_thread(preview, self._view, wanted)
        except Exception:  # In an incident, a command must not depend on an estimate.
            log.exception("cannot estimate what %s would move", asked.words)
            return Preview([], stranded="the estimate failed, so that cannot be ruled out")

    async def _settled(self, actions: list[Action]) -> list[str]:
        """Waits until every view shows `actions`. Returns what could still undo them."""
        copies, warnings = self._copies, []
        while self._applied.merged(actions).trimmed(copies.size) != self._applied:  # noqa: ASYNC110
            await asyncio.sleep(_POLL)
        with suppress(TimeoutError):
            async with asyncio.timeout(ECHO_TIMEOUT):
                while self._steering and not copies.shared:  # noqa: ASYNC110
                    await asyncio.sleep(_POLL)
        if not self._steering:
            warnings.append("nothing moves until the controller is connected to the broker")
        elif not copies.shared:
            warnings.append(
                "the broker has not taken it, so a standby would not know; "
                "its ACL must let the controller write controller/overrides"
            )
        if not copies.healthy:
            warnings.append("it could not be saved in state_dir; the log has the cause")
        return warnings

    def _progress(self, site: str) -> str | None:
        view = self._view
        if site not in view.config.sites or not view.config.sites[site].drain:
            raise OperationError(f"{site} is no longer being drained")
        if not (self._steering and self._observed):
            return "the controller to connect to the broker"
        if self._telemetry.stuck():
            return "the control loop, which is stuck"
        drained = view.conditions[view.network.names.site_index[site]] == "drained"
        if view.config.paused and not drained:
            ends = any(a.command == "pause" and a.until for a in self._copies.current.standing)
            if ends and not self.config.paused:
                return "the pause to end"
            raise OperationError(f"the drain of {site} is in force, but the pause blocks it")
        if drained and (blind := unconfirmable(view, site)):
            raise OperationError(
                f"no split names {site} now, but nothing proves that the proxies obey: "
                f"rollout.confirm is false, and no counts by site come from {listed(blind)}"
            )
        return self._drains.waiting_for(view, self._observed, site, self._lost_agents)


def _cautions(asked: Action, wanted: Config) -> list[str]:
    found = []
    if wanted.paused and asked.command in ("drain", "undrain", "unpin-split"):
        found.append("the controller is paused, so nothing moves until it resumes")
    if wanted.paused and asked.command == "pin-split":
        found.append("the controller is paused, so no replicas are added for the pin")
    pinned = [
        name
        for name, node in wanted.access_nodes.items()
        if any(split.get(asked.site or "") for split in node.pinned_split.values())
    ]
    if asked.command == "drain" and pinned:
        found.append(f"the pinned splits of {listed(pinned)} name {asked.site}; the drain wins")
    return found
