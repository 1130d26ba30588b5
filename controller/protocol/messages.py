"""The wire format: topics and their JSON payloads. Readers ignore keys that they do not know."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

MAX_EPOCH = 2**53
"""The largest whole number that every JSON reader holds exactly."""

Epoch = Annotated[int, Field(ge=0, le=MAX_EPOCH)]
Replicas = dict[str, Annotated[int, Field(ge=0, le=1_000_000)]]
Totals = dict[str, Annotated[float, Field(ge=0, le=2**64)]]
SitesByContent = dict[str, list[str]]

_COUNTS = {"requests": 2, "bytes": 2, "by_site": 3}
"""The keys that hold counts, and how deep those lie."""


class Refused(ValueError):
    """A message that is not used. `reason` is one of a few fixed words, fit for a metric label."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class Message(BaseModel):
    # Strict, or true would count as 1 and "12" as 12.
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        try:
            return cls.model_validate_json(payload)
        except ValidationError as error:
            first = error.errors(include_url=False, include_input=False)[0]
            place = first["loc"]
            if first["type"] == "json_invalid":
                raise Refused("not_json", first["msg"]) from None
            reason = (
                "bad_count" if place and _COUNTS.get(str(place[0])) == len(place) else "bad_field"
            )
            key = ".".join(map(str, place)) or "payload"
            raise Refused(reason, f"{key[:80]!r}: {first['msg']}") from None

    def encode(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode()


class Counters(Message):
    boot: Annotated[str, Field(max_length=256)] | int | None = None
    """Changes when the counters restart from zero."""
    time: float = Field(ge=0, le=1e11)
    requests: Totals
    by_site: dict[str, Totals] | None = None
    """By content, then by the site or `origin` that the proxy sent the request to."""
    bytes: Totals | None = None
    """Of the responses."""


class ReplicasCommand(Message):
    epoch: Epoch
    replicas: Replicas
    """The whole desired state: a content that is left out has no replica."""
    add: Replicas = {}
    remove: Replicas = {}


class SplitCommand(Message):
    epoch: Epoch
    split: dict[str, dict[str, float]]
    """By content, then by site or `origin`."""
    fallback: SitesByContent | None = None
    """Where to go, in order, when a site of the split is down."""
    failover: dict[str, dict[str, dict[str, float]]] | None = None
    """By content, then by a site of the split: how to divide its share while it is down. Only
    where the first of `fallback` could not carry it all."""


class SiteStatus(Message):
    online: bool
    epoch: Epoch | None = None
    ready: Replicas = {}
    draining: Replicas | None = None
    """No longer ready, but still holding a slot."""


class AccessStatus(Message):
    online: bool
    epoch: Epoch | None = None
    """Of the split that is applied."""
    up: SitesByContent | None = None
    down: SitesByContent | None = None
    """Sites that the proxy cannot use. It does not check one that is in neither list."""
    problems: list[str] | None = None
    """In words: why the proxy may not serve the split as it was asked to."""


class ControllerStatus(Message):
    online: bool
    epoch: Epoch | None = None
    instance: Annotated[str, Field(max_length=256)] | None = None
    """Tells a controller its own status from that of a rival."""


Kind = Literal["counters", "replicas", "site_status", "split", "access_status", "controller"]


class Address(NamedTuple):
    kind: Kind
    name: str = ""
    """Of the site or access node."""
    reporter: str = ""


@dataclass(frozen=True)
class Topics:
    prefix: str

    def counters(self, node: str, reporter: str = "") -> str:
        return f"{self.prefix}/counters/{node}/{reporter}".rstrip("/")

    def replicas(self, site: str) -> str:
        return f"{self.prefix}/sites/{site}/replicas"

    def site_status(self, site: str) -> str:
        return f"{self.prefix}/sites/{site}/status"

    def split(self, node: str) -> str:
        return f"{self.prefix}/access/{node}/split"

    def access_status(self, node: str, reporter: str = "") -> str:
        return f"{self.prefix}/access/{node}/status/{reporter}".rstrip("/")

    @property
    def controller(self) -> str:
        return f"{self.prefix}/controller/status"

    @property
    def overrides(self) -> str:
        """Only controllers use it, so `parse` does not know it."""
        return f"{self.prefix}/controller/overrides"

    def parse(self, topic: str) -> Address:
        match topic.removeprefix(f"{self.prefix}/").split("/"):
            case ["counters", node, *reporter] if len(reporter) <= 1:
                return Address("counters", node, *reporter)
            case ["sites", site, "replicas"]:
                return Address("replicas", site)
            case ["sites", site, "status"]:
                return Address("site_status", site)
            case ["access", node, "split"]:
                return Address("split", node)
            case ["access", node, "status", *reporter] if len(reporter) <= 1:
                return Address("access_status", node, *reporter)
            case ["controller", "status"]:
                return Address("controller")
        raise Refused("bad_topic", "not a topic of the protocol")
