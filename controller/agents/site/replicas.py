"""A site's replicas, and the decision of which to start and which to retire."""

import math
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Literal

FIRST_RETRY, LAST_RETRY = 0.5, 30.0


@dataclass(eq=False)
class Replica:
    content: str
    slot: int
    values: dict[str, str]
    """Its placeholders as they were when it started, which a later config does not change."""
    phase: Literal["warming", "serving", "draining"] = "warming"
    in_use: bool = False
    """It has been offered requests and is not known to have failed, so it needs draining."""

    def __post_init__(self) -> None:
        if not {"address", "dir"} <= self.values.keys():
            raise ValueError("a replica needs an address and a folder")

    @property
    def address(self) -> str:
        return self.values["address"]

    def __str__(self) -> str:
        return f"{self.content} at {self.address}"


def changes(
    replicas: Collection[Replica], desired: Mapping[str, int], slots: int
) -> tuple[list[Replica], list[str]]:
    """The replicas to retire, and the content of each one to start.

    A warming replica counts as there, and a draining one as gone, though it still holds its slot.
    `replicas` are oldest first.
    """
    kept: Counter[str] = Counter()
    retire = []
    # Those that serve are kept before those that warm, and the oldest have the warmest caches.
    for replica in sorted(replicas, key=lambda replica: replica.phase != "serving"):
        if replica.phase == "draining":
            continue
        if kept[replica.content] < desired.get(replica.content, 0):
            kept[replica.content] += 1
        else:
            retire.append(replica)

    start: list[str] = []
    for _ in range(slots - len(replicas)):
        short = [content for content, count in desired.items() if kept[content] < count]
        if not short:
            break
        # When slots run out, no content goes without so that another can have all it asked for.
        start.append(min(short, key=lambda content: kept[content] / desired[content]))
        kept[start[-1]] += 1
    return retire, start


class Failures:
    """Keeps a content or a slot that cannot work from being tried in a tight loop."""

    def __init__(self) -> None:
        self._slots: dict[int, float] = {}
        self._contents: dict[str, tuple[float, float]] = {}
        """When to start one again, and the pause that led there."""

    def note(self, replica: Replica, began: float, now: float) -> None:
        self._slots[replica.slot] = now
        retry_at, pause = self._contents.get(replica.content, (began, 0.0))
        had_worked = replica.phase == "serving" and now - began > LAST_RETRY
        # Replicas that were started together and fail together count as one failure.
        if not had_worked and began >= retry_at:
            again = began - retry_at < LAST_RETRY
            pause = min(max(2 * pause, FIRST_RETRY), LAST_RETRY) if again else FIRST_RETRY
            self._contents[replica.content] = now + pause, pause

    def resting(self, content: str, now: float) -> bool:
        return content in self._contents and now < self._contents[content][0]

    def best_slot(self, free: Collection[int]) -> int:
        """One whose port or machine may be at fault goes to the back of the queue."""
        return min(free, key=lambda slot: (self._slots.get(slot, -math.inf), slot))
