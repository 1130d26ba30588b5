"""The site agent's config file."""

import re
import signal
from collections.abc import Iterator
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from controller.agents.proxy_file import ADDRESS_PATTERN, Reloading, check_identifiers
from controller.agents.settings import AgentSettings, Arguments, Period, UrlPath
from controller.agents.site.templates import placeholders, unknown_placeholder
from controller.config.schema import Duration, Location, Name, Section, Text
from controller.formats.validation import SettingError

BALANCER_VALUES = {"site", "dir"}
REPLICA_VALUES = BALANCER_VALUES | {"content", "slot", "port", "address"}

Vars = dict[Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$")], Text]
Templates = dict[Name, Location]
"""Files to fill in and write to `{dir}`: the template of each, by its name there."""


class ProcessDriver(Section):
    command: Arguments
    """Runs one replica, in the foreground."""
    stop_signal: str = "SIGTERM"

    @field_validator("stop_signal")
    @classmethod
    def _known(cls, name: str) -> str:
        name = "SIG" + name.upper().removeprefix("SIG")
        if name not in signal.Signals.__members__:
            raise ValueError("expected the name of a signal, such as TERM or QUIT")
        return name


class SystemdDriver(Section):
    unit: str
    systemctl: Arguments = ["systemctl", "--no-ask-password"]

    @field_validator("unit")
    @classmethod
    def _one_instance_a_replica(cls, unit: str) -> str:
        if not re.fullmatch(r"\w[\w:.-]*@[\w:.{}-]*\{(slot|port)\}[\w:.{}-]*", unit):
            raise ValueError("expected a unit like cdn-cache@{slot}.service or cache@{port}")
        return unit


class CommandsDriver(Section):
    start: Arguments
    stop: Arguments
    running: Arguments
    """Exits with 0 while the replica exists."""


class ReplicaCheck(Section):
    path: UrlPath = "/healthz"
    period: Period = 1.0
    timeout: Period = 2.0
    failures: int = Field(default=3, ge=1)
    """Checks in a row that a serving replica must fail to be replaced."""


class ContentSettings(Section):
    prefetch: list[UrlPath] = []
    host: Text | None = None
    """The Host header of health checks and prefetches."""
    vars: Vars = {}


class BalancerSettings(Reloading):
    format: Literal["nginx", "json"] = "nginx"
    templates: Templates = {}
    start: Arguments | None = None
    fallback: Annotated[str, Field(pattern=ADDRESS_PATTERN)] | None = None
    """Serves a content that has no replica here."""

    @model_validator(mode="after")
    def _can_tell_when_to_start(self) -> Self:
        if self.start and not self.verify_url:
            raise SettingError("start", "needs verify_url, to tell whether the balancer runs")
        return self


class SiteSettings(AgentSettings):
    contents: dict[Name, ContentSettings] = Field(min_length=1)
    vars: Vars = {}
    templates: Templates = {}
    max_replicas: int = Field(default=64, ge=1, le=10_000)
    first_port: int = Field(default=8100, ge=1)
    address: Text = "127.0.0.1:{port}"
    process: ProcessDriver | None = None
    systemd: SystemdDriver | None = None
    commands: CommandsDriver | None = None
    health: ReplicaCheck = ReplicaCheck()
    start_timeout: Period = 120.0
    """For a replica to start, pass a health check and prefetch."""
    drain: Duration = 5.0
    """Between taking a replica out of the balancer and asking it to stop."""
    stop_timeout: Period = 60.0
    balancer: BalancerSettings | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if [self.process, self.systemd, self.commands].count(None) != 2:
            raise ValueError("give exactly one driver: process, systemd or commands")
        if self.first_port + self.max_replicas > 65536:
            raise SettingError("first_port", "leaves too few ports for max_replicas")
        if not placeholders(self.address) & {"slot", "port"}:
            raise SettingError("address", "needs {port} or {slot}, to differ between replicas")
        if self.balancer and self.balancer.format == "nginx":
            check_identifiers(self.contents)
        for variables in (self.vars, *(content.vars for content in self.contents.values())):
            if taken := variables.keys() & REPLICA_VALUES:
                raise ValueError(f"vars cannot set {min(taken)}, which the agent fills in")
        for key, text, known in self._texts():
            if problem := unknown_placeholder(text, known):
                raise SettingError(key, problem)
        return self

    @property
    def replica_values(self) -> set[str]:
        """The placeholders that have a value for every content."""
        shared = set.intersection(*(set(content.vars) for content in self.contents.values()))
        return REPLICA_VALUES | self.vars.keys() | shared

    @property
    def balancer_values(self) -> set[str]:
        return BALANCER_VALUES | self.vars.keys()

    def _texts(self) -> Iterator[tuple[str, str, set[str]]]:
        yield "address", self.address, self.replica_values - {"address"}
        for key in ("process", "systemd", "commands", "balancer"):
            if section := getattr(self, key):
                known = self.balancer_values if key == "balancer" else self.replica_values
                yield key, section.model_dump_json(), known
