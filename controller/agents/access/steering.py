"""One round of steering: observe the proxy, decide, apply, and say what came of it."""

import logging
import math
from pathlib import Path

from controller.agents.access.failover import LocalFailover, NamedSites, RouteChoice
from controller.agents.access.proxies.base import Observation, Proxy
from controller.agents.store import JsonStateFile
from controller.errors import OperationError
from controller.protocol.messages import AccessStatus, SplitCommand

log = logging.getLogger(__name__)

_MOST_PROBLEMS, _LONGEST_PROBLEM = 20, 400
"""These keep a status within the broker's and the controller's size limits."""


class Steering:
    def __init__(self, proxy: Proxy, state_dir: Path | None = None) -> None:
        self._saved = JsonStateFile(state_dir / "named.json", NamedSites) if state_dir else None
        self._proxy, self._failover = (
            proxy,
            LocalFailover(self._saved.load() if self._saved else None),
        )
        self._decision = RouteChoice()
        self._epoch: int | None = None
        self._settling: dict[int, float] = {}
        """When each applied epoch can be confirmed. The next may be applied before that."""
        self._problems: list[str] = []

    async def step(self, command: SplitCommand | None, now: float) -> AccessStatus:
        """Until there is a command, as in shadow mode, it only observes."""
        decision, problems = RouteChoice(), []
        try:
            observed = await self._proxy.observe()
            decision = self._failover.decide(command, observed.pools, now)
            problems = decision.problems + _relevant(observed, command)
            self._log_health(decision)
            self._decision = decision
            if command:
                if self._saved:
                    self._saved.save(self._failover.named)
                settled_at = await self._proxy.apply(decision.routes)
                if decision.confirmed:
                    self._confirm(command.epoch, settled_at or now, now)
        except OperationError as error:
            failed = f"the split of epoch {command.epoch} is not in force: " if command else ""
            problems.insert(0, f"{failed}{error}")

        for problem in problems:
            if problem not in self._problems:
                log.warning("%s", problem)
        self._problems = problems
        return AccessStatus(
            online=True,
            epoch=self._epoch,
            up=decision.up or None,
            down=decision.down or None,
            problems=[text[:_LONGEST_PROBLEM] for text in problems[:_MOST_PROBLEMS]] or None,
        )

    async def leave(self) -> None:
        try:
            await self._proxy.leave(self._decision.routes)
        except OperationError as error:
            log.warning("the proxy is left as it is: %s", error)

    def _confirm(self, applied: int, settled_at: float, now: float) -> None:
        self._settling.pop(applied, None)
        if applied != self._epoch and settled_at < math.inf:
            self._settling[applied] = settled_at
        if due := [epoch for epoch, at in self._settling.items() if at <= now]:
            self._epoch = latest = max(due)
            self._settling = {epoch: at for epoch, at in self._settling.items() if epoch > latest}
            log.info("the split of epoch %d is in force", latest)

    def _log_health(self, decision: RouteChoice) -> None:
        before, after = (
            {(content, site) for content, sites in each.down.items() for site in sites}
            for each in (self._decision, decision)
        )
        for content, site in sorted(after - before):
            log.warning("%r is down for %r", site[:128], content)
        for content, site in sorted(before - after):
            log.info("%r is no longer down for %r", site[:128], content)


def _relevant(observed: Observation, command: SplitCommand | None) -> list[str]:
    """Before the first split, any pool may turn out to be steered."""
    return [
        problem
        for name, problems in observed.problems.items()
        if not (command and name in observed.pools) or observed.pools[name].content in command.split
        for problem in problems
    ]
