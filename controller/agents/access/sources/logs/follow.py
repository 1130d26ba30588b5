"""Counting requests by following log files through their rotation."""

import asyncio
import logging
import os
import re
import secrets
import stat
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from controller.agents.access.log_settings import Logs
from controller.agents.access.sources.logs.formats import Parser
from controller.agents.access.sources.logs.request import MAX_LINE, Remark, Request, Unreadable
from controller.agents.access.sources.logs.rules import Rules
from controller.base.logs import Throttled
from controller.errors import InputError, OperationError
from controller.protocol.messages import Counters

log = logging.getLogger(__name__)

_CHUNK = 262_144
_POLL = 0.25
"""Seconds between reads. A truncation loses what was written since the last one."""
_LINGER = 60.0
"""A renamed file is read until it has been quiet this long: its writer reopens only when told."""
_MARK = 256
"""Bytes before the offset that are kept, to notice a file that was truncated and has regrown."""
_FIELDS = re.compile(rb"^(?:\xef\xbb\xbf)?(#fields:.*)\n", re.IGNORECASE | re.MULTILINE)


class _OpenLog:
    def __init__(self, path: Path, *, from_start: bool) -> None:
        # Opening a named pipe would otherwise wait for a writer.
        self._descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        self.identity = os.fstat(self._descriptor)
        if not stat.S_ISREG(self.identity.st_mode):
            self.close()
            raise OSError(0, "not a regular file")
        self._offset = 0 if from_start else self.identity.st_size
        self._mark = self._before_offset()
        self._unfinished = b""
        self._skip = self._mark[-1:] not in (b"", b"\n")
        self._header_before = self._offset
        self.grew_at = time.monotonic()

    def batches(self) -> Iterator[list[bytes]]:
        """The whole lines that have been added, up to the present end of the file."""
        if self._header_before:
            yield from self._header()
            self._header_before = 0
        if self._before_offset() != self._mark:
            self._offset, self._mark, self._unfinished, self._skip = 0, b"", b"", False
        end = os.fstat(self._descriptor).st_size
        while self._offset < end and (data := os.pread(self._descriptor, _CHUNK, self._offset)):
            self._offset += len(data)
            self._mark, self.grew_at = (self._mark + data)[-_MARK:], time.monotonic()
            # A writer that does not append leaves a hole of zeros after a truncation.
            *lines, unfinished = (self._unfinished + data.replace(b"\0", b"")).split(b"\n")
            self._unfinished = unfinished[: MAX_LINE + 1]
            if lines and self._skip:
                lines, self._skip = lines[1:], False
            yield lines

    def close(self) -> None:
        os.close(self._descriptor)

    def _header(self) -> Iterator[list[bytes]]:
        """A W3C log that is joined midway needs the last `#Fields` line before that point."""
        if not os.pread(self._descriptor, 4, 0).removeprefix(b"\xef\xbb\xbf").startswith(b"#"):
            return
        for end in range(self._header_before, 0, MAX_LINE - _CHUNK):
            start = max(end - _CHUNK, 0)
            found = _FIELDS.findall(os.pread(self._descriptor, end - start, start))
            yield found[-1:]
            if found:
                return

    def _before_offset(self) -> bytes:
        size = min(self._offset, _MARK)
        return os.pread(self._descriptor, size, self._offset - size)


