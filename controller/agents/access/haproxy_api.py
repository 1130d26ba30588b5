"""A client of HAProxy's runtime API, for both counting and steering."""

import asyncio
import csv
import os
import re
from collections.abc import Collection, Iterable
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from controller.errors import OperationError

_TIMEOUT = 5.0
_LINE_BYTES = 8000
"""A line of commands must fit HAProxy's buffer, which is 16 KB by default."""
_END = "\n\n"
"""Ends the answer to each command."""
_TCP = re.compile(r"(?:ipv[46]@)?\[?([^/]+?)\]?:(\d{1,5})")


@dataclass
class Server:
    weight: int
    backup: bool
    status: str
    """Such as `UP`, `UP 1/3`, `DOWN`, `MAINT (resolution)`, `DRAIN`, `NOLB` or `no check`."""
    check: str
    """The result of its last health check, such as `L7STS 404`."""
    address: str
    requests: int
    """Those that it was given and kept. It dips for a moment when one is retried."""
    configured: int = 1
    """Its weight in HAProxy's config."""
    has_agent_check: bool = False
    repeats: str = ""
    """For a backup, the server of its own backend whose health it tracks."""

    @property
    def usable(self) -> bool:
        return self.status.startswith(("UP", "no check"))


@dataclass
class Backend:
    requests: int = 0
    response_bytes: int = 0
    mode: str = ""
    algorithm: str = ""
    cookie: str = ""
    servers: dict[str, Server] = field(default_factory=dict)


def absolute(socket: str) -> str:
    """The same socket, from any working directory."""
    return socket if _TCP.fullmatch(socket) else str(Path(socket.removeprefix("unix@")).absolute())


class RuntimeApi:
    def __init__(self, socket: str, unmanaged: Collection[str] = ()) -> None:
        """The `unmanaged` backends and their stick tables are left out of every answer."""
        self._socket, self._unmanaged = socket, set(unmanaged)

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
        answer = await self._ask("show info;show stat -1 6 -1;show servers state")
        info, _, rest = answer.partition("\n# pxname,")
        table, found, state = rest.partition("\n# be_id ")
        try:
            if not (found and state.endswith(_END)):
                raise ValueError
            backends = _backends(f"pxname,{table.partition(_END)[0]}", f"be_id {state}")
        except (ValueError, LookupError, TypeError, csv.Error):
            raise OperationError(
                f"{self._socket} did not answer as HAProxy's stats socket does: {answer[:60]!r}"
            ) from None
        return _boot(info), {name: b for name, b in backends.items() if name not in self._unmanaged}

    async def sticky_tables(self) -> list[str]:
        """The stick tables that tie clients to servers, and not those that only count."""
        heading = re.compile(r"^# table: ([^,\s;]+),", re.MULTILINE)
        # HAProxy refuses a filter on what a table does not store. This one matches no entry.
        tables = [
            t for t in heading.findall(await self._ask("show table")) if t not in self._unmanaged
        ]
        return heading.findall(
            await self.run(f"show table {t} data.server_id lt 0" for t in tables)
        )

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


def _backends(table: str, state: str) -> dict[str, Backend]:
    backends: dict[str, Backend] = {}
    for row in csv.DictReader(table.splitlines()):
        backend = backends.setdefault(row["pxname"], Backend())
        if row["type"] == "1":
            # `stot` rises when a request arrives. `req_tot` waits for its end, so a site that
            # stalls would look like a fall in demand.
            backend.requests, backend.response_bytes = int(row["stot"]), int(row["bout"])
            backend.algorithm, backend.cookie = row.get("algo") or "", row.get("cookie") or ""
            backend.mode = row.get("mode") or ""
        else:
            tracked_in, _, tracked = (row.get("tracked") or "").partition("/")
            backend.servers[row["svname"]] = Server(
                # `weight` is lower than what was set while a server is in slow start.
                weight=int(row.get("uweight") or row["weight"]),
                backup=row["bck"] == "1",
                status=row["status"],
                check=f"{row['check_status'].removeprefix('* ')} {row['check_code']}".strip(),
                address=row.get("addr") or "",
                requests=max(0, int(row["stot"]) - int(row["wretr"]) - int(row["wredis"])),
                has_agent_check=bool(row.get("agent_status")),
                repeats=tracked if row["bck"] == "1" and tracked_in == row["pxname"] else "",
            )
    for row in csv.DictReader(state.splitlines(), delimiter=" "):
        if server := backends.get(row["be_name"], Backend()).servers.get(row["srv_name"]):
            server.configured = int(row["srv_iweight"])
    return backends
