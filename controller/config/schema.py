"""Every setting, with its type, range, default and meaning."""

# Pydantic copies mutable defaults.
# ruff: noqa: RUF012

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import (
    ConfigDict,
    Field,
    field_validator,
    model_validator,
)

from controller.base.durations import format_duration
from controller.config.fields import (
    Amount,
    Bandwidth,
    Count,
    Duration,
    Location,
    Moment,
    Name,
    Section,
    Share,
    Size,
    Survive,
    Text,
    Tls,
)
from controller.config.prometheus import Prometheus
from controller.formats.validation import SettingError

__all__ = ["Amount", "Count", "Duration", "Location", "Name", "Section", "Text", "Tls"]
"""The kinds of value that the settings of agents and planners share."""

_LISTEN = re.compile(r"(?:\[([0-9a-fA-F:.]+(?:%\w+)?)\]|([\w.-]*)):(\d{1,5})", re.ASCII)


def is_multiple(interval: float, period: float) -> bool:
    ratio = interval / period
    return round(ratio) >= 1 and abs(ratio - round(ratio)) <= 1e-6


def _address(listen: str) -> tuple[str, int]:
    match = _LISTEN.fullmatch(listen)
    if not match or int(match[3]) > 65535:
        raise ValueError("expected HOST:PORT, as in 127.0.0.1:9464 or [::1]:9464")
    return match[1] or match[2] or "0.0.0.0", int(match[3])


class Mqtt(Section):
    host: Text = "127.0.0.1"
    """The broker's name or address."""
    port: int = Field(default=1883, ge=1, le=65535)
    """The broker's port."""
    prefix: str = Field(default="cdn", pattern=r"^[\w.:@-]+(/[\w.:@-]+)*$")
    """First part of every topic."""
    embedded: bool = False
    """Start a broker inside the daemon, on loopback at `port`."""
    username: Text | None = None
    """User name at the broker."""
    password_file: Location | None = None
    """File that holds the password."""
    password_credential: Name | None = None
    """Name of a systemd credential that holds the password."""
    tls: Tls | None = None
    """Connect with TLS. `{}` trusts the system's authorities."""
    keepalive: Duration = Field(default=10.0, ge=1, le=65535)
    """The broker sends a silent client's last will after one and a half times this."""

    @field_validator("host")
    @classmethod
    def _only_a_host(cls, host: str) -> str:
        # The value is not quoted, because a URL can hold a password.
        if re.search(r"[/@\s\[]", host) or host.count(":") == 1:
            raise ValueError("expected only a name or an address; port and tls have their own keys")
        return host


class Http(Section):
    listen: str = "127.0.0.1:9464"
    """Address of the status page, `/metrics`, `/healthz` and `/readyz`. Port 0 takes a free one."""

    @field_validator("listen")
    @classmethod
    def _host_and_port(cls, listen: str) -> str:
        _address(listen)
        return listen

    @property
    def address(self) -> tuple[str, int]:
        return _address(self.listen)


class Costs(Section):
    distance: Amount = 0.005
    """The cost of one request a second over one unit of distance."""
    maintain: Amount = 10.0
    """The cost of holding a replica through an interval."""
    add: Amount = 4.0
    """The cost of adding a replica."""
    remove: Amount = 0.0
    """The cost of removing a replica."""


class RolloutSettings(Section):
    confirm: bool = True
    """Wait for the agents' status. `false`: there are no agents, so trust `warmup`."""
    warmup: Duration = 30.0
    """Time that a new replica needs before it can serve."""
    scale_down_delay: Duration | None = None
    """A replica stays this long after the last plan that needed it to serve. Unset: the warm-up
    and two intervals."""
    ready_timeout: Duration | None = None
    """A replica that is not ready this long after its warm-up is placed elsewhere. Unset: ten
    intervals."""
    confirm_timeout: Duration | None = None
    """A command that is unconfirmed for this long is sent again, and its node is planned at the old
    split. Unset: two intervals."""
    grace: Duration = 10.0
    """Time that a site's agent may be away before anything moves. A site that has failed must
    also stay up this long before it is used again, and twice as long after each relapse."""
    ramp: Duration = 0.0
    """A site that is cold for a content takes this long to reach its full load, and a drained one
    as long to lose it. Caches are cold when new, or idle for as long. A failure never waits."""


