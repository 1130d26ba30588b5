"""A split as a file for nginx: weighted upstreams, or `split_clients` variables."""

import logging
import time

from controller.agents.access.proxies.weights import apportion, reachable, wanted
from controller.agents.access.settings import NginxSettings
from controller.agents.proxy_file import ProxyFile, identifier, nginx_file, upstream
from controller.base.logs import Throttled
from controller.errors import OperationError
from controller.protocol.messages import SplitCommand

log = logging.getLogger(__name__)

_PARTS = 10_000
"""`split_clients` takes hundredths of a percent."""


class Nginx:
    def __init__(self, settings: NginxSettings) -> None:
        self._settings = settings
        self._file = ProxyFile(settings)
        self._warnings = Throttled(log, period=600)
        self._shares: dict[str, dict[str, float]] = {}

    async def apply(self, command: SplitCommand) -> None:
        """Returns once nginx runs the weights of `command`."""
        blocks, stuck = [], []
        for content, servers in self._settings.contents.items():
            # nginx.conf refers to every content, so each needs a block, with a split or without.
            unsteered = reachable(wanted({}), servers) or wanted(dict.fromkeys(servers, 1.0))
            shares = self._shares.get(content, unsteered)
            if content in command.split:
                asked = wanted(command.split[content])
                if missing := sorted(asked.keys() - servers.keys()):
                    text = f"nginx.contents.{content} has no address for {missing[0][:128]!r}"
                    self._warnings.warning("address", time.monotonic(), text)
                if usable := reachable(asked, servers):
                    shares = self._shares[content] = usable
                else:
                    stuck.append(content)
            parts = apportion(shares, _PARTS).items()
            blocks.append(self._block(content, [(servers[site], n) for site, n in parts if n]))
        await self._file.install(*nginx_file(blocks))
        if stuck:
            raise OperationError(f"{stuck[0]} keeps its weights: its split names no known address")

    def _block(self, content: str, parts: list[tuple[str, int]]) -> str:
        if self._settings.style == "upstream":
            return upstream(content, [f"{address} weight={n}" for address, n in parts])
        lines = [f"    {n / 100:.2f}% {address};\n" for address, n in parts[:-1]]
        head = f'split_clients "{self._settings.key}" ${identifier(content)}'
        return f"{head} {{\n{''.join(lines)}    * {parts[-1][0]};\n}}\n"
