"""PowerDNS's record sets through its API, and its answers as a resolver gets them."""

import asyncio
from collections.abc import Mapping
from typing import NamedTuple

from pydantic import BaseModel

from controller.agents.access.addresses import Socket
from controller.agents.access.dns_settings import DnsSettings, Subnet
from controller.agents.json_api import JsonApi
from controller.config.credentials import read_secret
from controller.errors import InputError, OperationError


class RecordSet(NamedTuple):
    ttl: int
    records: frozenset[str]


class _Record(BaseModel):
    content: str
    disabled: bool = False


class _ListedSet(BaseModel):
    name: str
    type: str
    ttl: int
    records: list[_Record]


class _Zone(BaseModel):
    rrsets: list[_ListedSet]


class ZoneApi:
    def __init__(self, settings: DnsSettings) -> None:
        key = read_secret("PowerDNS API key", settings.api_key_file, settings.api_key_credential)
        if not (key and key.isprintable()):
            raise InputError("the PowerDNS API key must be one line of text")
        self._api = JsonApi("PowerDNS", settings.api, settings.timeout, {"X-API-Key": key})
        self._path = f"/api/v1/servers/localhost/zones/{settings.zone}."
        self._writing = asyncio.Lock()  # SQLite refuses a second writer.

    async def read(self, name: str) -> dict[str, RecordSet]:
        """By type."""
        zone = await self._api.get(self._path, _Zone, rrset_name=f"{name}.")
        return {
            each.type: RecordSet(each.ttl, records)
            for each in zone.rrsets
            if each.name.lower() == f"{name}."
            and (records := frozenset(r.content for r in each.records if not r.disabled))
        }

    async def write(self, changes: Mapping[str, RecordSet | None]) -> None:
        """Replaces or deletes the LUA records of each name, in one transaction."""
        rrsets = [
            {"name": f"{name}.", "type": "LUA"}
            | (
                {
                    "changetype": "REPLACE",
                    "ttl": new.ttl,
                    "records": [{"content": text} for text in sorted(new.records)],
                }
                if new
                else {"changetype": "DELETE"}
            )
            for name, new in changes.items()
        ]
        async with self._writing:
            await self._api.patch(self._path, {"rrsets": rrsets})


class WrongAnswer(OperationError):
    """The server is there, but does not answer as the records say."""


async def query(
    server: Socket, name: str, kind: str, client: Subnet, timeout: float
) -> tuple[int, list[str]]:
    """The TTL and the values that `client` is given."""
    # An agent that steers a proxy never needs these.
    import dns.asyncquery
    import dns.edns
    import dns.exception
    import dns.message
    import dns.rcode
    import dns.rdatatype

    subnet = dns.edns.ECSOption(str(client.network_address), client.prefixlen)
    question = dns.message.make_query(name, kind, options=[subnet], flags=0)
    try:
        # Over TCP a lost packet does not undo a good change, and a closed port is told at once.
        reply = await dns.asyncquery.tcp(question, server.ip, timeout, server.port)
    except dns.exception.Timeout:
        raise OperationError(f"{server} did not answer for {name} within {timeout:g}s") from None
    except OSError as error:
        raise OperationError(f"cannot ask {server} for {name}: {error.strerror}") from None
    except (dns.exception.DNSException, EOFError):
        raise OperationError(f"{server} gave an empty or malformed answer for {name}") from None
    if (code := reply.rcode()) not in (dns.rcode.NOERROR, dns.rcode.NXDOMAIN):
        raise WrongAnswer(f"{server} answers {dns.rcode.to_text(code)} for {name} {kind}")
    found = [rrset for rrset in reply.answer if rrset.rdtype == dns.rdatatype.from_text(kind)]
    if not found:
        raise WrongAnswer(f"{server} has no {kind} for {name}: is enable-lua-records set?")
    if not reply.get_options(dns.edns.OptionType.ECS):
        raise WrongAnswer(f"{server} ignores the client's network: set edns-subnet-processing")
    return found[0].ttl, [each.to_text().replace('" "', "").strip('"') for each in found[0]]
