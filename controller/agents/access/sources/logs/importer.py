"""Logs to a trace. Memory grows with the trace, and not with the logs."""

import csv
import gzip
import io
import math
import sys
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Any, TextIO

from controller.agents.access.log_settings import Logs
from controller.agents.access.sources.logs.formats import MAX_LINE, Parser, Unreadable, unix_time
from controller.agents.access.sources.logs.rules import Rules
from controller.errors import InputError
from controller.formats.text import NOT_TEXT, evident_encoding

_LONGEST_LULL = 3600.0
"""A node that logs nothing for longer than this has a log missing, not a spell without demand."""


@dataclass
class Skipped:
    first: str
    """The place and text of the first such line."""
    lines: int = 0


class Importer:
    def __init__(self, settings: Logs, period: float, zone: tzinfo) -> None:
        self._parser, self._rules = Parser(settings.json_keys), Rules(settings.rules)
        self._period, self._zone = period, zone
        self._nodes: defaultdict[str, defaultdict[int, Counter[str]]]
        self._nodes = defaultdict(lambda: defaultdict(Counter))
        self.counted = 0
        self.skipped: dict[str, Skipped] = {}
        """By reason."""

    def read(self, node: str, source: str) -> None:
        """Count one log. Its lines may be in any order, and so may the logs."""
        samples = self._nodes[node]
        for number, line in enumerate(_lines(source), 1):
            if not line:
                continue
            try:
                request = self._parser.parse(line)
                # The nudge keeps 0.3 / 0.1 from falling into the sample before.
                sample = math.floor((unix_time(request.stamp, self._zone) + 1e-6) / self._period)
                counts = samples[sample]
                if not (content := self._rules.content(request)):
                    raise Unreadable("no rule gives a content for its host and path")
            except Unreadable as error:
                if str(error) not in self.skipped:
                    self.skipped[str(error)] = Skipped(f"{source}:{number}: {line[:160]!r}")
                self.skipped[str(error)].lines += 1
            else:
                counts[content] += 1
                self.counted += 1

    def write(self, output: TextIO) -> None:
        """A sample without requests is a zero, as a row that is left out would be a gap."""
        contents = sorted(
            {name for node in self._nodes.values() for counts in node.values() for name in counts}
        )
        covered = {node: set(self._covered(node)) for node in sorted(self._nodes)}
        table = csv.writer(output, lineterminator="\n")
        table.writerow(("time", "access_node", "content", "requests"))
        precision = "seconds" if self._period.is_integer() else "milliseconds"
        for sample in sorted(set().union(*covered.values())):
            start = datetime.fromtimestamp(round(sample * self._period, 3), UTC)
            time = start.isoformat(timespec=precision).replace("+00:00", "Z")
            for node, samples in covered.items():
                if sample in samples:
                    counts = self._nodes[node].get(sample, Counter())
                    table.writerows((time, node, name, counts[name]) for name in contents)

    def _covered(self, node: str) -> Iterator[int]:
        previous = -math.inf
        for sample in sorted(self._nodes[node]):
            if (sample - previous) * self._period <= _LONGEST_LULL:
                yield from range(int(previous) + 1, sample)
            yield (previous := sample)


def _lines(source: str) -> Iterator[str]:
    """The trimmed lines of a plain or gzipped file, or of standard input for `-`."""
    try:
        with ExitStack() as stack:
            stream: Any = sys.stdin.buffer
            if source != "-":
                stream = stack.enter_context(Path(source).open("rb"))
            if stream.peek(2).startswith(b"\x1f\x8b"):
                stream = stack.enter_context(gzip.open(stream))
            head = stream.peek(4096)
            for magic, kind in NOT_TEXT.items():
                if head.startswith(magic):
                    raise InputError(f"{source}: this is {kind}; unpack it into a pipe to `-`")
            # A log that was truncated under its writer starts with zeros, and is not UTF-16.
            encoding = evident_encoding(head.lstrip(b"\0") if head[:4] == bytes(4) else head)
            text = io.TextIOWrapper(stream, encoding or "utf-8", errors="replace")
            while line := text.readline(2 * MAX_LINE):
                while not line.endswith("\n") and (rest := text.readline(2 * MAX_LINE)):
                    line = line.lstrip("\0")[: MAX_LINE + 1] + rest
                yield line.strip("\0\ufeff\x1a \t\n")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"{source}: the gzip data is damaged or cut short ({error}); "
            "to use what is left, pipe it through `gzip -dc` to `-`"
        ) from None
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{source}: the text is damaged") from None
