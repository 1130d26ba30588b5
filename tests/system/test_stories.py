"""Stories that once ended in a breach, and those of the faults that operators have reported."""

import pytest

from controller.base.names import ORIGIN
from tests.system.fleets import Fleet
from tests.system.play import play
from tests.system.story import CONTROLLER, Fault, Kind

RECORDS_LOST = Fault(Kind.BROKER_FORGETS, "nobody", lasting=10), Fault(Kind.STATE_LOST, lasting=10)
AMS_DIES = Fault(Kind.SITE_DIES, "ams")

STORIES = {
    "a total that stays near 2^64 is never taken for an idle proxy": (
        Fleet("fixed site"),
        Fault(Kind.HUGE_COUNT, "lyon", lasting=200),
    ),
    "a clock that is set back under such a total does not silence its reporter for hours": (
        Fleet(),
        Fault(Kind.HUGE_COUNT, "paris", lasting=45),
        Fault(Kind.REPORTER_CLOCK, "paris", "fast", at=10, lasting=10),
        Fault(Kind.DEMAND_FALLS, "paris", at=20),
    ),
    "a total that falls to 0 in an outage of the broker is not taken for an idle proxy": (
        Fleet("two contents"),
        Fault(Kind.BROKER_CRASHES, "the agents", lasting=45),
        Fault(Kind.ZERO_COUNT, "paris", at=40, lasting=30),
    ),
    "nor is one that stays at 0 over a reload": (
        Fleet("two contents"),
        Fault(Kind.ZERO_COUNT, "paris", lasting=80),
        Fault(Kind.PAUSED, at=20, lasting=5),
    ),
    "a reporter that is renamed twice is counted once": (
        Fleet("two contents", "unchecked"),
        Fault(Kind.ACCESS_AGENT_RENAMED, "lyon", lasting=10),
        Fault(Kind.ACCESS_AGENT_RENAMED, "lyon", at=50, lasting=20),
    ),
    "so is one that is renamed just after its clock has jumped": (
        Fleet("fixed site"),
        Fault(Kind.REPORTER_CLOCK, "paris", "fast", lasting=80),
        Fault(Kind.ACCESS_AGENT_RENAMED, "paris", at=10, lasting=5),
    ),
    "a young standby trusts the placement that it adopts": (
        Fleet(),
        Fault(Kind.STANDBY, lasting=20),
    ),
    "a reporter that a standby has not heard yet does not halve its node's demand": (
        Fleet("two sites", "unchecked"),
        Fault(Kind.STANDBY, at=5, lasting=45),
        Fault(Kind.BROKER_RESTARTS, "nobody", at=10, lasting=30),
    ),
    "nor does one that is away when the state is lost": (
        Fleet("two sites", "mixed"),
        Fault(Kind.ACCESS_AGENT_RENAMED, "paris/a", lasting=45),
        Fault(Kind.STATE_LOST, at=5, lasting=15),
    ),
    "a young standby does not add a margin to demand that has fallen silent": (
        Fleet("two contents", "mixed", 30),
        Fault(Kind.STANDBY, lasting=45),
        Fault(Kind.BROKER_RESTARTS, "lon", at=40, lasting=30),
    ),
    "a standby keeps the replicas of a node that fell silent before it took over": (
        Fleet("two contents", ramp=30),
        Fault(Kind.STANDBY, lasting=80),
        Fault(Kind.ACCESS_AGENT_DIES, "paris", at=30),
    ),
    "a node that lost its agent before a restart is not planned at splits it never gets": (
        Fleet("two contents", "mixed"),
        Fault(Kind.PINNED, "paris", "lon", at=5, lasting=80),
        Fault(Kind.CONTROLLER_DIES, at=30, lasting=15),
        Fault(Kind.ACCESS_AGENT_DIES, "paris", at=35),
    ),
    "the replicas of a proxy that has just lost its agent are not given to another node": (
        Fleet("two sites"),
        Fault(Kind.PINNED, "paris", "fra", lasting=30),
        Fault(Kind.BROKER_RESTARTS, "nobody", at=5, lasting=5),
        Fault(Kind.ACCESS_AGENT_DIES, "paris/a", at=30, lasting=5),
    ),
    "a pin waits for the first counters after the state is lost": (
        Fleet("fixed site", "unchecked", 30),
        Fault(Kind.STATE_LOST, lasting=20),
        Fault(Kind.PINNED, "lyon", "old", at=25, lasting=10),
    ),
    "a pin that needs most of a site is not cut to a fair share of it": (
        Fleet("two contents", "old", 30),
        Fault(Kind.DEMAND_TRIPLES, "paris", at=5),
        Fault(Kind.PINNED, "paris", "lon", at=15),
    ),
    "a young standby's trust outlasts a reload": (
        Fleet("fixed site"),
        Fault(Kind.STANDBY, at=5, lasting=20),
        Fault(Kind.PAUSED, at=25, lasting=20),
    ),
    "and a restart before anything learned was stored": (
        Fleet(),
        Fault(Kind.STANDBY, lasting=5),
        Fault(Kind.CONTROLLER_DIES, at=20, lasting=10),
    ),
    "agents that vanished together before the state was lost are not taken for dead sites": (
        Fleet(agents="old"),
        Fault(Kind.SITE_AGENTS_DIE, lasting=80),
        Fault(Kind.STATE_LOST, at=10, lasting=30),
    ),
    "adopted replicas are not given to the node that reports first": (
        Fleet("two contents"),
        Fault(Kind.STATE_LOST, lasting=10),
        Fault(Kind.ACCESS_AGENT_DIES, "lyon", lasting=80),
    ),
    "a site whose balancer dies is replaced at once": (
        Fleet(agents="unchecked"),
        Fault(Kind.BALANCER_DIES, "ams"),
    ),
    "a lost split is sent again": (
        Fleet(agents="old"),
        Fault(Kind.LOST, "paris", lasting=80),
        AMS_DIES,
    ),
    "so is a first split that one of a node's proxies has missed": (
        Fleet("two sites", "mixed", settled=False),
        Fault(Kind.LOST, "paris/b", at=5, lasting=45),
    ),
    "a pin that can never fit leaves its node's replicas alone": (
        Fleet("fixed site"),
        Fault(Kind.PINNED, "lyon", "old"),
    ),
    "a lost order is sent again": (
        Fleet(),
        Fault(Kind.LOST, "ams", lasting=80),
        Fault(Kind.DRAINED, "ams"),
    ),
    "a lost last will is read again": (
        Fleet(agents="old"),
        Fault(Kind.LOST, CONTROLLER, lasting=10),
        AMS_DIES,
    ),
    "a status that outlives its site in a crashed broker is not believed for ever": (
        Fleet(agents="old"),
        Fault(Kind.BROKER_CRASHES, "nobody", lasting=10),
        AMS_DIES,
    ),
    "a node that is stuck when a drain begins is not sent to replicas that are taken": (
        Fleet("two contents"),
        Fault(Kind.BROKER_CRASHES, "nobody", lasting=20),
        Fault(Kind.ACCESS_AGENT_RENAMED, "paris", at=5, lasting=45),
        Fault(Kind.DRAINED, "ams", at=45),
    ),
    "a reload does not blur the split that a silent node still has": (
        Fleet("two sites", "unchecked"),
        Fault(Kind.ACCESS_AGENT_DIES, "lyon", at=5),
        Fault(Kind.PINNED, "lyon", "fra", at=10, lasting=80),
    ),
    "a node that is silent through a drain finds room when it is back": (
        Fleet("two contents"),
        Fault(Kind.ACCESS_AGENT_DIES, "paris", at=5, lasting=80),
        Fault(Kind.DRAINED, "ams", at=10),
    ),
    "so does one that is silent while it is pinned": (
        Fleet("two contents"),
        Fault(Kind.ACCESS_AGENT_DIES, "paris", at=5, lasting=80),
        Fault(Kind.PINNED, "paris", "fra", at=10),
    ),
    "an old status in a crashed broker does not empty a site that has replicas since": (
        Fleet(),
        Fault(Kind.DRAINED, "ams", lasting=5),
        Fault(Kind.BROKER_CRASHES, "fra", at=20, lasting=5),
    ),
    "nor do the old health checks of an agent that has died since": (
        Fleet("two sites"),
        Fault(Kind.DRAINED, "ams", lasting=20),
        Fault(Kind.BROKER_CRASHES, "nobody", at=20, lasting=5),
        Fault(Kind.ACCESS_AGENT_DIES, "paris/a", at=25, lasting=5),
    ),
    "nor do they after a restart of the controller": (
        Fleet("two contents"),
        Fault(Kind.PINNED, "paris", "lon", lasting=20),
        Fault(Kind.ACCESS_AGENT_DIES, "paris", at=20, lasting=45),
        Fault(Kind.BROKER_CRASHES, "nobody", at=25, lasting=5),
        Fault(Kind.CONTROLLER_DIES, at=25, lasting=5),
    ),
    "a node whose agent's last will was lost in two restarts is planned at the split that it has": (
        Fleet("two contents"),
        Fault(Kind.PINNED, "paris", "lon", lasting=30),
        Fault(Kind.ACCESS_AGENT_DIES, "paris", at=25, lasting=45),
        Fault(Kind.BROKER_FORGETS, "nobody", at=25, lasting=5),
        Fault(Kind.CONTROLLER_DIES, at=25, lasting=5),
    ),
    "a standby does not take the leader's split for traffic that strays from its own": (
        Fleet("two contents"),
        Fault(Kind.STATE_LOST, lasting=5),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=30),
        Fault(Kind.STANDBY, at=10, lasting=80),
    ),
    "an adopted order that no split uses is not taken for ready replicas": (
        Fleet("two contents", "mixed"),
        Fault(Kind.DEMAND_TRIPLES, "paris", lasting=5),
        Fault(Kind.DEMAND_FALLS, "paris", lasting=5),
        Fault(Kind.DRAINED, "ams", lasting=15),
        Fault(Kind.STATE_LOST, at=20, lasting=5),
        Fault(Kind.SITE_DIES, "ams", at=20, lasting=10),
        Fault(Kind.SITE_DIES, "fra", at=20, lasting=10),
    ),
    "a removal waits for a node that has a status, but no rate or epoch yet": (
        Fleet("two contents"),
        Fault(Kind.STATE_LOST, lasting=5),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=5),
        Fault(Kind.ACCESS_AGENT_RENAMED, "paris", lasting=5),
        Fault(Kind.DRAINED, "ams", at=5, lasting=30),
    ),
    "a node that loses its agent is planned at its last split, not at an older measurement": (
        Fleet("fixed site"),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=5),
        Fault(Kind.STATE_LOST, lasting=5),
        Fault(Kind.ACCESS_AGENT_DIES, "paris", at=30, lasting=5),
    ),
    "a dropped fixed site that only a split remembers is drained like any other": (
        Fleet("fixed site"),
        Fault(Kind.STATE_LOST, at=5, lasting=5),
        Fault(Kind.SITE_DROPPED, "old", at=10, lasting=5),
    ),
    "a reporter whose first counters were lost is not taken for its neighbour's heir": (
        Fleet("two sites"),
        Fault(Kind.STANDBY, at=5, lasting=10),
        Fault(Kind.BROKER_RESTARTS, "nobody", at=35, lasting=5),
    ),
    "a clock that is set back and forward does not hide that its reporter was renamed": (
        Fleet(),
        Fault(Kind.REPORTER_CLOCK, "paris", "slow", at=5, lasting=5),
        Fault(Kind.BROKER_RESTARTS, "nobody", at=10, lasting=5),
        Fault(Kind.ACCESS_AGENT_RENAMED, "paris", at=30, lasting=5),
    ),
    "a node that is behind an adopted split is not taken to use every site alike": (
        Fleet("two contents"),
        Fault(Kind.STANDBY, lasting=5),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=5),
        Fault(Kind.STANDBY, at=10, lasting=5),
        Fault(Kind.ACCESS_AGENT_DIES, "paris", at=15, lasting=5),
    ),
    "an old order in a crashed broker does not bring a dropped site back": (
        Fleet("fixed site", "old"),
        Fault(Kind.DEMAND_TRIPLES, "paris", lasting=5),
        Fault(Kind.SITE_DROPPED, "fra", at=5, lasting=30),
        Fault(Kind.BROKER_CRASHES, "fra", at=25, lasting=5),
    ),
    "a standby does not learn from part of a node's rate just before it adopts the splits": (
        Fleet("two sites"),
        Fault(Kind.STANDBY, at=5, lasting=20),
        Fault(Kind.ACCESS_AGENT_DIES, "paris/a", at=15, lasting=5),
    ),
    "a pause does not freeze the origin that a failure left in the retained split": (
        Fleet("two sites"),
        Fault(Kind.PAUSED),
        Fault(Kind.SITE_DIES, "ams", lasting=5),
        Fault(Kind.STATE_LOST, at=10, lasting=5),
    ),
    "a node does not move into room that a ramp has yet to free": (
        Fleet("fixed site", ramp=30),
        Fault(Kind.STANDBY, lasting=20),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=5),
        Fault(Kind.DRAINED, "old", at=5, lasting=5),
    ),
    "nodes do not swap sites for a margin that is a guess": (
        Fleet("fixed site"),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=5),
        Fault(Kind.STATE_LOST, at=10, lasting=5),
        Fault(Kind.PROXY_REFUSES, "paris", at=35, lasting=5),
    ),
    "nor does one move onto a draining site that an unheard node still fills": (
        Fleet("fixed site"),
        Fault(Kind.DRAINED, "old", lasting=45),
        Fault(Kind.STATE_LOST, at=5, lasting=5),
        Fault(Kind.BROKER_RESTARTS, "nobody", at=5, lasting=10),
    ),
    "a full site keeps the replicas that a node with no agent still uses": (
        Fleet("two contents"),
        Fault(Kind.STATE_LOST, lasting=5),
        Fault(Kind.ACCESS_AGENT_DIES, "paris", at=30, lasting=30),
    ),
    "with every record lost, the first splits wait for each connected node's demand": (
        Fleet("two contents"),
        Fault(Kind.STATE_LOST, lasting=5),
        Fault(Kind.BROKER_FORGETS, "nobody", at=5, lasting=5),
    ),
    "a standby does not forget a dropped node that has yet to apply its last split": (
        Fleet("fixed site"),
        Fault(Kind.ACCESS_AGENT_DIES, "lyon", lasting=45),
        Fault(Kind.DEMAND_TRIPLES, "paris", lasting=5),
        Fault(Kind.NODE_DROPPED, "lyon", at=5, lasting=15),
        Fault(Kind.STANDBY, at=5, lasting=10),
        Fault(Kind.DRAINED, "fra", at=35, lasting=5),
    ),
    "nor clear its topics for a reload that it saw before it took over": (
        Fleet("fixed site"),
        Fault(Kind.DRAINED, "fra", lasting=5),
        Fault(Kind.DEMAND_TRIPLES, "paris", lasting=5),
        Fault(Kind.ACCESS_AGENT_DIES, "lyon", at=5, lasting=20),
        Fault(Kind.STANDBY, at=5, lasting=10),
        Fault(Kind.NODE_DROPPED, "lyon", at=10, lasting=5),
    ),
    "a site that is dropped as a standby takes over serves until it is replaced": (
        Fleet("fixed site"),
        Fault(Kind.STANDBY, at=5, lasting=5),
        Fault(Kind.SITE_DROPPED, "old", at=10, lasting=5),
    ),
    "a reporter that was heard only once before an outage is not taken for idle": (
        Fleet("two sites"),
        Fault(Kind.STANDBY, at=5, lasting=15),
        Fault(Kind.BROKER_RESTARTS, "nobody", at=30, lasting=10),
    ),
    "nor is one that a restart with a fast clock has forgotten": (
        Fleet("two sites"),
        *(Fault(Kind.BROKER_RESTARTS, "nobody", at=at, lasting=5) for at in (0, 15, 35)),
        Fault(Kind.CONTROLLER_DIES, at=10, lasting=5),
        Fault(Kind.CONTROLLER_CLOCK, "fast", at=15, lasting=5),
    ),
    "an outage of the broker does not make a site late with its replicas": (
        Fleet("two contents"),
        Fault(Kind.STANDBY, lasting=10),
        Fault(Kind.BROKER_RESTARTS, "nobody", at=35, lasting=20),
    ),
    "a dropped site that is away still gets its last order": (
        Fleet(),
        Fault(Kind.SITE_DROPPED, "ams"),
        Fault(Kind.CUT_OFF, "ams", lasting=80),
    ),
    "a pause with no split on record does not freeze the origin": (
        Fleet(),
        *RECORDS_LOST,
        Fault(Kind.PAUSED),
    ),
    "sites that have not been heard yet are not taken for empty": (
        Fleet(agents="old"),
        *RECORDS_LOST,
        Fault(Kind.SITE_AGENTS_DIE, lasting=80),
    ),
    "a site that only lacked slots is used again as soon as one is free": (
        Fleet("two contents"),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=5),
        Fault(Kind.STATE_LOST, lasting=5),
        Fault(Kind.PROXY_REFUSES, "paris", lasting=80),
        Fault(Kind.HUGE_COUNT, "paris", at=15, lasting=5),
    ),
    "a pause with traffic at the origin does not route for ever": (
        Fleet(),
        Fault(Kind.DELAYED, CONTROLLER, lasting=5),
        Fault(Kind.DEMAND_TRIPLES, "paris", at=10, lasting=15),
        Fault(Kind.PAUSED, at=25, lasting=15),
    ),
    "a replayed status does not show that the other agents could have connected": (
        Fleet(agents="old"),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=5),
        Fault(Kind.BROKER_CRASHES, "fra", at=10, lasting=5),
        Fault(Kind.SITE_AGENTS_DIE, at=20, lasting=15),
    ),
    "a drain waits for the sites' agents, rather than use the origin": (
        Fleet(),
        Fault(Kind.SITE_AGENTS_DIE, lasting=80),
        Fault(Kind.DRAINED, "ams"),
    ),
    "with no records, the first plan waits for a site that reconnects late": (
        Fleet(),
        Fault(Kind.BROKER_FORGETS, "nobody", lasting=5),
        Fault(Kind.STATE_LOST, lasting=5),
        Fault(Kind.CONTROLLER_DIES, at=25, lasting=5),
        Fault(Kind.BROKER_RESTARTS, "ams", at=50, lasting=5),
    ),
    "a young standby sees no trend in a node's second proxy": (
        Fleet("two sites"),
        Fault(Kind.BROKER_RESTARTS, "nobody", lasting=5),
        Fault(Kind.STANDBY, lasting=30),
        Fault(Kind.ACCESS_AGENT_DIES, "paris/a", at=15, lasting=5),
    ),
}


