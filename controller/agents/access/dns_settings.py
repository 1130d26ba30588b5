"""Where PowerDNS is, which clients a node stands for, and the name of each content."""

import re
from ipaddress import IPv4Network, IPv6Network, ip_network
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, PlainValidator, WithJsonSchema, model_validator

from controller.agents.access.addresses import Ip, IpAndPort, OneOrMore, Socket, distinct
from controller.agents.access.probe_settings import ProbeSettings
from controller.agents.json_api import ApiUrl
from controller.agents.settings import Period
from controller.config.schema import Duration, Location, Name, Section
from controller.formats.validation import SettingError

Subnet = IPv4Network | IPv6Network

_LONGEST_NAME = 180
"""Leaves room for the labels that a node's record puts in front."""


def _domain(text: str) -> str:
    name = text.lower().removesuffix(".")
    if len(name) > _LONGEST_NAME or not re.fullmatch(r"([\w-]{1,63}\.)+", f"{name}.", re.ASCII):
        raise ValueError(
            f"expected a domain name of up to {_LONGEST_NAME} ASCII letters, digits and . - _"
        )
    return name


def _subnet(value: Any) -> Subnet:
    if not isinstance(value, str) or "%" in value:
        raise ValueError("expected a network, as in 192.0.2.0/24 or 2001:db8::/32")
    return ip_network(value)


Domain = Annotated[str, AfterValidator(_domain)]
ClientNetwork = Annotated[Subnet, PlainValidator(_subnet), WithJsonSchema({"type": "string"})]


class SteeredName(Section):
    name: Domain
    sites: Annotated[dict[Name, OneOrMore[Ip]], Field(min_length=1), AfterValidator(distinct)]
    """The addresses of each site and of the origin."""

    @model_validator(mode="after")
    def _same_families(self) -> Self:
        has = {site: {":" in ip for ip in ips} for site, ips in self.sites.items()}
        for site, families in has.items():
            for ipv6 in set().union(*has.values()) - families:
                raise SettingError(
                    "sites",
                    f"{site} has no IPv{6 if ipv6 else 4} address, but another site has: "
                    "its clients of that family would get no answer",
                )
        return self


class DnsSettings(Section):
    api: ApiUrl = "http://127.0.0.1:8081"
    api_key_file: Location | None = None
    api_key_credential: Name | None = None
    """Name of a systemd credential that holds the key."""
    servers: OneOrMore[IpAndPort] = [Socket("127.0.0.1", 53)]
    """Every name server of the zone. The first is the one behind `api`."""
    zone: Domain
    ttl: Duration = Field(default=30.0, ge=1, le=86_400, multiple_of=1)
    networks: OneOrMore[ClientNetwork] = [ip_network("0.0.0.0/0"), ip_network("::/0")]
    """The clients of this node."""
    port: int = Field(default=80, ge=1, le=65535)
    """Where the agent and PowerDNS check the sites."""
    health: ProbeSettings = ProbeSettings()
    contents: dict[Name, SteeredName] = Field(min_length=1)
    timeout: Period = 2.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.api_key_file) == bool(self.api_key_credential):
            raise SettingError("api_key_file", "give either this or api_key_credential")
        taken: dict[str, str] = {}
        for content, each in self.contents.items():
            if not each.name.endswith(f".{self.zone}"):
                raise SettingError("contents", f"{each.name} is not below the zone {self.zone}")
            if (rival := taken.setdefault(each.name, content)) != content:
                raise SettingError("contents", f"{rival} and {content} are both {each.name}")
        return self
