"""A saved log as its lines, a few at a time."""

import gzip
import io
import re
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TextIO

from controller.agents.access.sources.logs.formats import JSON
from controller.agents.access.sources.logs.request import MAX_LINE
from controller.errors import InputError
from controller.formats.text import NOT_TEXT, evident_encoding

_RECORDS = r'\{\s*"records"\s*:\s*\['
_DOCUMENT = re.compile(rf"[\s\ufeff]*(?:\[\s*\{{|\{{[ \t]*[\r\n]|{_RECORDS})")
_BETWEEN_ENTRIES = re.compile(rf"(?:[\s,\[\]}}\ufeff\x1a]|{_RECORDS})*")


def numbered_lines(source: str) -> Iterator[tuple[int, str]]:
    """The trimmed lines of a plain or gzipped file, or of standard input for `-`.

    An entry of a JSON array counts as a line, however it is laid out.
    """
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
            encoding = encoding or "utf-8"
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            text = io.TextIOWrapper(stream, encoding, errors)
            if _DOCUMENT.match(head.decode(encoding, "replace")):
                yield from _entries(text)
                return
            number = 0
            while line := text.readline(2 * MAX_LINE):
                while line[-1] != "\n" and (rest := text.readline(2 * MAX_LINE)):
                    line = line.lstrip("\0")[: MAX_LINE + 1] + rest
                number += 1
                if line := line.strip("\0\ufeff\x1a \t\n"):
                    yield number, line
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(
            f"{source}: the gzip data is damaged or cut short ({error}); "
            "to use what is left, pipe it through `gzip -dc` to `-`"
        ) from None
    except OSError as error:
        raise InputError(f"{source}: cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{source}: the text is damaged") from None


def _entries(text: TextIO) -> Iterator[tuple[int, str]]:
    """As `gcloud logging read` and Azure's event hubs write them."""
    held, start, number = "", 0, 1
    while True:
        if len(held) - start <= MAX_LINE and (more := text.read(2 * MAX_LINE)):
            held, start = held[start:] + more, 0
        if start == len(held):
            return
        between = _BETWEEN_ENTRIES.match(held, start)
        if not between or (end := between.end()) == start:
            try:
                _, end = JSON.raw_decode(held, start)
            except (ValueError, RecursionError):
                end = held.find("\n", start) + 1 or len(held)
            yield number, held[start:end].strip()
        number += held.count("\n", start, end)
        start = end
