"""One module for each proxy that the access agent can steer, and a row for it in `PROXIES`."""

from collections.abc import Callable

from controller.agents.access.proxies.base import Proxy
from controller.agents.access.proxies.dns import Dns
from controller.agents.access.proxies.envoy import Envoy
from controller.agents.access.proxies.haproxy import Haproxy
from controller.agents.access.proxies.nginx import Nginx
from controller.agents.access.settings import AccessSettings

PROXIES: dict[str, Callable[[AccessSettings, str], Proxy | None]] = {
    "nginx": lambda s, _: Nginx(s.nginx) if s.nginx else None,
    "envoy": lambda s, _: Envoy(s.envoy) if s.envoy else None,
    "dns": lambda s, node: Dns(node, s.dns) if s.dns else None,
    "haproxy": lambda s, _: Haproxy(s.haproxy.socket, s.haproxy) if s.haproxy.socket else None,
}
"""By section of the config. Each gives None unless that section is set."""


def proxy_for(settings: AccessSettings, node: str) -> Proxy | None:
    """The first that is set."""
    return next((proxy for make in PROXIES.values() if (proxy := make(settings, node))), None)
