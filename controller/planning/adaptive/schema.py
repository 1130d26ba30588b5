"""The adaptive planner's input and answer: titles on a bitrate ladder."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from controller.formats.validation import ValidationIssue, unknown
from controller.planning.inputs import (
    Amount,
    Input,
    Link,
    Share,
    Whole,
    link_flaws,
    over,
    strangers,
)
from controller.planning.plans import OfflinePlan

Positive = Annotated[float, Field(gt=0, le=1e9)]


class Rendition(Input):
    bitrate: Positive
    """Mbit/s."""
    quality: Share = 1.0
    """The share of its price that a title earns in this rendition."""

    @property
    def gigabytes_a_minute(self) -> float:
        return self.bitrate * 60 / 8000


class Device(Input):
    share: Amount = 1.0
    """Its weight in a client's requests."""
    max_bitrate: Amount | None = None
    """It plays no rendition above this."""
    quality: dict[str, Share] = Field(default_factory=dict)
    """Replaces the quality of a rendition on this device. Zero: it cannot play it."""


class Title(Input):
    minutes: Positive
    price: Amount = 0.0
    """What one request earns at full quality."""
    masters: list[str] | None = None
    """Replaces the global `masters` for this title."""


class Surrogate(Input):
    storage: Amount = 0.0
    """GB."""
    transcode_factor: Amount | None = 1.0
    """Multiplies the cost of transcoding here. `null`: the site cannot transcode."""


class Client(Input):
    distances: dict[str, Amount] = Field(default_factory=dict)
    """To each site, or the origin, that can deliver to it."""
    demand: dict[str, Amount] = Field(default_factory=dict)
    """Requests by object."""
    devices: dict[str, Amount] | None = None
    """Replaces the shares of the devices here. One that is left out has none."""


class AdaptiveProblem(Whole):
    origin: str = "origin"
    """It transcodes, and stores more than the masters, only if it is among the sites too."""
    renditions: dict[str, Rendition]
    masters: list[str] | None = None
    """The renditions that the origin holds. Unset: all."""
    transcodes: list[Link] = Field(default_factory=list)
    """From, to, and the cost for a minute of one request."""
    devices: dict[str, Device] = Field(default_factory=lambda: {"any": Device()})
    objects: dict[str, Title]
    sites: dict[str, Surrogate] = Field(default_factory=dict)
    links: list[Link] = Field(default_factory=list)
    """Two sites, or a site and the origin, and a length. A link runs both ways."""
    clients: dict[str, Client] = Field(default_factory=dict)
    transfer_cost: Amount = 1.0
    """For each GB and unit of length. At 1, lengths are prices."""
    site_defaults: Surrogate = Surrogate()
    """Whatever a site leaves unset."""

    def site(self, name: str) -> Surrogate:
        return over(self.sites[name], self.site_defaults)

    def masters_of(self, name: str) -> list[str]:
        return self.objects[name].masters or self.masters or list(self.renditions)

    def quality(self, device: str, rendition: str) -> float:
        screen, step = self.devices[device], self.renditions[rendition]
        playable = screen.max_bitrate is None or step.bitrate <= screen.max_bitrate
        return screen.quality.get(rendition, step.quality) if playable else 0.0

    def shares(self, client: str) -> dict[str, float]:
        """The client's classes: each device that it has, with its share of the requests."""
        weights = self.clients[client].devices
        if weights is None:
            weights = {name: device.share for name, device in self.devices.items()}
        return {name: weight / sum(weights.values()) for name, weight in weights.items() if weight}

    def flaws(self) -> Iterator[ValidationIssue]:
        for section in ("renditions", "devices", "objects", "clients"):
            if not getattr(self, section):
                yield ValidationIssue((section,), "at least one is needed")
        nodes = dict.fromkeys((self.origin, *self.sites))
        yield from link_flaws(self.links, "site", nodes)
        yield from link_flaws(self.transcodes, "rendition", self.renditions, "transcodes")
        lists = {
            ("objects", name, "masters"): title.masters for name, title in self.objects.items()
        }
        for key, masters in [(("masters",), self.masters), *lists.items()]:
            if masters == []:
                yield ValidationIssue(key, "at least one is needed")
            for name in masters or ():
                if name not in self.renditions:
                    yield ValidationIssue(key, unknown("rendition", name, self.renditions))
        for name, device in self.devices.items():
            where = ("devices", name, "quality")
            yield from strangers(where, "rendition", device.quality, self.renditions)
        for name, client in self.clients.items():
            at = ("clients", name)
            yield from strangers((*at, "distances"), "site", client.distances, nodes)
            yield from strangers((*at, "demand"), "object", client.demand, self.objects)
            yield from strangers((*at, "devices"), "device", client.devices or (), self.devices)
            if self.devices and not self.shares(name):
                yield ValidationIssue(at, "no device has a share of its requests")


Step = tuple[str, str]
"""A site or the origin, and the rendition that the title is in there."""


@dataclass(frozen=True, kw_only=True)
class AdaptivePlan(OfflinePlan):
    """Its cost is what it earns less than if every request were served at full quality for free."""

    profit: float
    upper_bound: float
    """No plan earns more."""
    replicas: dict[str, dict[str, list[str]]]
    """The renditions stored, by site and object."""
    paths: dict[str, dict[str, dict[str, list[Step]]]]
    """By client, device and object: from a stored copy to the one that is sent to the client."""
