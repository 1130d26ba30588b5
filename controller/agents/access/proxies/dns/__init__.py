"""Routes as weighted DNS answers, which PowerDNS gives and fails over by itself."""

from collections.abc import Mapping

from controller.agents.access.addresses import Socket
from controller.agents.access.dns_settings import DnsSettings
from controller.agents.access.failover import Pool, Route
from controller.agents.access.probes import Endpoint, Probers, health_of, problems_of
from controller.agents.access.proxies.base import Observation, apply_all
from controller.agents.access.proxies.dns.name import NodeRecords
from controller.agents.access.proxies.dns.powerdns import ZoneApi
from controller.agents.access.proxies.dns.records import label_of


class Dns:
    def __init__(self, node: str, settings: DnsSettings) -> None:
        self._settings = settings
        api = ZoneApi(settings)
        self._records = {
            content: NodeRecords(label_of(node), steered, settings, api)
            for content, steered in settings.contents.items()
        }
        self._all = Probers(settings.health)
        self._probers = {
            (site, ip): self._all.add(site, str(Socket(ip, settings.port)))
            for steered in settings.contents.values()
            for site, ips in steered.sites.items()
            for ip in ips
        }

    async def follow(self) -> None:
        await self._all.follow()

    async def observe(self) -> Observation:
        await self._all.ready()
        observed = Observation()
        for content, steered in self._settings.contents.items():
            records = self._records[content]
            serving = await records.serving()
            # PowerDNS gives out no address that it finds down, whatever the agent finds.
            left = {
                site: [self._endpoint(site, ip) for ip in ips if ip not in records.unreachable]
                for site, ips in steered.sites.items()
            }
            health = {site: health_of(each, site in serving) for site, each in left.items()}
            observed.pools[steered.name] = Pool(content, health, serving)
            observed.problems[steered.name] = records.problems + problems_of(steered.name, left)
        return observed

    async def apply(self, routes: Mapping[str, Route]) -> float:
        changes, changed = [], []
        for content, steered in self._settings.contents.items():
            if route := routes.get(steered.name):
                records = self._records[content]
                down = {
                    ip
                    for site, ips in steered.sites.items()
                    for ip in ips
                    if self._endpoint(site, ip).health == "down"
                }
                changes.append(records.install(route, down) if route.shares else records.keep())
                changed.append(records)
        await apply_all(changes)
        return max((records.settled_at for records in changed), default=0.0)

    async def leave(self, routes: Mapping[str, Route]) -> None:
        """The records already make PowerDNS check the sites and fail over."""

    def site_of(self, content: str, address: str) -> str | None:
        """No request passes a name server. The caches count, and know their own site."""
        return None

    def _endpoint(self, site: str, ip: str) -> Endpoint:
        return self._probers[site, ip].endpoints[0]
