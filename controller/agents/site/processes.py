"""Replicas as processes that outlive the agent, so that restarting it drops no request."""

import asyncio
import os
import signal
import socket
import subprocess
import time
from contextlib import suppress
from pathlib import Path

from controller.agents import external
from controller.agents.site.replicas import Replica
from controller.agents.site.settings import ProcessDriver
from controller.agents.site.templates import fill_all
from controller.errors import OperationError


class Processes:
    watchful = True

    def __init__(self, settings: ProcessDriver, stop_timeout: float) -> None:
        external.require(settings.command)
        self._settings, self._stop_timeout = settings, stop_timeout
        self._children: dict[int, subprocess.Popen[bytes]] = {}

    async def start(self, replica: Replica) -> None:
        folder = Path(replica.values["dir"])
        _check_free(replica.address)
        try:
            with (folder / "output.log").open("ab") as output:
                command = fill_all(self._settings.command, replica.values)
                child = external.spawn(command, output, folder)
            self._children[replica.slot] = child
            (folder / "pid").write_text(f"{child.pid}\n{_birth(child.pid)}\n")
        except OSError as error:
            if unrecorded := self._children.pop(replica.slot, None):
                external.signal_group(unrecorded.pid, signal.SIGKILL)
            raise OperationError(f"cannot write to {folder}: {error.strerror}") from None

    async def running(self, replica: Replica) -> bool:
        if child := self._children.get(replica.slot):
            return child.poll() is None
        pid, birth = _recorded(replica)
        return bool(birth) and _birth(pid) == birth

    async def stop(self, replica: Replica) -> None:
        child = self._children.get(replica.slot)
        pid = child.pid if child else _recorded(replica)[0]
        if was_running := await self.running(replica):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.Signals[self._settings.stop_signal])
        deadline = time.monotonic() + self._stop_timeout
        while await self.running(replica) and time.monotonic() < deadline:
            await asyncio.sleep(0.05)
        # An nginx worker whose master was killed goes on serving, and holds the port.
        if was_running or _left_behind(pid, Path(replica.values["dir"])):
            external.signal_group(pid, signal.SIGKILL)
        if child:
            while child.poll() is None:
                await asyncio.sleep(0.05)
            del self._children[replica.slot]


def _check_free(address: str) -> None:
    """Another program on the replica's port would pass its health check for it."""
    host, _, port = address.rpartition(":")
    with suppress(OSError, ValueError):
        socket.create_connection((host.strip("[]"), int(port)), timeout=0.1).close()
        raise OperationError("another program listens there")


def _recorded(replica: Replica) -> tuple[int, str]:
    try:
        pid, birth = Path(replica.values["dir"], "pid").read_text().split()
        return int(pid), birth
    except (OSError, ValueError):
        return 0, ""


def _birth(pid: int) -> str:
    """Tells a process from a later one with the same id. Empty if it has ended."""
    try:
        # The fields after the name, which may itself hold spaces and brackets; see proc(5).
        state, *fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except (OSError, ValueError):
        return ""
    return "" if state == b"Z" else f"{boot}/{int(fields[18])}"


def _left_behind(group: int, folder: Path) -> bool:
    """Whether a group whose leader is gone is still the replica's, and not a stranger's."""
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.getpgid(int(process.name)) == group and (process / "cwd").samefile(folder):
                return group > 0
    return False
