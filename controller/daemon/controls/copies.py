"""The overrides that this controller holds, kept in step with the disk's copy and the broker's.

The disk's copy outlives a broker that forgets, and the broker's reaches a standby elsewhere.
"""

import logging
import math
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from controller.base.atomic import replace_file
from controller.errors import InputError
from controller.protocol.messages import Refused
from controller.protocol.overrides import NO_OVERRIDES, Action, Overrides

log = logging.getLogger(__name__)

FILE = "overrides.json"
ECHO_TIMEOUT = 3.0


def read_overrides(state_dir: Path) -> Overrides:
    """Raises `Refused` if the file is damaged."""
    try:
        return Overrides.decode((state_dir / FILE).read_bytes())
    except (FileNotFoundError, NotADirectoryError):
        return NO_OVERRIDES
    except OSError as error:
        raise InputError(f"cannot read {state_dir / FILE}: {error.strerror}") from None


class OverrideCopies:
    """Used on the event loop, but for `load` and `save`, which block."""

    def __init__(self, state_dir: Path, size: int, on_change: Callable[[], None]) -> None:
        self._path, self._on_change = state_dir / FILE, on_change
        self.size = size
        """The most bytes that a message may have."""
        self.current = self._on_disk = NO_OVERRIDES
        self._at_broker: Overrides | None = None
        self._offered: Overrides | None = None
        self._offered_at = math.inf
        self._news: list[Action] = []
        self._failing = False

    @property
    def saved(self) -> bool:
        return self._on_disk is self.current

    @property
    def healthy(self) -> bool:
        return not self._failing

    @property
    def shared(self) -> bool:
        """Whether the broker has been seen to hold all that a standby needs."""
        return not self.current.is_news_to(self._at_broker or NO_OVERRIDES)

    @property
    def dropped(self) -> bool:
        """Whether the broker has had time to take them, and has not."""
        return not self.shared and time.monotonic() - self._offered_at > ECHO_TIMEOUT

    def add(self, actions: Iterable[Action]) -> None:
        before = self.current
        merged = before.merged(actions)
        if (kept := merged.trimmed(self.size)) != before:
            self.current, self._offered_at = kept, math.inf
            self._news += [action for action in merged.actions if action not in before.actions]
            self._on_change()

    def expire(self, wall: float) -> None:
        while due := self.current.expiries(wall):
            self.add(due)

    def take_news(self) -> list[Action]:
        news, self._news = self._news, []
        return news

    def load(self) -> None:
        try:
            self.current = self._on_disk = read_overrides(self._path.parent)
        except Refused as error:
            aside = self._path.with_name(f"{FILE}.damaged-{time.time_ns()}")
            log.error("%s is damaged (%s); it is kept as %s", self._path, error, aside.name)
            with suppress(OSError):
                self._path.rename(aside)

    def save(self) -> None:
        """Never raises for the disk: an override holds whether or not it can be stored."""
        overrides = self.current
        try:
            replace_file(self._path, overrides.encode())
        except OSError as error:
            if not self._failing:
                log.error("cannot save %s: %s; control goes on", self._path, error.strerror)
            self._failing = True
        else:
            self._on_disk, self._failing = overrides, False

    def reconnected(self) -> None:
        self._at_broker = self._offered = None
        self._offered_at = math.inf

    def hear(self, payload: bytes) -> None:
        """Take in the broker's copy. Clearing or spoiling it lifts nothing, and it is sent anew."""
        before, self._at_broker = self._at_broker, None
        try:
            if payload:
                self._at_broker = Overrides.decode(payload)
                self.add(self._at_broker.actions)
        except Refused as error:
            log.warning("refused the broker's copy of the overrides: %s", error)
        if self._at_broker != before:
            self._offered, self._offered_at = None, math.inf

    def take_owed(self) -> bytes | None:
        """What to publish, if the broker lacks something. Once, as an ACL may drop it unsaid."""
        owed = not self.shared if self._at_broker else bool(self.current.actions)
        if not owed or self._offered is self.current:
            return None
        self._offered, payload = self.current, self.current.encode()
        self._offered_at = time.monotonic()
        # A broker answers a message that is too large by closing the connection.
        return payload if len(payload) <= self.size else None
