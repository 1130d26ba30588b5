"""The local socket in `state_dir`: one JSON line in, and one out.

Whoever may open it is trusted as whoever may edit the config is. Only the holder of the state
directory's lock listens, so a socket that it finds there is a dead one.
"""

import asyncio
import logging
import os
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Annotated

from pydantic import Field

from controller.errors import InputError, OperationError
from controller.protocol.messages import Message, Refused
from controller.protocol.overrides import Action

log = logging.getLogger(__name__)

SOCKET = "control.sock"
LONGEST_OVERRIDE = 366 * 86400
_LONGEST_PATH = 100
"""Of a socket's address, on every system."""
_TIMEOUT, _RETRY = 150.0, 2.0
"""A reply waits for the control loop, whose first step may have code to compile."""


class ControlRequest(Message):
    action: Action
    force: bool = False
    dry_run: bool = False
    progress: bool = False
    """Only ask how far this drain has come."""
    duration: Annotated[float, Field(gt=0, le=LONGEST_OVERRIDE)] | None = None


class ControlReply(Message):
    lines: list[str] = Field(default_factory=list)
    warnings: list[str] = Field(default_factory=list)
    waiting_for: str | None = None
    error: str | None = None
    bad_input: bool = False


Handler = Callable[[ControlRequest], Awaitable[ControlReply]]


class NoAnswer(OperationError):
    """No daemon is there now, though one may come."""


def ask(folder: Path, request: ControlRequest) -> ControlReply:
    path = folder / SOCKET
    try:
        with socket.socket(socket.AF_UNIX) as client, _address(path) as address:
            client.settimeout(_TIMEOUT)
            client.connect(address)
            client.sendall(request.encode() + b"\n")
            with client.makefile("rb") as stream:
                return ControlReply.decode(stream.readline())
    except PermissionError:
        raise OperationError(
            f"no permission to use {path}, so nothing was changed; "
            "run this as root or as the daemon's user"
        ) from None
    except (FileNotFoundError, NotADirectoryError, ConnectionRefusedError):
        raise NoAnswer(
            f"no controller listens at {path}, so nothing was changed. Is it running, with this "
            "state_dir? A shadow takes no commands"
        ) from None
    except (OSError, Refused):
        raise NoAnswer(
            f"the controller at {path} did not answer; `status` shows whether it took the command"
        ) from None


@asynccontextmanager
async def serve(folder: Path, handle: Handler) -> AsyncIterator[None]:
    """Control must not depend on the socket, so a failure to make it is only logged and retried."""
    path = folder / SOCKET
    task = asyncio.create_task(_listen(path, handle))
    await asyncio.sleep(0)  # So that a command can follow the daemon's "ready" at once.
    try:
        yield
    finally:
        task.cancel()
        await asyncio.gather(task, return_exceptions=True)
        with suppress(OSError):
            path.unlink()


async def _listen(path: Path, handle: Handler) -> None:
    complained = False
    while True:
        try:
            with _bound(path) as listener:
                server = await asyncio.start_unix_server(partial(_converse, handle), sock=listener)
                await server.serve_forever()
        except OSError as error:
            if not complained:
                log.error("cannot take commands at %s: %s; trying again", path, error.strerror)
            complained = True
            await asyncio.sleep(_RETRY)


async def _converse(
    handle: Handler, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    try:
        with suppress(OSError, asyncio.CancelledError):
            writer.write((await _reply(handle, reader)).encode() + b"\n")
            await writer.drain()
    finally:
        writer.close()


async def _reply(handle: Handler, reader: asyncio.StreamReader) -> ControlReply:
    try:
        request = ControlRequest.decode(await asyncio.wait_for(reader.readline(), 5))
    except ValueError as error:
        return ControlReply(error=f"not a request that is known here: {error}", bad_input=True)
    try:
        return await handle(request)
    except (InputError, OperationError) as error:
        return ControlReply(error=str(error), bad_input=isinstance(error, InputError))


def _bound(path: Path) -> socket.socket:
    path.unlink(missing_ok=True)
    listener = socket.socket(socket.AF_UNIX)
    try:
        with _address(path) as address:
            listener.bind(address)
        # Nobody can connect before `listen`, so the umask's mode is never in effect.
        path.chmod(0o600)
    except OSError:
        listener.close()
        raise
    return listener


@contextmanager
def _address(path: Path) -> Iterator[str]:
    """A path that is too long for a socket is reached through a descriptor of its folder."""
    if len(os.fsencode(path)) <= _LONGEST_PATH:
        yield str(path)
        return
    folder = os.open(path.parent, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
