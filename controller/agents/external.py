"""Running an operator's commands: as argument lists, with a time limit, never through a shell."""

import asyncio
import os
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from controller.errors import InputError, OperationError

_SERVICE_ONLY = ("NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID", "CREDENTIALS_DIRECTORY")


class Unsuccessful(OperationError):
    """A program ran to its end, with a status other than 0."""


def find(program: str) -> str | None:
    """Debian keeps servers in sbin, which is not on an ordinary user's PATH."""
    path = f"{os.environ.get('PATH', os.defpath)}:/usr/local/sbin:/usr/sbin"
    return shutil.which(program, path=path)


def require(*commands: Sequence[str] | None) -> None:
    """Fail at start-up, and not at the first change, on a program that is not there."""
    for program, *_ in filter(None, commands):
        if "{" not in program and not find(program):
            raise InputError(f"the program {program!r} is not installed, or is not executable")


def spawn(
    arguments: Sequence[str], output: IO[bytes], folder: Path | None = None
) -> subprocess.Popen[bytes]:
    """Start a program in a session of its own, where signals meant for the agent do not reach."""
    try:
        return subprocess.Popen(
            [Path(find(arguments[0]) or arguments[0]).absolute(), *arguments[1:]],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            env={key: value for key, value in os.environ.items() if key not in _SERVICE_ONLY},
            start_new_session=True,
        )
    except OSError as error:
        raise OperationError(f"cannot run {arguments[0]}: {error.strerror}") from None


async def run(arguments: Sequence[str], timeout: float) -> None:
    # A file and not a pipe, which a daemon that the program leaves behind would hold open.
    with _scratch() as output:
        process, pause = spawn(arguments, output), 0.005
        try:
            async with asyncio.timeout(timeout):
                while process.poll() is None:
                    await asyncio.sleep(pause := min(2 * pause, 0.1))
        except TimeoutError:
            signal_group(process.pid, signal.SIGKILL)
            raise OperationError(f"{_shown(arguments)} took over {timeout:g}s") from None
        if process.returncode:
            said = last_words(output)
            raise Unsuccessful(f"{_shown(arguments)} exited with {process.returncode}{said}")


def signal_group(group: int, number: int) -> None:
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def last_words(output: IO[bytes]) -> str:
    """The end of a program's output, as a suffix for a message."""
    output.seek(max(0, output.seek(0, os.SEEK_END) - 1000))
    lines = output.read().decode(errors="replace").strip().splitlines()
    return f": {' | '.join(lines[-3:])}" if lines else ""


def _scratch() -> IO[bytes]:
    try:
        return tempfile.TemporaryFile()
    except OSError:  # A full disk costs the program's output, and nothing more.
        return Path(os.devnull).open("w+b")


def _shown(arguments: Sequence[str]) -> str:
    # The later arguments may hold a token.
    return f"`{' '.join(arguments[:2])}{' …' * (len(arguments) > 2)}`"