@pytest.mark.parametrize("name", STORIES)
def test_the_fleet_stays_safe_and_recovers(name):
    world, _ = play(*STORIES[name])
    assert ORIGIN not in {site for site, _ in world.loads()}


@pytest.mark.parametrize("agents", ["new", "old"])
@pytest.mark.parametrize("away", [5, 180])
def test_a_clean_restart_of_the_broker_moves_nothing(agents, away):
    before, _ = play(Fleet(agents=agents))
    after, recovery = play(before.fleet, Fault(Kind.BROKER_RESTARTS, "ams", lasting=away))
    assert recovery == 0
    assert after.loads() == before.loads()
    assert not any(" → " in text for _, text in after.safety.log), "no count or split changes"


@pytest.mark.parametrize("agents", ["new", "old"])
def test_a_site_that_dies_while_the_broker_is_away_is_left(agents):
    forgets = Fault(Kind.BROKER_FORGETS, "nobody", lasting=30)
    world, recovery = play(Fleet(agents=agents), forgets, AMS_DIES)
    assert world.loads() == {("fra", "video"): 850}
    assert recovery <= 40


def test_a_status_that_outlives_a_renamed_access_agent_does_not_hold_replicas_for_ever():
    world, _ = play(
        Fleet("two contents"),
        Fault(Kind.BROKER_CRASHES, "nobody", lasting=20),
        Fault(Kind.ACCESS_AGENT_RENAMED, "paris", at=5, lasting=45),
        Fault(Kind.NODE_DROPPED, "paris", at=45),
    )
    assert not world.sites["ams"].replicas


