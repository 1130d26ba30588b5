"""One module for each proxy that the access agent can steer, and a row for it in `PROXIES`."""

from collections.abc import Callable

from controller.agents.access.proxies.base import Proxy
from controller.agents.access.proxies.haproxy import Haproxy
from controller.agents.access.proxies.nginx import Nginx
from controller.agents.access.settings import AccessSettings

PROXIES: dict[str, Callable[[AccessSettings], Proxy | None]] = {
    "nginx": lambda s: Nginx(s.nginx) if s.nginx else None,
    "haproxy": lambda s: Haproxy(s.haproxy.socket, s.haproxy) if s.haproxy.socket else None,
}
"""By section of the config. Each gives None unless that section is set."""


def proxy_for(settings: AccessSettings) -> Proxy | None:
    """The first that is set."""
    return next((proxy for make in PROXIES.values() if (proxy := make(settings))), None)
