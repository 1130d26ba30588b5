"""Brings a site to the ordered replica counts.

One task sees each replica through its life:

    warming ──health check, prefetch──▶ serving ──▶ draining ──unlisted, drained──▶ stopped

The balancer lists those that serve. A replica is ready only while it serves and is listed, and is
stopped only once it is no longer listed.
"""

import asyncio
import logging
import shutil
import time
from collections import Counter
from pathlib import Path

from controller.agents import external
from controller.agents.connection import AgentConnection, Orders
from controller.agents.site.balancer import Balancer, Roster
from controller.agents.site.drivers import driver_for
from controller.agents.site.health import Checks
from controller.agents.site.replicas import FIRST_RETRY, LAST_RETRY, Failures, Replica, changes
from controller.agents.site.settings import SiteSettings
from controller.agents.site.templates import Templates, fill
from controller.agents.store import JsonStateFile
from controller.base.atomic import lock_folder
from controller.base.logs import Throttled
from controller.errors import OperationError
from controller.protocol.messages import ReplicasCommand, SiteStatus, Topics

log = logging.getLogger(__name__)

_TICK = 0.5


class SiteAgent:
    def __init__(self, site: str, settings: SiteSettings) -> None:
        assert settings.state_dir, "a site always keeps state, to adopt its replicas"
        self._site, self._settings = site, settings
        self._folder = settings.state_dir
        _lock(self._folder)
        self._driver = driver_for(settings)
        self._checks = Checks(settings, self._driver)
        self._templates = Templates(settings.templates, settings.replica_values)
        values = settings.vars | {"site": site, "dir": str(self._folder / "balancer")}
        balancer = (
            Balancer(settings.balancer, settings.contents, values) if settings.balancer else None
        )

        topics = Topics(settings.mqtt.prefix)
        self._status_topic = topics.site_status(site)
        self._orders = Orders(topics.replicas(site), ReplicasCommand, self._folder)
        self._connection = AgentConnection(
            settings.mqtt, f"site-{site}", "run one agent for each site"
        )
        self._saved = JsonStateFile(self._folder / "replicas.json", list[Replica])
        self._warnings = Throttled(log)

        self._replicas = self._saved.load() or []
        self._roster = Roster(balancer, self._replicas)
        self._failures = Failures()
        self._duties: dict[Replica, asyncio.Task[None]] = {}
        self._epoch: int | None = None

    async def run(self) -> None:
        """Until cancelled, which leaves the replicas and the balancer running."""
        await asyncio.gather(*map(self._adopt, self._replicas))
        async with asyncio.TaskGroup() as tasks:
            for replica in self._replicas:
                tasks.create_task(self._live(replica, adopted=True))
            tasks.create_task(self._roster.keep(self._settings.health.period, self._publish))
            tasks.create_task(self._connection.run(self._orders, self._status_topic))
            while True:
                for replica in self._reconcile():
                    tasks.create_task(self._live(replica, adopted=False))
                await self._orders.arrived.sleep(_TICK)

    async def _adopt(self, replica: Replica) -> None:
        try:
            # One failed check proves no more now than at any other time: `watch` decides. And a
            # replica that serves stays ready, or the controller would move its traffic.
            await self._checks.problem(replica)
            log.info("adopted %s, %s", replica, replica.phase)
        except OperationError:
            log.warning("%s ended while the agent was away", replica)
            replica.phase, replica.in_use = "draining", False

    def _reconcile(self) -> list[Replica]:
        """Retire the replicas that are not wanted, and return those to start."""
        started = []
        if command := self._orders.latest:
            desired = self._desired(command)
            retire, start = changes(self._replicas, desired, self._settings.max_replicas)
            for replica in retire:
                log.info("retiring %s for epoch %d", replica, command.epoch)
                replica.phase = "draining"
                self._roster.outdated.set()
                if duty := self._duties.get(replica):
                    duty.cancel()
            for content in start:
                started.append(self._new_replica(content))
                self._replicas.append(started[-1])
            self._epoch = command.epoch
        # Saved before anything starts, so that a crash leaves no replica unaccounted for.
        self._saved.save(self._replicas)
        self._publish()
        return started

    def _desired(self, command: ReplicasCommand) -> dict[str, int]:
        now, desired = time.monotonic(), {}
        live = Counter(r.content for r in self._replicas if r.phase != "draining")
        for content, count in command.replicas.items():
            if content in self._settings.contents:
                resting = self._failures.resting(content, now)
                desired[content] = min(count, live[content]) if resting else count
            elif count:
                text = f"{content[:128]!r} is ordered, but is not among this agent's contents"
                self._warnings.warning("content", now, text)
        total, slots = sum(desired.values()), self._settings.max_replicas
        if total > slots:
            text = f"{total} replicas are ordered, but max_replicas is {slots}"
            self._warnings.warning("full", now, text)
        return desired

    def _new_replica(self, content: str) -> Replica:
        settings = self._settings
        free = set(range(settings.max_replicas)) - {replica.slot for replica in self._replicas}
        slot = self._failures.best_slot(free)
        values = {
            **settings.vars,
            **settings.contents[content].vars,
            "site": self._site,
            "content": content,
            "slot": str(slot),
            "port": str(settings.first_port + slot),
            "dir": str(self._replica_folder(slot)),
        }
        return Replica(content, slot, values | {"address": fill(settings.address, values)})

    def _replica_folder(self, slot: int) -> Path:
        return self._folder / "replicas" / str(slot)

    def _publish(self) -> None:
        ready = dict.fromkeys(self._settings.contents, 0)
        ready.update(Counter(replica.content for replica in self._roster.ready))
        draining = Counter(r.content for r in self._replicas if r.phase == "draining")
        status = SiteStatus(online=True, epoch=self._epoch, ready=ready, draining=dict(draining))
        self._connection.state(self._status_topic, status)

    def _changed(self) -> None:
        # Saved before the balancer hears of it, so that a restart knows all that may serve.
        self._saved.save(self._replicas)
        self._roster.outdated.set()
        self._orders.arrived.set()

    async def _live(self, replica: Replica, *, adopted: bool) -> None:
        began = time.monotonic()
        try:
            # A start runs to its end even if the replica is retired meanwhile: a stop that
            # overtook it would leave the replica behind.
            if not adopted:
                log.info("starting %s", replica)
                self._templates.write(replica.values)
                await self._driver.start(replica)
            if replica.phase != "draining":
                await self._serve(replica)
        except OperationError as error:
            log.warning("%s failed: %s%s", replica, error, self._last_words(replica))
            self._failures.note(replica, began, time.monotonic())
            replica.in_use = False
        replica.phase = "draining"
        self._changed()

        await self._roster.released(replica)
        if replica.in_use:
            await asyncio.sleep(self._settings.drain)
        await self._stop(replica)
        self._replicas.remove(replica)
        self._changed()

    async def _serve(self, replica: Replica) -> None:
        """Until the replica is retired. Raises if it fails."""

        async def duty() -> None:
            if replica.phase == "warming":
                await self._checks.warm_up(replica)
                log.info("%s is healthy", replica)
                replica.phase, replica.in_use = "serving", True
                self._changed()
            await self._checks.watch(replica)

        task = self._duties[replica] = asyncio.create_task(duty())
        try:
            await asyncio.wait([task])
        finally:
            self._duties.pop(replica).cancel()
        if not task.cancelled():
            task.result()

    async def _stop(self, replica: Replica) -> None:
        pause = FIRST_RETRY
        while True:
            try:
                await self._driver.stop(replica)
                break
            except OperationError as error:
                log.warning("cannot stop %s: %s; retrying in %gs", replica, error, pause)
                await asyncio.sleep(pause)
                pause = min(2 * pause, LAST_RETRY)
        # The next replica in this slot may be of another content. A large cache takes a while.
        await asyncio.to_thread(
            shutil.rmtree, self._replica_folder(replica.slot), ignore_errors=True
        )
        log.info("stopped %s", replica)

    def _last_words(self, replica: Replica) -> str:
        try:
            with (self._replica_folder(replica.slot) / "output.log").open("rb") as output:
                return external.last_words(output)
        except OSError:
            return ""


def _lock(folder: Path) -> None:
    """Held until the process ends. Two agents would each stop the other's replicas."""
    try:
        held = lock_folder(folder)
    except OSError as error:
        raise OperationError(f"cannot lock {folder}: {error.strerror}") from None
    if held is None:
        raise OperationError(f"another site agent is using {folder}")
