"""The ways to start and stop a replica."""

from typing import Protocol

from controller.agents import external
from controller.agents.site.processes import Processes
from controller.agents.site.replicas import Replica
from controller.agents.site.settings import CommandsDriver, SiteSettings, SystemdDriver
from controller.agents.site.templates import fill_all
from controller.errors import OperationError

_QUERY_TIMEOUT = 10.0


class Driver(Protocol):
    """Each method raises OperationError when it cannot do its job."""

    watchful: bool
    """Whether `running` is cheap enough to ask while the health checks pass."""

    async def start(self, replica: Replica) -> None: ...

    async def running(self, replica: Replica) -> bool: ...

    async def stop(self, replica: Replica) -> None:
        """Returns once nothing of the replica is left. It may never have started."""


class CommandDriver:
    watchful = False

    def __init__(self, commands: CommandsDriver, start_timeout: float, stop_timeout: float) -> None:
        external.require(commands.start, commands.stop, commands.running)
        self._commands = commands
        self._start_timeout, self._stop_timeout = start_timeout, stop_timeout

    async def start(self, replica: Replica) -> None:
        await external.run(fill_all(self._commands.start, replica.values), self._start_timeout)

    async def running(self, replica: Replica) -> bool:
        try:
            await external.run(fill_all(self._commands.running, replica.values), _QUERY_TIMEOUT)
        except external.Unsuccessful:
            return False
        return True

    async def stop(self, replica: Replica) -> None:
        try:
            await external.run(fill_all(self._commands.stop, replica.values), self._stop_timeout)
        except external.Unsuccessful:
            # Many tools complain when asked to stop what is already gone.
            if await self.running(replica):
                raise
        else:
            if await self.running(replica):
                raise OperationError("it is still running after the stop command")


def driver_for(settings: SiteSettings) -> Driver:
    if settings.process:
        return Processes(settings.process, settings.stop_timeout)
    commands = _unit_commands(settings.systemd) if settings.systemd else settings.commands
    assert commands, "the settings hold exactly one driver"
    return CommandDriver(commands, settings.start_timeout, settings.stop_timeout)


def _unit_commands(systemd: SystemdDriver) -> CommandsDriver:
    return CommandsDriver(
        # A unit that was left running may have the files of another content loaded.
        start=[*systemd.systemctl, "restart", systemd.unit],
        stop=[*systemd.systemctl, "stop", systemd.unit],
        running=[*systemd.systemctl, "is-active", "--quiet", systemd.unit],
    )