def test_a_silent_node_holds_only_what_its_own_demand_needs():
    falls = Fault(Kind.DEMAND_FALLS, "paris", at=20)
    world, _ = play(Fleet("two sites"), Fault(Kind.ACCESS_AGENT_DIES, "lyon"), falls, *idle(300))
    assert world.loads() == {("ams", "video"): 375}
    assert 4 <= world.sites["ams"].serving["video"] <= 5


def test_replicas_are_not_kept_for_a_node_that_cannot_reach_them():
    cuts = (Fault(Kind.LINK_DOWN, "paris", site) for site in ("ams", "fra"))
    world, _ = play(Fleet("two sites"), *cuts, *idle(100))
    orders = [text for _, text in world.safety.log if text.startswith("→ cdn/sites/fra/")]
    assert any('"replicas":{"video":0}' in order for order in orders)


def test_a_drain_ends_although_every_site_s_agent_is_gone():
    faults = AMS_DIES, Fault(Kind.SITE_DIES, "fra"), Fault(Kind.DRAINED, "fra")
    world, _ = play(Fleet("fixed site", "old"), *faults)
    assert {site for site, _ in world.loads()} == {"old", ORIGIN}


def idle(seconds):
    """A fault that changes nothing, to keep a story going."""
    return [Fault(Kind.REPEATED, CONTROLLER, at=seconds, lasting=5)]
