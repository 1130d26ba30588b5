"""The access agent's config file."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from controller.agents.access.dns_settings import DnsSettings
from controller.agents.access.envoy_settings import EnvoySettings
from controller.agents.access.log_settings import Logs
from controller.agents.access.probe_settings import ProbeSettings
from controller.agents.proxy_file import ADDRESS_PATTERN, Reloading, check_identifiers
from controller.agents.settings import AgentSettings, Arguments, Period
from controller.config.schema import Name, Section, Text
from controller.formats.validation import SettingError

Servers = Annotated[dict[Name, Annotated[str, Field(pattern=ADDRESS_PATTERN)]], Field(min_length=1)]


class HaproxySettings(Section):
    socket: Text | None = None
    backends: dict[Text, Name] = {}
    """The content of each backend that is not named after it."""
    servers: dict[Text, Name] = {}
    """The site of each server that is not named after it."""
    unmanaged: list[Text] = []
    """Backends that are neither counted nor steered, and of which nothing is reported."""

    def content_of(self, backend: str) -> str:
        return self.backends.get(backend, backend)

    def site_of(self, server: str, repeats: str = "") -> str:
        """A backup that `repeats` another server is at that server's site."""
        return self.servers.get(server) or self.servers.get(repeats) or repeats or server


class NginxSettings(Reloading):
    test: Arguments | None = ["nginx", "-t"]
    reload: Arguments = ["nginx", "-s", "reload"]
    style: Literal["upstream", "split_clients"] = "upstream"
    key: str = Field(default="$request_id", pattern=r"^[A-Za-z0-9_${}:.-]+$")
    """What `split_clients` hashes."""
    contents: dict[Name, Servers] = Field(min_length=1)
    """By content, the address of each site and of the origin."""
    health: ProbeSettings = ProbeSettings()

    @field_validator("contents")
    @classmethod
    def _distinct(cls, contents: dict[str, Servers]) -> dict[str, Servers]:
        check_identifiers(contents)
        return contents


class AccessSettings(AgentSettings):
    period: Period = 10.0
    haproxy: HaproxySettings = HaproxySettings()
    nginx: NginxSettings | None = None
    envoy: EnvoySettings | None = None
    dns: DnsSettings | None = None
    logs: Logs | None = None

    @property
    def proxies(self) -> list[str]:
        """The keys of those that are set."""
        given = {
            "haproxy": self.haproxy.socket,
            "nginx": self.nginx,
            "envoy": self.envoy,
            "dns": self.dns,
        }
        return [key for key, section in given.items() if section]

    @model_validator(mode="after")
    def _one_proxy(self) -> Self:
        if len(self.proxies) > 1:
            first, second, *_ = self.proxies
            raise SettingError(second, f"one agent steers one proxy; remove {first} or {second}")
        return self
