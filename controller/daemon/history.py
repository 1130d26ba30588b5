"""What happened and why, on disk: decisions, faults, reloads and operators' actions.

Entries are JSON lines in `state_dir/history`. There are three logs, so that the frequent entries
cannot push out the rare ones. A full log is renamed over the one before it, which bounds the size.
"""

import json
import logging
import os
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Self

from controller.errors import InputError
from controller.protocol.messages import Message, Refused
from controller.protocol.overrides import Action, Time

log = logging.getLogger(__name__)

OPERATIONS = ("operator", "reload", "controller")
"""The kinds of entry that do not come from the control loop."""
FILE_BYTES = 4 * 2**20
_LOGS = {"splits": ("split",), "replicas": ("replicas",), "other": ()}
_MOST_UNWRITTEN = 2000


class Entry(Message):
    time: Time
    kind: str
    """One of `OPERATIONS`, or a `reasons.Kind`."""
    text: str
    warning: bool = False
    site: str | None = None
    content: str | None = None
    node: str | None = None
    user: str | None = None
    reason: str | None = None

    @classmethod
    def of(cls, action: Action) -> Self:
        about = action.model_dump(include={"site", "content", "node", "user", "reason"})
        return cls(time=action.time, kind="operator", text=str(action), **about)


class History:
    """One process writes, and any may read. Every method blocks."""

    def __init__(self, state_dir: Path, file_bytes: int = FILE_BYTES) -> None:
        self.folder, self._file_bytes = state_dir / "history", file_bytes
        self._unwritten = {name: deque[bytes](maxlen=_MOST_UNWRITTEN) for name in _LOGS}

    @property
    def healthy(self) -> bool:
        return not any(self._unwritten.values())

    def write(self, entries: Iterable[Entry]) -> None:
        """Never raises for the disk. What it cannot write waits in memory for the next call."""
        was_healthy = self.healthy
        for entry in entries:
            name = next((name for name, kinds in _LOGS.items() if entry.kind in kinds), "other")
            line = json.dumps(entry.model_dump(exclude_defaults=True), separators=(",", ":"))
            self._unwritten[name].append(f"{line}\n".encode())
        for name, lines in self._unwritten.items():
            try:
                if lines:
                    self._append(name, b"".join(lines))
                    lines.clear()
            except OSError as error:
                if was_healthy:
                    log.error(
                        "cannot write to %s: %s; control goes on", self.folder, error.strerror
                    )
                was_healthy = False

    def read(self, actions: Iterable[Action] = (), last_bytes: int | None = None) -> list[Entry]:
        """Oldest first. It explains `actions` even if the logs do not hold them."""
        entries = [
            entry
            for name in _LOGS
            for path in self._files(name)
            for entry in _entries(path, last_bytes)
        ]
        # An append that failed half way is repeated whole, and a standby may hear an action twice.
        unique = {(e.time, e.text): e for e in (*entries, *map(Entry.of, actions))}
        return sorted(unique.values(), key=lambda entry: entry.time)

    def _files(self, name: str) -> tuple[Path, Path]:
        return self.folder / f"{name}.1.jsonl", self.folder / f"{name}.jsonl"

    def _append(self, name: str, lines: bytes) -> None:
        older, path = self._files(name)
        self.folder.mkdir(parents=True, exist_ok=True)
        with suppress(FileNotFoundError):
            if path.stat().st_size + len(lines) > self._file_bytes:
                path.replace(older)
        with path.open("a+b") as file:
            # A crash or a full disk may have left half a line, which must not spoil the next.
            torn = file.tell() and os.pread(file.fileno(), 1, file.tell() - 1) != b"\n"
            file.write(b"\n" * bool(torn) + lines)


def _entries(path: Path, last_bytes: int | None) -> Iterator[Entry]:
    try:
        with path.open("rb") as file:
            if last_bytes:
                file.seek(max(0, path.stat().st_size - last_bytes))
            lines = file.read().splitlines()
    except (FileNotFoundError, NotADirectoryError):
        return
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    for line in lines:
        with suppress(Refused):
            yield Entry.decode(line)
