"""Operators' overrides, as controllers store them and pass them to each other.

A copy holds the latest action on each subject: the pause, a site, or a split. Two copies merge
subject by subject, so neither has to be the newer as a whole, and they agree in whatever order they
meet. An action that lifts an override is kept too, or an old copy would bring the override back.
"""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from controller.base.printable import printable
from controller.protocol.messages import MAX_EPOCH, Message

LONGEST_REASON = 500
LAST_TIME = 1e11
_MOST_LIFTED = 200

Command = Literal["drain", "undrain", "pause", "resume", "pin-split", "unpin-split"]
LIFTS: dict[Command, Command] = {"undrain": "drain", "resume": "pause", "unpin-split": "pin-split"}
Subject = tuple[Command, str | None, str | None, str | None]
Word = Annotated[str, Field(min_length=1, max_length=128)]
Time = Annotated[float, Field(ge=0, le=LAST_TIME)]


class Action(Message):
    command: Command
    site: Word | None = None
    node: Word | None = None
    content: Word | None = None
    split: dict[Word, Annotated[float, Field(ge=0, le=1)]] | None = None
    user: Word | None = None
    reason: Annotated[str, Field(max_length=LONGEST_REASON)] | None = None
    time: Time = 0.0
    until: Time | None = None
    restores: "Action | None" = None
    """The override that this action lifts, if only `until` then."""
    timer: Literal["expired", "restored"] | None = None
    """Set when the clock, and not the operator, has made the latest change."""
    revision: int = Field(default=0, ge=0, le=MAX_EPOCH)
    """The time in milliseconds, raised above every revision that its controller knew. So the order
    holds both when clocks differ and when a controller has lost its state."""

    @model_validator(mode="after")
    def _complete(self) -> Self:
        needed = {
            "drain": ("site",),
            "undrain": ("site",),
            "pin-split": ("node", "content", "split"),
            "unpin-split": ("node",),
        }
        if lacking := [key for key in needed.get(self.command, ()) if not getattr(self, key)]:
            raise ValueError(f"{self.command} needs a {lacking[0]}")
        return self

    @property
    def subject(self) -> Subject:
        return LIFTS.get(self.command, self.command), self.site, self.node, self.content

    @property
    def in_force(self) -> bool:
        return self.command not in LIFTS and self.timer != "expired"

    @property
    def standing(self) -> bool:
        """In force, or lifted only for a while."""
        return self.in_force or self.restores is not None

    @property
    def rank(self) -> tuple[int, int, bytes]:
        """Of two actions on a subject, the higher wins. Every controller breaks a tie alike."""
        return self.revision, (None, "restored", "expired").index(self.timer), self.encode()

    @property
    def words(self) -> str:
        """As it was typed."""
        shares = [f"{site}={share:g}" for site, share in (self.split or {}).items()]
        names = self.command, self.site, self.node, self.content, *shares
        return printable(" ".join(filter(None, names)))

    def lifting(self, other: "Action") -> "Action":
        """This action, aimed at `other`, which comes back at `until` unless it ends before."""
        other = other.restores or other
        returns = self.until and self.until < (other.until or LAST_TIME)
        update = {"restores": other} if returns else {"until": None}
        return self.model_copy(update={"content": other.content, **update})

    def timed_out(self) -> "Action":
        """What follows at `until`. Every controller makes the same of it."""
        if self.restores:
            stamp = {"timer": "restored", "time": self.until, "revision": self.revision}
            return self.restores.model_copy(update=stamp)
        return self.model_copy(update={"timer": "expired", "time": self.until})

    def __str__(self) -> str:
        text = self.words + (f" by {printable(self.user)}" if self.user else "")
        if self.timer:
            text += " has expired" if self.timer == "expired" else " is in force again"
        if self.until and self.timer != "expired":
            text += f" until {datetime.fromtimestamp(self.until, UTC):%F %T} UTC"
        return text + (f": {printable(self.reason)}" if self.reason else "")


class Overrides(Message):
    actions: list[Action]
    """Oldest first."""

    @property
    def standing(self) -> list[Action]:
        return [action for action in self.actions if action.standing]

    def next_revision(self, wall: float) -> int:
        highest = max((action.revision for action in self.actions), default=0)
        return min(max(int(1000 * wall), highest + 1), MAX_EPOCH)

    def merged(self, actions: Iterable[Action]) -> "Overrides":
        ranked = sorted([*self.actions, *actions], key=lambda action: action.rank)
        latest = {action.subject: action for action in ranked}
        return Overrides(actions=sorted(latest.values(), key=lambda action: action.rank))

    def trimmed(self, size: int) -> "Overrides":
        """Without the oldest lifted overrides, if they are many or take it over `size` bytes."""
        lifted = [action for action in self.actions if not action.standing]
        excess, dropped = len(self.encode()) - size, set()
        for at, action in enumerate(lifted):
            if excess > 0 or len(lifted) - at > _MOST_LIFTED:
                dropped.add(action.subject)
                excess -= len(action.encode()) + 1
        return Overrides(actions=[a for a in self.actions if a.subject not in dropped])

    def expiries(self, wall: float) -> list[Action]:
        return [a.timed_out() for a in self.standing if a.until and a.until <= wall]

    def is_news_to(self, other: "Overrides") -> bool:
        """Whether `other` lacks an override that is here, or has an older action on a subject."""
        theirs = {action.subject: action for action in other.actions}
        return any(
            a.rank > theirs[a.subject].rank if a.subject in theirs else a.standing
            for a in self.actions
        )


NO_OVERRIDES = Overrides(actions=[])
