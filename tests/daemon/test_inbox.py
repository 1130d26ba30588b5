import json
import logging
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.control.rollout import NEVER
from controller.daemon.inbox import Inbox
from controller.daemon.monitoring.telemetry import Telemetry
from controller.daemon.retained import Retained
from controller.protocol.mqtt import Incoming
from tests.support.configs import config, settings


class HandClock:
    time = 1000.0

    def now(self):
        return self.time

    wall = now


class Desk:
    def __init__(self, **overrides):
        self.clock = HandClock()
        self.telemetry = Telemetry(self.clock)
        self.inbox = Inbox(config(**overrides), self.clock, self.telemetry, lambda: None)
        self.refused = self.telemetry.refused

    def send(self, topic, payload, retained=False):
        body = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
        self.inbox.receive(Incoming(f"cdn/{topic}", body, retained))

    def count(self, count, topic="counters/paris", **options):
        self.send(topic, {"time": self.clock.time, "requests": {"video": count}}, **options)


def test_a_retained_counter_is_no_baseline():
    desk = Desk()
    desk.count(0, retained=True)
    desk.clock.time += 10
    desk.count(86_400_000)
    assert np.isnan(desk.inbox.meter.sample(desk.clock.time)).all()
    assert desk.refused == {"retained": 1}


