"""A client of HAProxy's runtime API, for both counting and steering."""

import asyncio
import csv
import os
import re
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass, field

from controller.errors import OperationError

_TIMEOUT = 5.0
_LINE_BYTES = 8000
"""A line of commands must fit HAProxy's buffer, which is 16 KB by default."""
_TCP = re.compile(r"(?:ipv[46]@)?\[?([^/]+?)\]?:(\d{1,5})")


@dataclass
class Backend:
    requests: int = 0
    algorithm: str = ""
    weights: dict[str, int] = field(default_factory=dict)
    """By server, without the backups."""
    backups: dict[str, int] = field(default_factory=dict)


class RuntimeApi:
    def __init__(self, socket: str) -> None:
        self._socket = socket

    async def boot(self) -> str:
        """Names the running process, more cheaply than `read`."""
        return _boot(await self._ask("show info"))

    async def run(self, commands: Iterable[str]) -> str:
        """Returns what HAProxy said to them."""
        lines = [""]
        for command in commands:
            if len(lines[-1]) > _LINE_BYTES:
                lines.append("")
            lines[-1] += f"{command};"
        return "".join([await self._ask(line.rstrip(";")) for line in lines if line])

    async def read(self) -> tuple[str, dict[str, Backend]]:
        """The running process, and its backends by name."""
        # On one connection, so that both answers come from the same process. 6 selects backends
        # and servers.
        answer = await self._ask("show info;show stat -1 6 -1")
        info, found, table = answer.partition("\n# pxname,")
        try:
            if not (found and table.endswith("\n\n")):
                raise ValueError
            return _boot(info), _backends(f"pxname,{table}")
        except (ValueError, LookupError, TypeError, csv.Error):
            raise OperationError(
                f"{self._socket} did not answer as HAProxy's stats socket does: {answer[:60]!r}"
            ) from None

    async def _ask(self, line: str) -> str:
        try:
            async with asyncio.timeout(_TIMEOUT):
                if address := _TCP.fullmatch(self._socket):
                    reader, writer = await asyncio.open_connection(address[1], int(address[2]))
                else:
                    path = self._socket.removeprefix("unix@")
                    reader, writer = await asyncio.open_unix_connection(path)
                with closing(writer):
                    writer.write(f"{line}\n".encode())
                    return (await reader.read()).decode(errors="replace")
        except TimeoutError:
            reason = f"no answer in {_TIMEOUT:g}s"
        except (OSError, OverflowError, UnicodeError) as error:
            number = getattr(error, "errno", None) or 0
            reason = os.strerror(number) if number > 0 else str(error)
        raise OperationError(f"cannot reach HAProxy at {self._socket}: {reason}")


def _boot(info: str) -> str:
    """Changes with each reload. In a container the process id alone may not."""
    return "-".join(re.findall(r"^(?:Pid|Start_time_sec): (\d+)", info, re.MULTILINE))


def _backends(table: str) -> dict[str, Backend]:
    backends: dict[str, Backend] = {}
    for row in csv.DictReader(table.splitlines()):
        backend = backends.setdefault(row["pxname"], Backend())
        if row["type"] == "1":
            # A backend in TCP mode has only connections to count.
            backend.requests = int(row["req_tot"] or row["stot"])
            backend.algorithm = row.get("algo") or ""
        else:
            # `weight` is lower than what was set while a server is in slow start.
            servers = backend.backups if row["bck"] == "1" else backend.weights
            servers[row["svname"]] = int(row.get("uweight") or row["weight"])
    return backends