class Demand(Section):
    forget_after: Duration = 900.0
    """Time until a silent reporter is dropped, if others report for its node. Replicas that were
    adopted at start-up wait as long for a node that has never reported."""
    prometheus: Prometheus | None = None
    """Read demand from Prometheus, alone or beside the agents' counters."""


class Forecasting(Section):
    method: Literal["default", "paper"] = "default"
    """`paper` is plain RLS with a Gaussian margin and no feedback."""
    order: int = Field(default=3, ge=1, le=16)
    """Past samples in each autoregression."""
    forgetting: float = Field(default=0.99, gt=0.5, le=1)
    """Weight that a sample keeps with each later one. Lower adapts faster and is noisier."""


class Routing(Section):
    revise: bool = True
    """Revise the split each sample and solve at once on a surge. `false`: only each interval."""
    min_shift: float = Field(default=0.02, ge=0, le=1)
    """A change of share smaller than this is not published, unless it prevents overload."""


class Solver(Section):
    method: Literal["default", "paper", "greedy", "exact"] = "default"
    """How each placement is solved."""
    time_limit: Annotated[Duration, Field(gt=0)] | None = None
    """The time for one solve. Unset: half the interval, at most a minute."""
    work_limit: int | None = Field(default=None, ge=1)
    """Stop after this much work, so that a solve repeats exactly."""
    gap: float = Field(default=0.002, ge=0, lt=1)
    """Stop once the plan is proven within this share of the optimum."""
    workers: int | None = Field(default=None, ge=1)
    """Cores to use. Unset: all."""
    scheduler: Text | None = None
    """Address of a Dask scheduler to solve on. Needs the `dask` extra."""
    save_problems: Count = 0
    """Keep this many of the latest problems in `state_dir/problems`, for `solve`."""


class Metrics(Section):
    per_node: bool = False
    """Also export demand and forecast for each (access node, content)."""


class Limits(Section):
    payload_bytes: int = Field(default=1_048_576, ge=1024)
    """Larger messages are refused unread."""
    messages_per_second: int = Field(default=200, ge=1)
    """The most from one access node or site, averaged over ten seconds."""
    reporters: int = Field(default=64, ge=1)
    """The most agents that may report for one access node."""
    unknown_names: Count = 100
    """Names outside the config that are logged and shown. The rest are only counted."""


class Log(Section):
    level: Literal["debug", "info", "warning", "error"] = "info"
    """The least severe lines that are written."""
    format: Literal["text", "json"] = "text"
    """`json` writes one object a line."""


class Content(Section):
    replica_capacity: float = Field(gt=0)
    """Requests a second that one replica serves."""
    response_size: Size | None = None
    """The mean size of a response, for `max_bandwidth`. Counted bytes replace it."""
    survive: Survive | None = None
    """Replaces the global `survive` for this content."""


class DistanceSource(Section):
    table: Location | None = None
    """CSV matrix with a row for each access node and a column for each site."""
    topology: Location | None = None
    """GraphML or GML map. Distances are the shortest paths along it."""
    scale: float = Field(default=1.0, gt=0, le=1e6)
    """Multiplies distances from a topology or coordinates. 0.01 turns km into about the
    milliseconds of a round trip in fibre."""


class Coordinates(Section):
    latitude: float = Field(ge=-90, le=90)
    """Degrees north."""
    longitude: float = Field(ge=-180, le=180)
    """Degrees east."""


class Place(Section):
    coordinates: Coordinates | None = None
    """An access node and a site that both have these are a great circle apart, in km."""
    topology_node: Text | None = None
    """Label of this place in `distances.topology`. Unset: its own name."""


