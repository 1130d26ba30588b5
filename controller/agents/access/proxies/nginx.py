"""Routes as a file for nginx: weighted upstreams, or `split_clients` variables."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress

from controller.agents.access.failover import Pool, Route, Shares, listed
from controller.agents.access.probes import Endpoint, Probers, health_of, problems_of
from controller.agents.access.proxies import nginx_text
from controller.agents.access.proxies.base import Observation
from controller.agents.access.proxies.nginx_text import Block, NginxText
from controller.agents.access.settings import NginxSettings
from controller.agents.access.weights import apportion, normalised, small_weights
from controller.agents.proxy_file import ProxyFile, identifier, nginx_file, upstream
from controller.base.names import ORIGIN

_PARTS = 10_000
"""`split_clients` takes hundredths of a percent."""
_MOST_WEIGHT = 500
"""After a failure nginx gives a server its weight back one unit a request, so the sum is small."""
_PASSIVE_CHECK = "max_fails=3 fail_timeout=2s"
"""By default one failed request would take a site out for ten seconds."""
_SITE_UPSTREAMS = "# Each site has an upstream.\n"


class Nginx:
    def __init__(self, settings: NginxSettings) -> None:
        self._settings = settings
        self._file = ProxyFile(settings)
        self._all = Probers(settings.health)
        self._probers = {
            content: {
                site: self._all.add(site, address)
                for site, address in servers.items()
                if not self._may_name_an_upstream(address)
            }
            for content, servers in settings.contents.items()
        }
        self._routes: dict[str, Route] = {}
        self._found = NginxText()
        """The file as it was before this agent first wrote it."""

    async def follow(self) -> None:
        await self._all.follow()

    async def observe(self) -> Observation:
        await self._all.ready()
        if not self._routes:
            with suppress(OSError):
                if (text := self._settings.file.read_text(errors="replace")) != self._found.text:
                    self._found = NginxText(text)
        observed = Observation()
        for content, servers in self._settings.contents.items():
            endpoints = {site: self._endpoints(content, site) for site in servers}
            serving = self._serving(content)
            health = {site: health_of(each, site in serving) for site, each in endpoints.items()}
            observed.pools[_label(content)] = Pool(content, health, serving)
            observed.problems[_label(content)] = problems_of(_label(content), endpoints)
            observed.problems[_label(content)] += self._would_drop(content)
        if self._settings.style == "split_clients" and self._settings.key != "$request_id":
            observed.problems["key"] = [
                f"split_clients keeps each {self._settings.key} at one site, "
                "so requests may not follow the shares"
            ]
        return observed

    async def apply(self, routes: Mapping[str, Route]) -> None:
        chosen, kept = {}, []
        # nginx.conf refers to every content, so each needs a block, with a route or without.
        for content, servers in self._settings.contents.items():
            route = routes.get(_label(content)) or self._routes.get(content)
            if route and route.shares:
                chosen[content] = route
            elif content in self._routes:
                chosen[content] = Route(self._routes[content].shares)
            elif block := self._block(content):
                kept.append(block)
            else:
                anywhere = {ORIGIN: 1.0} if ORIGIN in servers else dict.fromkeys(servers, 1.0)
                chosen[content] = Route(normalised(anywhere))
        write = self._upstream if self._settings.style == "upstream" else self._split_clients
        written = [write(*each) for each in chosen.items()]
        await self._file.install(*nginx_file([*written, *self._carried_over(kept)]))
        self._routes = chosen

    async def leave(self, routes: Mapping[str, Route]) -> None:
        """The file already holds backups."""

    def site_of(self, content: str, address: str) -> str | None:
        sites = [s for s, p in self._probers.get(content, {}).items() if address in p.seen]
        return sites[0] if len(sites) == 1 else None

    @property
    def _by_address(self) -> bool:
        """An earlier version put addresses in the variable, and nginx.conf may rely on that for
        the Host header. Such a file keeps its form."""
        text = self._found.text
        ours = text.startswith("# Written by cdn-controller")
        return ours and "split_clients" in text and _SITE_UPSTREAMS not in text

    def _may_name_an_upstream(self, address: str) -> bool:
        return self._settings.style == "split_clients" and ":" not in address

    def _endpoints(self, content: str, site: str) -> list[Endpoint]:
        if prober := self._probers[content].get(site):
            return prober.endpoints
        return [Endpoint(self._settings.contents[content][site], resolved=False)]

    def _usable(self, content: str, site: str) -> list[Endpoint]:
        endpoints = self._endpoints(content, site)
        return [each for each in endpoints if each.health != "down"] or endpoints

    def _serving(self, content: str) -> Shares:
        """Until a route has been applied, what the file says."""
        if content in self._routes:
            return self._routes[content].shares
        found: dict[str, float] = defaultdict(float)
        for address, share in self._found_shares(content).items():
            if site := self._site_named(content, address):
                found[site] += share
        return normalised(found)

    def _block(self, content: str) -> Block | None:
        found = self._found
        blocks = found.upstreams if self._settings.style == "upstream" else found.variables
        return blocks.get(identifier(content))

    def _found_shares(self, content: str) -> Shares:
        """By address, or by the name of an upstream that stands for a site."""
        if not (block := self._block(content)):
            return {}
        if self._settings.style == "upstream":
            return normalised(nginx_text.servers(block))
        shares: dict[str, float] = defaultdict(float)
        for value, percent in nginx_text.values(block).items():
            named = self._found.upstreams.get(value.lower())
            parts = {value: 1.0}
            if named and not self._site_named(content, value):
                parts = normalised(nginx_text.servers(named))
            for address, part in parts.items():
                shares[address] += percent * part
        return normalised(shares)

    def _site_named(self, content: str, address: str) -> str | None:
        for site, configured in self._settings.contents[content].items():
            if configured.lower().removesuffix(":80") == address.lower().removesuffix(":80"):
                return site
        return self.site_of(content, address) or self.site_of(content, f"{address}:80")

    def _would_drop(self, content: str) -> Iterator[str]:
        """Said while the operator's own block is still in force, as in shadow mode."""
        if content in self._routes or not (block := self._block(content)):
            return
        lost = {at for at in self._found_shares(content) if not self._site_named(content, at)}
        if lost:
            yield f"{_label(content)} lacks {listed(lost)}, so a split takes all traffic from there"
        directives = {words[0] for words in block.directives} - {"server", "zone"}
        if directives and self._settings.style == "upstream":
            yield f"a split removes {listed(directives)} from upstream {identifier(content)}"

    def _carried_over(self, kept: list[Block]) -> list[str]:
        """The blocks of the contents that are not steered, and the upstreams that are named.

        `nginx -t` accepts a variable that names a missing upstream, and each request then fails.
        """
        if self._settings.style == "upstream":
            return [block.text for block in kept]
        names = {words[-1].lower() for block in kept for words in block.directives}
        for servers in self._settings.contents.values():
            names |= {at.lower() for at in servers.values() if self._may_name_an_upstream(at)}
        named = [block for name, block in self._found.upstreams.items() if name in names]
        mark = [_SITE_UPSTREAMS] if kept and not self._by_address else []
        return [*mark, *(block.text for block in (*named, *kept))]

    def _upstream(self, content: str, route: Route) -> str:
        return upstream(content, self._servers(content, route))

    def _servers(self, content: str, route: Route) -> list[str]:
        # nginx would give each address of a name the whole weight, so the agent divides it.
        shares: dict[str, float] = defaultdict(float)
        for site, share in route.shares.items():
            endpoints = self._usable(content, site)
            for endpoint in endpoints:
                shares[endpoint.address] += share / len(endpoints)
        active = {at: n for at, n in small_weights(shares, _MOST_WEIGHT).items() if n}
        # With these nginx fails over by itself: between two probes, and while the agent is away.
        backups = dict.fromkeys(
            endpoint.address
            for site in route.standby[:1]
            for endpoint in self._usable(content, site)
            if endpoint.resolved and endpoint.address not in active
        )
        return [
            *(f"{address} weight={n} {_PASSIVE_CHECK}" for address, n in active.items()),
            *(f"{address} backup" for address in backups),
        ]

    def _split_clients(self, content: str, route: Route) -> str:
        """A variable that names an upstream needs no `resolver`, and can fail over."""
        servers = self._settings.contents[content]
        parts = {site: n for site, n in apportion(route.shares, _PARTS).items() if n}
        text, values = "" if self._by_address else _SITE_UPSTREAMS, {}
        for index, (site, address) in enumerate(servers.items()):
            if site in parts and (self._by_address or self._may_name_an_upstream(address)):
                values[site] = address
            elif site in parts:
                values[site] = _site_upstream(content, index)
                others = sorted(parts.keys() - {site, ORIGIN})
                alone = Route({site: 1.0}, (*others, *route.standby))
                lines = "".join(f"    server {line};\n" for line in self._servers(content, alone))
                text += f"upstream {values[site]} {{\n{lines}}}\n"
        *first, last = parts
        lines = "".join(f"    {parts[site] / 100:.2f}% {values[site]};\n" for site in first)
        head = f'split_clients "{self._settings.key}" ${identifier(content)}'
        return f"{text}{head} {{\n{lines}    * {values[last]};\n}}\n"


def _label(content: str) -> str:
    return f"nginx.contents.{content}"


def _site_upstream(content: str, index: int) -> str:
    """No content's identifier has a hyphen, and a site's name may not suit nginx."""
    return f"{identifier(content)}-{index}"