class Follower:
    """The lines written to one path from now on, whichever file is there at the time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._current: _OpenLog | None = None
        self._rotated: list[_OpenLog] = []
        self._from_start = False
        self.problem = ""
        self._reopen()

    def batches(self) -> Iterator[list[bytes]]:
        self._reopen()
        try:
            for file in filter(None, (*self._rotated, self._current)):
                yield from file.batches()
        except OSError as error:
            self.problem = f"{self._path}: {error.strerror}"
        for file in self._rotated[:]:
            if time.monotonic() - file.grew_at > _LINGER:
                self._rotated.remove(file)
                file.close()

    def close(self) -> None:
        for file in filter(None, (*self._rotated, self._current)):
            file.close()

    def _reopen(self) -> None:
        self.problem = ""
        try:
            if self._current and os.path.samestat(self._path.stat(), self._current.identity):
                return
            known = [f for f in self._rotated if os.path.samestat(self._path.stat(), f.identity)]
            file = known[0] if known else _OpenLog(self._path, from_start=self._from_start)
        except OSError as error:
            # All of a file that appears is news. One that could not be read holds a backlog,
            # which would look like a flood.
            self._from_start = isinstance(error, FileNotFoundError)
            if not (self._from_start and self._current):
                self.problem = f"{self._path}: {error.strerror}"
            return
        if self._current:
            self._current.grew_at = time.monotonic()
            self._rotated = [f for f in (*self._rotated, self._current) if f is not file]
        self._current, self._from_start = file, True


class LogCounter:
    """`site_of` names the site, or the origin, that has a content's upstream address."""

    def __init__(
        self, settings: Logs, site_of: Callable[[str, str], str | None] | None = None
    ) -> None:
        if not settings.files:
            raise InputError("logs.files names no file to follow")
        parsers = {path: Parser(settings.json_keys, settings.log_format) for path in settings.files}
        self._followers = {Follower(path): parser for path, parser in parsers.items()}
        self._rules = Rules(settings.rules)
        self._requests = Counter(dict.fromkeys(self._rules.contents, 0))
        self._site, self._site_of = settings.site, site_of
        self._by_site: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._bytes: Counter[str] = Counter()
        self._boot = secrets.token_hex(6)
        self._understood, self._complaint = False, ""
        self._matched = False
        self._reading = asyncio.Lock()
        self._warnings = Throttled(log, period=600)

    async def follow(self) -> None:
        try:
            while True:
                await self._catch_up()
                await asyncio.sleep(_POLL)
        finally:
            for follower in self._followers:
                follower.close()

    async def count(self) -> Counters:
        """Raises when the counts would understate demand."""
        await self._catch_up()
        problems = [follower.problem for follower in self._followers if follower.problem]
        if self._complaint and not self._understood:
            problems.append(self._complaint)
        self._understood, self._complaint = False, ""
        if problems:
            # A new boot tells the controller not to take a rate across the gap.
            self._boot = secrets.token_hex(6)
            raise OperationError(problems[0])
        return Counters(
            boot=self._boot,
            time=time.time(),
            requests=dict(self._requests),
            by_site={content: dict(sites) for content, sites in self._by_site.items()} or None,
            bytes=dict(self._bytes) or None,
        )

    async def _catch_up(self) -> None:
        async with self._reading:
            for follower, parser in self._followers.items():
                for lines in follower.batches():
                    self._tally(parser, lines)
                    await asyncio.sleep(0)  # A busy log must not hold up a split.

    def _tally(self, parser: Parser, lines: list[bytes]) -> None:
        for raw in lines:
            if not (line := raw.decode(errors="surrogateescape").strip("\ufeff \t\r")):
                continue
            try:
                request = parser.parse(line)
                if not (self._rules.contents or request.backend):
                    raise Unreadable("no content, as logs.rules is empty")
                match = self._rules.match(request)
            except Remark:
                continue
            except Unreadable as error:
                self._complaint = f"a log line is not counted ({error}): {line[:120]!r}"
                self._warnings.warning(str(error), time.monotonic(), self._complaint)
                continue
            self._understood = True
            if match:
                self._add(match.content, request)
                self._matched = True
            elif not self._matched:
                text = f"no request has met a rule yet, such as this one: {line[:120]!r}"
                self._warnings.warning("rules", time.monotonic(), text)

    def _add(self, content: str, request: Request) -> None:
        self._requests[content] += request.count
        if (size := request.bytes) is not None:
            self._bytes[content] += size * request.count
        site = self._site
        if not site and self._site_of and (address := request.upstream_address):
            site = self._site_of(content, address)
        if site:
            self._by_site[content][site] += request.count