class Site(Place):
    model_config = ConfigDict(
        json_schema_extra={"if": {"required": ["fixed"]}, "else": {"required": ["max_replicas"]}}
    )

    max_replicas: Count = Field(default_factory=int)
    """Replicas that fit, over all contents. Required unless the site is `fixed`."""
    fixed: dict[Name, Count] | None = None
    """By content: caches that already exist. The site then needs no agent, and gets no orders."""
    max_bandwidth: Bandwidth | None = None
    """What the site may send, over all contents. Unset: no limit."""
    maintain_cost: Amount | None = None
    """Replaces `costs.maintain` at this site."""
    min_replicas: dict[Name, Count] = {}
    """By content: never hold fewer."""
    pinned: dict[Name, Count] = {}
    """By content: hold exactly this many."""
    drain: bool = False
    """Move all replicas elsewhere, pinned ones too. A fixed site only loses its traffic."""

    @model_validator(mode="after")
    def _sized(self) -> Self:
        if "max_replicas" not in self.model_fields_set:
            if self.fixed is None:
                raise SettingError("max_replicas", "is required, unless the site is fixed")
            object.__setattr__(self, "max_replicas", sum(self.fixed.values()))
        return self


class AccessNode(Place):
    distances: dict[Name, Amount] = {}
    """By site, in any one unit. These win over a table, a topology and coordinates. A site with
    no distance is out of reach."""
    max_distance: Annotated[float, Field(gt=0)] | None = None
    """Replaces the global `max_distance` for this node."""
    pinned_split: dict[Name, dict[Name, Share]] = {}
    """By content, then by site or `origin`: shares that sum to 1. Replicas are placed for them, and
    they hold while those sites serve."""


class Event(Section):
    name: Text
    """Shown in the reasons for the changes that it causes."""
    start: Moment
    """Replicas are ready by this time. A time with no zone is in UTC."""
    end: Moment
    """The extra demand is expected until this time."""
    content: Name
    """The content in demand."""
    extra_rate: Amount
    """Requests a second on top of the forecast, shared among the nodes as their demand is."""
    access_nodes: list[Name] = []
    """Where the extra demand arrives. Empty: everywhere."""


class Config(Section):
    mqtt: Mqtt = Mqtt()
    http: Http = Http()
    log: Log = Log()
    metrics: Metrics = Metrics()
    limits: Limits = Limits()
    state_dir: Location = Path("state")
    """Where learned state is kept. Under systemd the default is the unit's state directory."""
    sample_period: Duration = Field(default=10.0, gt=0)
    """How often demand is measured and the splits are revised."""
    interval: Duration = Field(default=60.0, gt=0)
    """How often replica counts are planned. A multiple of `sample_period`."""
    epsilon: float = Field(default=0.01, gt=0, le=0.5)
    """The share of the time for which a site may get more requests for a content than its replicas
    can serve. A smaller value keeps more spare replicas."""
    max_distance: Annotated[float, Field(gt=0)] | None = None
    """No request is sent further. Unset: no limit."""
    survive: Survive = 0
    """With 1, keep enough ready replicas to carry the forecast when any one site is lost."""
    paused: bool = False
    """Keep learning and exporting, but change nothing, except to steer around a failure."""
    costs: Costs = Costs()
    rollout: RolloutSettings = RolloutSettings()
    demand: Demand = Demand()
    forecast: Forecasting = Forecasting()
    routing: Routing = Routing()
    solver: Solver = Solver()
    distances: DistanceSource = DistanceSource()
    contents: dict[Name, Content] = Field(min_length=1)
    sites: dict[Name, Site] = Field(min_length=1)
    access_nodes: dict[Name, AccessNode] = Field(min_length=1)
    events: list[Event] = []

    @model_validator(mode="after")
    def _whole_samples(self) -> Self:
        if not is_multiple(self.interval, self.sample_period):
            raise SettingError(
                "interval" if "interval" in self.model_fields_set else "sample_period",
                f"interval ({format_duration(self.interval)}) must be a multiple of "
                f"sample_period ({format_duration(self.sample_period)})",
            )
        return self

    @property
    def scale_down_delay(self) -> float:
        delay = self.rollout.scale_down_delay
        return self.rollout.warmup + 2 * self.interval if delay is None else delay

    @property
    def samples_per_interval(self) -> int:
        return round(self.interval / self.sample_period)