@pytest.mark.parametrize(
    ("topic", "payload", "reason"),
    [
        ("counters/paris", b" " * 1_048_577, "too_large"),
        ("counters/paris", b'{"x":' + b"[" * 100_000, "not_json"),
        ("counters/paris", b"\xff\xfe", "not_json"),
        ("counters/paris", b"[]", "bad_field"),
        ("counters/paris", {"requests": {"video": 1}}, "bad_field"),
        ("counters/paris", {"time": 1, "requests": {"video": -1}}, "bad_count"),
        ("counters/lyon", {"time": 1, "requests": {}}, "unknown_name"),
        ("counters/paris/a/b", {}, "bad_topic"),
        ("counters/paris/" + "r" * 200, {}, "bad_topic"),
        ("sites/ams/status", {"online": "yes"}, "bad_field"),
        ("sites/ams/status", {"online": True, "ready": {"video": -1}}, "bad_field"),
        ("access/paris/status", {"online": True, "epoch": 2**53}, "bad_field"),
        ("controller/status", {"online": False, "epoch": 2**53}, "bad_field"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_refusal_is_counted_by_reason_and_logged_once(topic, payload, reason, caplog):
    desk = Desk()
    with caplog.at_level(logging.WARNING):
        for _ in range(50):
            desk.send(topic, payload)
    assert desk.refused == {reason: 50}
    assert sum("refused" in line for line in caplog.messages) == 1


def test_a_retained_command_cannot_use_up_the_epochs():
    desk = Desk()
    desk.send("sites/ams/replicas", {"epoch": 2**53, "replicas": {}}, retained=True)
    desk.send("access/paris/split", {"epoch": 2**53, "split": {}}, retained=True)
    assert desk.refused == {"bad_field": 2}
    assert desk.inbox.retained == Retained()


def test_a_flood_from_one_node_costs_nobody_else_a_message():
    desk = Desk(limits={"messages_per_second": 5})
    for count in range(200):
        desk.count(count)
    assert desk.refused == {"too_frequent": 150}
    desk.count(0, "counters/warsaw")
    desk.send("access/paris/status", {"online": True, "epoch": 3})
    desk.clock.time += 1
    desk.count(200)
    assert desk.refused == {"too_frequent": 150}
    assert desk.inbox.observed().node_epoch.tolist() == [3, NEVER]


def test_a_flood_of_new_names_does_not_grow_memory():
    desk = Desk(limits={"messages_per_second": 1_000_000})

    def flood(numbers):
        # Shorter names would fill the JSON parser's cache, which has a bound of its own.
        for n in (f"{number:070}" for number in numbers):
            report = {"time": 1, "boot": f"b{n}", "requests": {f"c{n}": 1}}
            for topic in (f"counters/n{n}", f"counters/paris/r{n}", "counters/warsaw"):
                desk.send(topic, report)
            status = {"online": n[-1] < "5", "epoch": 1, "ready": {f"c{n}": 1}}
            for topic in (f"sites/s{n}/status", f"access/n{n}/status", f"access/paris/status/{n}"):
                desk.send(topic, status)

    flood(range(200))
    tracemalloc.start()
    flood(range(200, 400))
    before, _ = tracemalloc.get_traced_memory()
    flood(range(400, 900))
    after, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert after - before < 30_000
    assert len(desk.telemetry.unknown_names) == 100


@pytest.mark.parametrize("topic", ["sites/lon/status", "access/lyon/status"])
def test_a_cleared_status_is_no_report_from_a_stranger(topic):
    desk = Desk()
    desk.send(topic, b"")
    assert not desk.telemetry.unknown_names
    desk.send(topic, {"online": True})
    assert len(desk.telemetry.unknown_names) == 1


def test_a_node_has_applied_what_its_slowest_reporter_has():
    desk = Desk()
    desk.send("access/paris/status/a", {"online": True, "epoch": 9})
    desk.send("access/paris/status/b", {"online": True, "epoch": 7})
    desk.send("access/paris/status/b", {"online": False})
    assert desk.inbox.observed().node_epoch[0] == 7
    desk.clock.time += 901
    assert desk.inbox.observed().node_epoch[0] == 9


@pytest.mark.parametrize("counts", [False, True])
def test_an_agent_that_is_behind_is_gone_only_while_it_does_not_count(counts):
    desk, behind = Desk(), {"online": True, "epoch": 7, "down": {"video": ["fra"]}}
    desk.send("access/paris/status/new", {"online": True, "epoch": 9})
    for step in range(10):
        desk.clock.time += 10
        desk.send("access/paris/status/old", behind, retained=True)
        for reporter in ["new", "old"] if counts else ["new"]:
            desk.count(100 * step, f"counters/paris/{reporter}")
        observed = desk.inbox.observed()
    assert (observed.live_epoch[0], observed.checks.down.any()) == (7 if counts else 9, counts)
    assert observed.node_epoch[0] == 7, "its proxy may still have the old split"

    desk.clock.time += 10
    desk.count(1000, "counters/paris/old")
    observed = desk.inbox.observed()
    assert (observed.live_epoch[0], observed.checks.down.any()) == (7, True)


def test_a_lost_agent_is_waited_for_whoever_joins_and_is_then_cleared():
    desk, cleared = Desk(), []
    for at in range(-100, 1000, 10):
        desk.clock.time += 10
        name = "old" if at < 0 else "new"
        desk.send(f"access/paris/status/{name}", {"online": True, "epoch": 7 if at < 0 else 9})
        if at >= 0:
            desk.send("access/paris/status/old", {"online": False}, retained=True)
        desk.count((at + 100) * 100, f"counters/paris/{name}")
        desk.inbox.meter.sample(desk.clock.time)
        cleared += [(at, (m.topic, m.payload)) for m in desk.inbox.forget_gone()]
        assert desk.inbox.observed().node_epoch[0] == (9 if cleared else 7)
        named = {"paris": ["cdn/access/paris/status/old"]} if at >= 0 and not cleared else {}
        assert desk.inbox.lost_agents() == named
    assert cleared == [(910, ("cdn/access/paris/status/old", b""))]


def test_a_node_s_only_agent_is_never_given_up():
    desk = Desk()
    desk.send("access/paris/status", {"online": False})
    desk.clock.time += 10_000
    assert desk.inbox.forget_gone() == []


def test_a_status_sent_before_the_site_was_configured_counts():
    desk = Desk()
    desk.send("sites/lon/status", {"online": True, "epoch": 2, "ready": {"video": 4}})
    desk.inbox.follow(config(sites=settings()["sites"] | {"lon": {"max_replicas": 9}}))
    assert desk.inbox.observed().ready[:, 0].tolist() == [0, 0, 4]


KEYS = st.sampled_from(["online", "epoch", "ready", "time", "requests", "video", "replicas"])
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.dictionaries(KEYS, inner) | st.lists(inner, max_size=2),
    max_leaves=8,
)
TOPICS = st.sampled_from(
    [
        *("counters/paris", "counters/", "sites/ams/status", "sites/ams/replicas"),
        *("access/paris/status/x", "access/paris/split", "controller/status", ""),
    ]
)


@given(st.lists(st.tuples(TOPICS, VALUES | st.binary(max_size=8), st.booleans()), max_size=10))
def test_any_message_is_used_or_refused(messages):
    desk = Desk()
    for message in messages:
        desk.send(*message)
    assert (desk.inbox.observed().ready >= 0).all()
    assert desk.telemetry.received.total() + desk.refused["bad_topic"] == len(messages)
