"""What Envoy's admin interface says of its clusters. Nothing here changes Envoy."""

from collections.abc import Iterable

from pydantic import BaseModel

from controller.agents.access.addresses import Socket
from controller.agents.access.envoy_settings import EnvoySettings
from controller.agents.json_api import JsonApi


class _Count(BaseModel):
    name: str = ""
    value: int = 0


class _SocketAddress(BaseModel):
    address: str = ""
    port_value: int = 0


class _HostAddress(BaseModel):
    socket_address: _SocketAddress = _SocketAddress()


class _HostFlags(BaseModel):
    failed_active_health_check: bool = False
    failed_outlier_check: bool = False
    pending_active_hc: bool = False
    pending_dynamic_removal: bool = False


class Host(BaseModel):
    """Envoy leaves out every field that is zero or false."""

    address: _HostAddress
    health_status: _HostFlags = _HostFlags()
    stats: list[_Count] = []
    weight: int = 0
    priority: int = 0

    @property
    def socket(self) -> Socket:
        return Socket(self.address.socket_address.address, self.address.socket_address.port_value)

    @property
    def requests(self) -> int:
        return sum(count.value for count in self.stats if count.name == "rq_total")


class _Cluster(BaseModel):
    name: str
    host_statuses: list[Host] = []


class _Clusters(BaseModel):
    cluster_statuses: list[_Cluster]


class _Stat(BaseModel):
    name: str = ""
    value: int | str = 0


class _Stats(BaseModel):
    stats: list[_Stat]


class AdminApi:
    def __init__(self, settings: EnvoySettings) -> None:
        self._api = JsonApi("Envoy", settings.admin, settings.timeout)
        self._clusters = list(settings.content_by_cluster)

    async def hosts(self) -> dict[str, list[Host]]:
        """By cluster."""
        reply = await self._api.get("/clusters", _Clusters, format="json")
        return {cluster.name: cluster.host_statuses for cluster in reply.cluster_statuses}

    async def stats(self, *names: str) -> dict[str, dict[str, int | str]]:
        """For each cluster of the settings, those of the named statistics that it has."""
        reply = await self._api.get("/stats", _Stats, format="json", filter=_any_of(names))
        values = {stat.name: stat.value for stat in reply.stats}
        return {
            cluster: {
                name: values[key]
                for name in names
                if (key := f"cluster.{cluster.replace(':', '_')}.{name}") in values
            }
            for cluster in self._clusters
        }


def _any_of(names: Iterable[str]) -> str:
    return rf"^cluster\..*\.({'|'.join(names)})$"
