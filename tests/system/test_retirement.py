"""A reload drops a name that is in use. Safety is checked at every step on the way."""

import pytest

from controller.base.names import ORIGIN
from tests.system.broker import TOPICS
from tests.system.fleets import FORGET_AFTER, Fleet
from tests.system.play import play
from tests.system.story import Fault, Kind

FLEET = Fleet("two contents", "mixed")


@pytest.fixture(params=[None, Kind.CONTROLLER_DIES, Kind.STATE_LOST], ids=str)
def restart(request):
    """The config changes under a running controller, or while it is down."""
    return [Fault(request.param, lasting=10)] if request.param else []


def test_a_node_is_sent_to_the_origin_before_its_replicas_go(restart):
    world, _ = play(FLEET, Fault(Kind.NODE_DROPPED, "lyon"), *restart)
    assert world.proxies[1].weights == {"video": {ORIGIN: 1}, "web": {ORIGIN: 1}}
    assert world.sites["fra"].serving.total() <= 2
    assert TOPICS.split("lyon") not in world.broker.retained


def test_a_content_is_sent_to_the_origin_before_its_replicas_go(restart):
    world, _ = play(FLEET, Fault(Kind.CONTENT_DROPPED, "web"), *restart)
    assert {site for site, content in world.loads() if content == "web"} == {ORIGIN}
    assert not any(site.serving["web"] for site in world.managed)


def test_a_site_is_replaced_before_it_is_emptied(restart):
    world, _ = play(FLEET, Fault(Kind.SITE_DROPPED, "ams"), *restart)
    assert {site for site, _ in world.loads()} == {"fra"}
    assert not world.sites["ams"].replicas
    assert not [topic for topic in world.broker.retained if "ams" in topic]


def test_replicas_stay_for_a_dropped_node_that_cannot_move():
    refuses = Fault(Kind.PROXY_REFUSES, "lyon", lasting=2 * FORGET_AFTER)
    world, _ = play(FLEET, Fault(Kind.NODE_DROPPED, "lyon"), refuses)
    assert world.proxies[1].weights["video"] == {ORIGIN: 1}


def test_a_dropped_site_that_never_answers_is_forgotten_in_the_end():
    world, recovery = play(Fleet(), Fault(Kind.SITE_DIES, "ams"), Fault(Kind.SITE_DROPPED, "ams"))
    assert TOPICS.replicas("ams") not in world.broker.retained
    assert FORGET_AFTER < recovery <= FORGET_AFTER + 90


def test_a_dropped_site_is_not_forgotten_before_its_own_word_is_adopted():
    old_store = Fault(Kind.BROKER_CRASHES, "nobody", at=10, lasting=5)
    world, _ = play(
        Fleet(),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=5),
        Fault(Kind.SITE_DROPPED, "ams"),
        Fault(Kind.STATE_LOST, at=10, lasting=5),
        old_store,
    )
    assert not world.sites["ams"].replicas


def test_a_site_with_no_record_of_an_order_keeps_its_replicas():
    lost = Fault(Kind.BROKER_FORGETS, "nobody", lasting=5), Fault(Kind.STATE_LOST, lasting=5)
    world, _ = play(Fleet(), Fault(Kind.SITE_DROPPED, "ams"), *lost)
    assert {site for site, _ in world.loads()} == {"fra"}
    assert len(world.sites["ams"].replicas) == world.safety.settled
