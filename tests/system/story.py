"""A schedule of faults, in a form that reads as a story and can be pasted into a test."""

from dataclasses import dataclass
from enum import Enum

TICK, PERIOD = 5, 10
"""Seconds between the steps of the simulation, and between the controller's samples."""
BROKER, CONTROLLER = "the broker", "the controller"


class Kind(Enum):
    """Each value is a sentence. Its placeholders are the targets that the fault takes."""

    DEMAND_TRIPLES = "the demand at {node} triples"
    DEMAND_FALLS = "the demand at {node} falls to a tenth"
    DEMAND_ENDS = "the demand for {content} ends"

    BROKER_RESTARTS = "the broker stops cleanly and sends every will; {late} will reconnect last"
    BROKER_CRASHES = "the broker crashes, back to an old store; {late} will reconnect last"
    BROKER_FORGETS = "the broker stops and loses its store; {late} will reconnect last"
    DELAYED = "the messages of {client} are delayed"
    REPEATED = "the messages of {client} are repeated"
    LOST = "the broker drops the messages for {client}"
    CUT_OFF = "{client} is cut off from the broker"

    SITE_DIES = "{site} loses power"
    SITE_UNREACHABLE = "no proxy reaches {site}"
    BALANCER_DIES = "the balancer of {site} dies, and its agent lives"
    MACHINES_FAIL = "{site} loses half of its replicas, and new ones do not become ready"
    SITE_FLAPS = "{site} flaps"
    LINK_DOWN = "{node} cannot reach {site}"
    NEVER_READY = "new replicas at {site} do not become ready"
    REPLICAS_CRASH = "the replicas at {site} keep crashing"
    SLOW_DRAIN = "retired replicas at {site} do not stop"
    SITE_AGENT_DIES = "the agent of {site} dies"
    SITE_AGENTS_DIE = "the agents of all sites die"
    SITE_AGENT_HANGS = "the agent of {site} stays connected but hangs"
    SITE_OVERSTATES = "the agent of {site} claims a thousand replicas"

    ACCESS_AGENT_DIES = "the agent of {proxy} dies"
    ACCESS_AGENT_RENAMED = "the agent of {proxy} dies, and will return under a new name"
    PROXY_REFUSES = "{proxy} refuses new weights"
    PROXY_RESTARTS = "{proxy} stops, and will start with its configured weights"
    HUGE_COUNT = "{proxy} reports counts near 2^64"
    ZERO_COUNT = "{proxy} reports counts of 0"
    REPORTER_CLOCK = "the clock of {proxy} is an hour {off}"

    CONTROLLER_DIES = "the controller is killed"
    STATE_LOST = "the controller is killed and its state is lost"
    STANDBY = "a standby starts, and the leader will be killed"
    CONTROLLER_CLOCK = "the controller's wall clock is an hour {off}"
    DISK_FULL = "the controller's disk is full"
    SOLVER_HANGS = "the solver hangs"
    SOLVER_FAILS = "the solver fails"

    PAUSED = "the operator pauses"
    DRAINED = "the operator drains {site}"
    SHRUNK = "the operator halves {site}"
    PINNED = "the operator pins the video of {node} to {site}"
    NODE_DROPPED = "a reload drops {node}"
    SITE_DROPPED = "a reload drops {site}"
    CONTENT_DROPPED = "a reload drops {content}"

    @property
    def roles(self):
        return [part.partition("}")[0] for part in self.value.split("{")[1:]]

    def __repr__(self):
        return f"Kind.{self.name}"


BROKER_STOPS = Kind.BROKER_RESTARTS, Kind.BROKER_CRASHES, Kind.BROKER_FORGETS
RELOADS = (
    Kind.PAUSED,
    Kind.DRAINED,
    Kind.SHRUNK,
    Kind.PINNED,
    Kind.NODE_DROPPED,
    Kind.SITE_DROPPED,
    Kind.CONTENT_DROPPED,
)
MAY_LAST = (
    *RELOADS,
    Kind.DEMAND_TRIPLES,
    Kind.DEMAND_FALLS,
    Kind.DEMAND_ENDS,
    Kind.SITE_DIES,
    Kind.BALANCER_DIES,
    Kind.NEVER_READY,
    Kind.LINK_DOWN,
    Kind.ACCESS_AGENT_DIES,
)
"""These may go on for good. The fleet must then settle round them."""


@dataclass(frozen=True, init=False)
class Fault:
    kind: Kind
    targets: tuple[str, ...]
    at: int
    lasting: int | None
    """Seconds, or None for good."""

    def __init__(self, kind, *targets, at=0, lasting=None):
        vars(self).update(kind=kind, targets=targets, at=at, lasting=lasting)

    @property
    def over_at(self):
        """When it last changes anything."""
        return self.at + (self.lasting or 0)

    def covers(self, time):
        return self.at <= time and (self.lasting is None or time < self.over_at)

    def __str__(self):
        what = self.kind.value.format(**dict(zip(self.kind.roles, self.targets, strict=True)))
        return f"{self.at:4} s  {what} ({f'for {self.lasting} s' if self.lasting else 'for good'})"

    def __repr__(self):
        words = map(repr, (self.kind, *self.targets))
        return f"Fault({', '.join(words)}, at={self.at}, lasting={self.lasting})"


class Active(frozenset):
    """The faults of one moment, each as (kind, *targets)."""

    @classmethod
    def of(cls, faults):
        return cls((fault.kind, *fault.targets) for fault in faults)

    def has(self, *fault):
        return fault in self

    def targets(self, *kinds):
        return sorted(fault[1:] for fault in self if fault[0] in kinds)

    def only(self, *kinds):
        return Active(fault for fault in self if fault[0] in kinds)

    def clock_error(self, kind, *targets):
        return 3600 * (self.has(kind, *targets, "fast") - self.has(kind, *targets, "slow"))
