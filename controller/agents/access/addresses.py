"""Settings that hold IP addresses, each in the one form in which servers print it."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from socket import AF_INET, AF_INET6, inet_ntop, inet_pton
from typing import Annotated, Any, NamedTuple, TypeVar

from pydantic import BeforeValidator, Field, PlainValidator, WithJsonSchema

T = TypeVar("T")


class Socket(NamedTuple):
    ip: str
    port: int

    def __str__(self) -> str:
        return f"[{self.ip}]:{self.port}" if ":" in self.ip else f"{self.ip}:{self.port}"


def _ip(value: Any) -> str:
    with suppress(OSError, TypeError, ValueError):
        family = AF_INET6 if ":" in value else AF_INET
        return inet_ntop(family, inet_pton(family, value))
    raise ValueError("expected an IP address, as in 192.0.2.1 or 2001:db8::1")


def _socket(value: Any) -> Socket:
    host, _, port = str(value).rpartition(":")
    with suppress(ValueError):
        if 0 < int(port) < 65536 and (":" in host) == host.startswith("["):
            return Socket(_ip(host.strip("[]")), int(port))
    raise ValueError("expected IP:PORT, as in 192.0.2.1:80 or [2001:db8::1]:80")


Ip = Annotated[str, BeforeValidator(_ip)]
IpAndPort = Annotated[Socket, PlainValidator(_socket), WithJsonSchema({"type": "string"})]
OneOrMore = Annotated[
    list[T],
    Field(min_length=1),
    BeforeValidator(lambda value: value if isinstance(value, list) else [value]),
]


def distinct(sites: Mapping[str, Sequence[T]]) -> Mapping[str, Sequence[T]]:
    """Health and counts are by address, so an address can stand for one site only."""
    owners: dict[T, str] = {}
    for site, addresses in sites.items():
        for address in addresses:
            if address in owners:
                raise ValueError(f"{address} is given twice, for {owners[address]} and {site}")
            owners[address] = site
    return sites
