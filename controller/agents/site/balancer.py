"""How a site's own balancer learns of the replicas: through a file that lists them."""

import asyncio
import json
import logging
import time
from collections.abc import Callable, Collection, Iterable
from pathlib import Path

from controller.agents.connection import Wakeup
from controller.agents.proxy_file import ProxyFile, nginx_file, upstream, version_of
from controller.agents.site.replicas import Replica
from controller.agents.site.settings import BalancerSettings
from controller.agents.site.templates import Templates, fill, fill_all
from controller.base.logs import Throttled
from controller.errors import OperationError

log = logging.getLogger(__name__)

_NOBODY = "127.0.0.1:1 down"
"""nginx refuses an upstream without a server. It never connects to one that is marked down."""


class Balancer:
    def __init__(
        self, settings: BalancerSettings, contents: Iterable[str], values: dict[str, str]
    ) -> None:
        self._settings, self._contents = settings, list(contents)
        Templates(settings.templates, set(values)).write(values)
        test, reload, start = (
            command and fill_all(command, values)
            for command in (settings.test, settings.reload, settings.start)
        )
        filled = {
            "file": Path(fill(str(settings.file), values)),
            "verify_url": settings.verify_url and fill(settings.verify_url, values),
            "test": test,
            "reload": reload,
        }
        self._file = ProxyFile(settings.model_copy(update=filled), start)

    async def send_to(self, replicas: Collection[Replica]) -> None:
        """Returns once new requests go to these replicas alone."""
        members = {
            content: [replica.address for replica in replicas if replica.content == content]
            for content in self._contents
        }
        if fallback := self._settings.fallback:
            members = {content: listed or [fallback] for content, listed in members.items()}
        if self._settings.format == "nginx":
            blocks = (upstream(name, listed or [_NOBODY]) for name, listed in members.items())
            await self._file.install(*nginx_file(blocks))
        else:
            version = version_of(json.dumps(members))
            text = json.dumps({"version": version, "replicas": members}, indent=2)
            await self._file.install(f"{text}\n", version)

    async def absent(self) -> bool:
        return await self._file.absent()


class Roster:
    """Keeps the balancer's list equal to the replicas that serve, and knows when it is."""

    def __init__(self, balancer: Balancer | None, replicas: list[Replica]) -> None:
        """`replicas` is the agent's own list. Any that has served may still be listed."""
        self._balancer, self._replicas = balancer, replicas
        self._listed = {replica for replica in replicas if replica.phase != "warming"}
        self._offered: set[Replica] = set()
        """Those in a list that the balancer may have loaded, but has not confirmed."""
        self._absent = False
        self._updated = asyncio.Condition()
        self._warnings = Throttled(log)
        self.outdated = Wakeup()

    @property
    def ready(self) -> list[Replica]:
        return [] if self._absent else [r for r in self._listed if r.phase == "serving"]

    async def released(self, replica: Replica) -> None:
        """Returns once no new request can go to it."""
        async with self._updated:
            await self._updated.wait_for(lambda: replica not in self._listed | self._offered)

    async def keep(self, period: float, on_update: Callable[[], None]) -> None:
        while True:
            serving = [replica for replica in self._replicas if replica.phase == "serving"]
            self._offered = set(serving)
            try:
                if self._balancer:
                    await self._balancer.send_to(serving)
                self._listed, self._absent = self._offered, False
            except OperationError as error:
                text = f"the balancer does not have the list of replicas: {error}"
                self._warnings.warning("list", time.monotonic(), text)
                self._absent = bool(self._balancer and await self._balancer.absent())
            self._offered = set()
            on_update()
            async with self._updated:
                self._updated.notify_all()
            await self.outdated.sleep(period)
