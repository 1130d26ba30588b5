"""Whether a replica can serve: at first, and from then on."""

import asyncio
import logging
from typing import NoReturn

from controller.agents import http
from controller.agents.site.drivers import Driver
from controller.agents.site.replicas import Replica
from controller.agents.site.settings import ContentSettings, SiteSettings
from controller.errors import OperationError

log = logging.getLogger(__name__)


class Checks:
    """Each raises OperationError, with the cause, for a replica that should be replaced."""

    def __init__(self, settings: SiteSettings, driver: Driver) -> None:
        self._settings, self._health, self._driver = settings, settings.health, driver

    async def warm_up(self, replica: Replica) -> None:
        timeout, problem = self._settings.start_timeout, "no answer"
        pending, pause = list(self._content(replica).prefetch), 0.025
        try:
            async with asyncio.timeout(timeout):
                while problem := await self.problem(replica):
                    await asyncio.sleep(pause := min(2 * pause, self._health.period))
                while pending:
                    problem = f"prefetching {pending[0]} took too long"
                    if failure := await self._prefetch(replica, pending[0]):
                        problem = failure
                        await self.problem(replica)
                        await asyncio.sleep(self._health.period)
                    else:
                        del pending[0]
        except TimeoutError:
            raise OperationError(f"not ready after {timeout:g}s: {problem}") from None

    async def watch(self, replica: Replica) -> NoReturn:
        failures = 0
        while True:
            await asyncio.sleep(self._health.period)
            problem = await self.problem(replica)
            failures = failures + 1 if problem else 0
            if failures >= self._health.failures:
                raise OperationError(f"{failures} health checks failed: {problem}")

    async def problem(self, replica: Replica) -> str:
        """What one health check finds wrong, if anything. Raises if the replica has ended."""
        try:
            status = await self._get(replica, self._health.path, self._health.timeout)
            problem = "" if status < 400 else f"{self._health.path} answered {status}"
        except OperationError as error:
            problem = str(error)
        if (problem or self._driver.watchful) and await self._ended(replica):
            raise OperationError("it has ended")
        return problem

    async def _ended(self, replica: Replica) -> bool:
        try:
            return not await self._driver.running(replica)
        except OperationError:  # A driver that cannot tell leaves it to the health checks.
            return False

    async def _prefetch(self, replica: Replica, path: str) -> str:
        try:
            status = await self._get(replica, path, self._settings.start_timeout)
        except OperationError as error:
            return str(error)
        if 400 <= status < 500:
            # An object that was withdrawn must not keep the whole site from growing.
            log.warning(
                "%s: prefetching %s answered %d; going on without it", replica, path, status
            )
        return f"prefetching {path} answered {status}" if status >= 500 else ""

    async def _get(self, replica: Replica, path: str, timeout: float) -> int:
        url = f"http://{replica.address}{path}"
        return (await http.get(url, timeout, self._content(replica).host)).status

    def _content(self, replica: Replica) -> ContentSettings:
        return self._settings.contents.get(replica.content, ContentSettings())
