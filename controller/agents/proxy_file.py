"""A generated part of a proxy's config: written, tested, reloaded, and put back on failure."""

import asyncio
import hashlib
import re
import time
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from controller.agents import external, http
from controller.agents.settings import Arguments, Period, Url
from controller.base.atomic import replace_file
from controller.config.schema import Duration, Location, Section
from controller.errors import OperationError

ADDRESS_PATTERN = r"^[A-Za-z0-9_./:\[\]-]+$"
"""A host and port, or `unix:PATH`, with nothing that nginx would read as syntax."""

_RETRY = 3.0
"""Seconds before a file that was refused is tried again."""


class Reloading(Section):
    file: Location
    test: Arguments | None = None
    reload: Arguments | None = None
    verify_url: Url | None = None
    """Answers with the version of the file that the proxy is running."""
    settle: Duration = 0.5
    """nginx's old workers go on accepting connections for a moment after the new ones start."""
    timeout: Period = 10.0


def identifier(content: str) -> str:
    """The name of a content's upstream or variable in nginx."""
    return "cdn_" + re.sub(r"\W", "_", content, flags=re.ASCII).lower()


def check_identifiers(contents: Iterable[str]) -> None:
    taken = {"cdn_version": "the file's version"}
    for content in contents:
        if (rival := taken.setdefault(identifier(content), content)) != content:
            raise ValueError(f"{content} and {rival} would both be {identifier(content)} in nginx")


def version_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def upstream(content: str, servers: Collection[str]) -> str:
    name = identifier(content)
    lines = "".join(f"    server {server};\n" for server in servers)
    # Without a shared zone, each worker would take its own turns through the servers.
    return f"upstream {name} {{\n    zone {name} {512 + 2 * len(servers)}k;\n{lines}}}\n"


def nginx_file(blocks: Iterable[str]) -> tuple[str, str]:
    """The text and the version of a file for nginx's `http` block."""
    body = "".join(blocks)
    version = version_of(body)
    head = "# Written by cdn-controller. Changes are overwritten.\n"
    return f'{head}map "" $cdn_version {{ default {version}; }}\n{body}', version


class ProxyFile:
    def __init__(self, settings: Reloading, start: Arguments | None = None) -> None:
        """`start` takes the place of the reload when nothing listens at `verify_url`."""
        external.require(settings.test, settings.reload, start)
        self._settings, self._start = settings, start
        self._loaded = ""
        self._refused = "", 0.0, ""

    async def install(self, text: str, version: str) -> None:
        """Returns once the proxy runs `text`. Cheap when it already does."""
        path = self._settings.file
        try:
            before = _contents(path)
            if self._loaded == version and before == text.encode() and await self._runs(version):
                return
            refused, retry_at, reason = self._refused
            if refused != version or time.monotonic() >= retry_at:
                return await self._change(before, text, version)
        except (OSError, OperationError) as error:
            reason = f"{path}: {error.strerror if isinstance(error, OSError) else error}"
            self._refused = version, time.monotonic() + _RETRY, reason
        raise OperationError(reason)

    async def absent(self) -> bool:
        """Whether the proxy is known not to be running."""
        try:
            if self._settings.verify_url:
                await http.get(self._settings.verify_url, self._settings.timeout)
        except OperationError as error:
            return isinstance(error, http.NotListening)
        return False

    async def _change(self, before: bytes | None, text: str, version: str) -> None:
        settings, signalled = self._settings, False
        self._loaded = ""
        replace_file(settings.file, text.encode())
        try:
            await self._run(settings.test)
            signalled = True
            await self._load()
            await self._await_version(version)
        except BaseException as error:  # Cancellation too must leave no untested file behind.
            if before is None:
                settings.file.unlink()
            else:
                replace_file(settings.file, before)
            if signalled and isinstance(error, OperationError):
                with suppress(OperationError):
                    await self._load()
            raise
        await asyncio.sleep(settings.settle)
        self._loaded = version

    async def _load(self) -> None:
        starting = self._start and await self.absent()
        try:
            await self._run(self._start if starting else self._settings.reload)
        except OperationError as error:
            if self._start and await self._taken():
                url = self._settings.verify_url
                raise OperationError(
                    f"{url} answers, but with no version: does another server have that port? "
                    f"{error}"
                ) from None
            raise

    async def _taken(self) -> bool:
        """Whether something that does not run this file answers at `verify_url`."""
        with suppress(OperationError):
            if url := self._settings.verify_url:
                answer = await http.get(url, self._settings.timeout)
                return not re.fullmatch(r"[0-9a-f]+", answer.text.strip())
        return False

    async def _await_version(self, version: str) -> None:
        # A reload only sends a signal, and succeeds even if the proxy then rejects the config.
        deadline = time.monotonic() + self._settings.timeout
        while not await self._runs(version):
            if time.monotonic() > deadline or (self._start and await self.absent()):
                raise OperationError(f"{self._settings.verify_url} did not show the new version")
            await asyncio.sleep(0.05)

    async def _runs(self, version: str) -> bool:
        if self._settings.verify_url is None:
            return True
        try:
            answer = await http.get(self._settings.verify_url, self._settings.timeout)
        except OperationError:
            return False
        return answer.text.strip() == version

    async def _run(self, command: Arguments | None) -> None:
        if command:
            await external.run(command, self._settings.timeout)


def _contents(path: Path) -> bytes | None:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        return None
