"""Everything that agents send: checked, held to its limits, and kept for the next step."""

import logging
from collections.abc import Callable, Mapping

from controller.base.logs import Throttled
from controller.config import Config, Network
from controller.control.demand import Meter
from controller.control.rollout import NEVER, Observed
from controller.daemon.clock import Clock
from controller.daemon.monitoring.telemetry import Telemetry
from controller.daemon.retained import Retained
from controller.daemon.statuses import Statuses
from controller.protocol.messages import (
    AccessStatus,
    Address,
    ControllerStatus,
    Counters,
    Refused,
    ReplicasCommand,
    SiteStatus,
    SplitCommand,
    Topics,
)
from controller.protocol.mqtt import Incoming, Outgoing

log = logging.getLogger(__name__)

_CLASH = "two agents report under one name, so demand is missed; give each its own --reporter"
_BURST_SECONDS = 10
_LONGEST_NAME = 128
_CREDIBLE_EPOCH = 2**48
"""We rise above any epoch that an agent shows, so one must not be able to use them all up."""
_CREDIBLE_COMMAND_EPOCH = 2**52
"""Higher, as an earlier run may have risen above an agent's."""


class Inbox:
    def __init__(
        self,
        config: Config,
        clock: Clock,
        telemetry: Telemetry,
        on_status: Callable[[], None],
        *,
        shadow: bool = False,
    ) -> None:
        self._clock, self._telemetry, self._on_status = clock, telemetry, on_status
        self._topics = Topics(config.mqtt.prefix)
        self._warnings = Throttled(log)
        self._allowance: dict[tuple[str, str], tuple[float, float]] = {}
        self.retained = Retained()
        network = Network.from_config(config)
        self._statuses = Statuses(config, network, shadow=shadow)
        self._configure(config, network)

    def follow(self, config: Config) -> None:
        """Take up the loop's config, if that has changed."""
        if config is self._config:
            return
        baselines, names, network = self.meter.snapshot(), self._names, Network.from_config(config)
        announced = self.meter.announced
        self._configure(config, network)
        self.meter.announced = announced
        self._statuses.configure(config, network)
        self.meter.restore(baselines, names, self._clock.now())
        self._telemetry.unknown_names.clear()

    def reconnected(self) -> None:
        """Call it before the broker replays what it holds."""
        self.retained = Retained()
        self._statuses.reconnected(self._clock.now())

    def _configure(self, config: Config, network: Network) -> None:
        self._config, self._limits, self._names = config, config.limits, network.names
        self.meter = Meter(
            network.names,
            config.sample_period,
            config.demand.forget_after,
            config.limits.reporters,
            network.total_capacity,
        )

    def receive(self, message: Incoming) -> ControllerStatus | None:
        """Take in a message. A controller's status is handed back, for the caller to judge."""
        try:
            address = self._topics.parse(message.topic)
            self._telemetry.received[address.kind] += 1
            return self._dispatch(address, message)
        except Refused as refusal:
            self._telemetry.refused[refusal.reason] += 1
            text = f"refused a message on {message.topic[:200]!r}: {refusal}"
            self._warnings.warning(refusal.reason, self._clock.now(), text)
            return None

    def observed(self) -> Observed:
        return self._statuses.observed(self._clock.now())

    def lost_agents(self) -> dict[str, list[str]]:
        """By access node, the status topics of the agents that are gone and still waited for."""
        now, topic = self._clock.now(), self._topics.access_status
        lost = ((node, self._statuses.lost(node, now)) for node in self._names.nodes)
        return {node: [topic(node, name) for name in names] for node, names in lost if names}

    def forget_gone(self) -> list[Outgoing]:
        """Clears the statuses of agents that are gone for good, or each restart would wait anew."""
        gone = self._statuses.give_up(self._clock.now())
        return [Outgoing(self._topics.access_status(*each), b"") for each in gone]

    def problems(self) -> dict[str, list[str]]:
        """By access node, what is wrong there, in words."""
        found = self._statuses.problems()
        for node in self.meter.clashing(self._clock.now()):
            found.setdefault(self._names.nodes[node], []).append(_CLASH)
        return found

    def _dispatch(self, address: Address, message: Incoming) -> ControllerStatus | None:
        kind, name, reporter = address
        payload = message.payload
        if kind in ("replicas", "split"):
            if message.retained and payload:
                self._keep_command(address, payload)
            return None
        if len(payload) > self._limits.payload_bytes:
            raise Refused("too_large", f"{len(payload):,} bytes is over limits.payload_bytes")
        if max(len(name), len(reporter)) > _LONGEST_NAME:
            raise Refused("bad_topic", f"a name is over {_LONGEST_NAME} characters")
        if kind == "controller":
            status = ControllerStatus.decode(payload) if payload else ControllerStatus(online=False)
            self._check_epoch(status.epoch, _CREDIBLE_COMMAND_EPOCH)
            self.retained.epoch = max(self.retained.epoch, status.epoch or 0)
            return status

        # The controller hears itself clear the status of a name that has left the config.
        if kind != "counters" and not payload and not self._knows(address):
            return None
        self._admit(address)
        if kind == "counters":
            self._count(address, message)
        elif kind == "site_status":
            self._note_site(name, payload)
        else:
            self._note_node(name, reporter, message)
        return None

    def _knows(self, address: Address) -> bool:
        """Whether the sender is in the config, or has been noted as a stranger."""
        what, configured = self._senders(address)
        return address.name in configured or (what, address.name) in self._telemetry.unknown_names

    def _senders(self, address: Address) -> tuple[str, Mapping[str, int]]:
        if address.kind == "site_status":
            return "site", self._names.site_index
        return "access node", self._names.node_index

    def _admit(self, address: Address) -> None:
        """A token bucket for each sender and kind, so that a flood cannot crowd out a last will."""
        kind, name, _ = address
        what, configured = self._senders(address)
        # A stranger's status is kept, because it is sent once and a reload may add the name.
        if name not in configured and not (self._note_unknown(what, name) and kind != "counters"):
            raise Refused("unknown_name", f"this {what} is not in the config")
        rate, now = self._limits.messages_per_second, self._clock.now()
        tokens, at = self._allowance.get((kind, name), (_BURST_SECONDS * rate, now))
        tokens = min(tokens + (now - at) * rate, _BURST_SECONDS * rate)
        if tokens < 1:
            raise Refused("too_frequent", "over limits.messages_per_second")
        self._allowance[kind, name] = tokens - 1, now

    def _count(self, address: Address, message: Incoming) -> None:
        if message.retained:
            raise Refused("retained", "a retained counter is of unknown age")
        counters = Counters.decode(message.payload)
        node = self._names.node_index[address.name]
        self._statuses.note_counters(address.name, address.reporter, self._clock.now())
        self.meter.report(node, address.reporter, counters, self._clock.now())
        for content in counters.requests.keys() - self._names.content_index.keys():
            if not self._note_unknown("content", content[:_LONGEST_NAME]):
                break

    def _note_site(self, site: str, payload: bytes) -> None:
        if not payload:
            return
        status = SiteStatus.decode(payload)
        self._check_epoch(status.epoch)
        if self._statuses.note_site(site, status):
            self._on_status()

    def _note_node(self, node: str, reporter: str, message: Incoming) -> None:
        status = AccessStatus.decode(message.payload) if message.payload else None
        self._check_epoch(status.epoch if status else None)
        # A broker that has crashed replays an old store, with health checks that no longer hold.
        if status and message.retained and self._outdated(node, reporter, status):
            status = AccessStatus(online=False)
        if self._statuses.note_node(node, reporter, status, self._clock.now()):
            self._on_status()
        if status:
            self.meter.announce(node, reporter, self._clock.now())

    def _outdated(self, node: str, reporter: str, status: AccessStatus) -> bool:
        if status.epoch is None:
            return False
        view, confirmed = self._telemetry.view, NEVER
        if view and (i := view.network.names.node_index.get(node)) is not None:
            confirmed = int(view.confirmed[i])
        return self._statuses.has_moved_on(node, reporter, status.epoch, confirmed)

    def _keep_command(self, address: Address, payload: bytes) -> None:
        if address.kind == "replicas":
            replicas = ReplicasCommand.decode(payload)
            self._check_epoch(replicas.epoch, _CREDIBLE_COMMAND_EPOCH)
            self.retained.replicas[address.name] = replicas
        else:
            split = SplitCommand.decode(payload)
            self._check_epoch(split.epoch, _CREDIBLE_COMMAND_EPOCH)
            self.retained.splits[address.name] = split

    def _check_epoch(self, epoch: int | None, credible: int = _CREDIBLE_EPOCH) -> None:
        ours = self._telemetry.view.epoch if self._telemetry.view else 0
        if epoch is not None and epoch > max(credible, ours + 1000):
            raise Refused("bad_field", f"no controller has sent epoch {epoch}")

    def _note_unknown(self, what: str, name: str) -> bool:
        """Remember a name that is not in the config. False if there is no room for it."""
        unknown = self._telemetry.unknown_names
        if (what, name) not in unknown:
            if len(unknown) >= self._limits.unknown_names:
                return False
            unknown.add((what, name))
            log.warning("%s %r is reported, but is not in the config", what, name)
        return True
