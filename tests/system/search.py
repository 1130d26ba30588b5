"""The search for a story that ends in a breach. Hypothesis shrinks the one that it finds."""

from itertools import chain

from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st

from tests.system.fleets import AGENTS, LAYOUTS, Fleet
from tests.system.play import play
from tests.system.safety import HARMLESS, PLANNED
from tests.system.story import MAY_LAST, PERIOD, TICK, Fault, Kind

SCHEDULES_PER_SEED = 100
_LASTING = 5, 10, 15, 20, 30, 45, 80

fleets = st.builds(
    Fleet,
    layout=st.sampled_from([*LAYOUTS]),
    agents=st.sampled_from(AGENTS),
    ramp=st.sampled_from([0, 0, 30]),
    settled=st.sampled_from([True] * 7 + [False]),
)


@st.composite
def faults(draw, fleet, kinds):
    """One fault, or the same at two places, as faults often have a common cause."""
    kind = draw(st.sampled_from(kinds))
    targets = st.tuples(*(st.sampled_from(fleet.cast(role)) for role in kind.roles))
    places = dict.fromkeys(draw(targets) for _ in range(1 + draw(st.booleans())))
    for_good = all(_may_last(fleet, kind, *place) for place in places)
    lasting = draw(st.sampled_from([*_LASTING, *[None] * 5 * for_good]))
    at = TICK * draw(st.integers(0, 10))
    return [Fault(kind, *place, at=at, lasting=lasting) for place in places]


def _may_last(fleet, kind, *targets):
    """Not a fault that no message could ever tell the controller of."""
    outage = kind in (Kind.SITE_DIES, Kind.BALANCER_DIES)
    if kind == Kind.LINK_DOWN or (outage and targets[0] in fleet.plan.fixed):
        return fleet.agents == "new"
    if kind == Kind.ACCESS_AGENT_DIES:
        # Beside one that reports, a proxy that stays silent looks like one that was taken away.
        return "/" not in targets[0]
    return kind in MAY_LAST


@st.composite
def stories(draw):
    fleet = draw(fleets)
    # Any other fault excuses lost requests, so few stories would put the controller to that test.
    kinds = draw(st.sampled_from([Kind, Kind, (*HARMLESS, *PLANNED)]))
    drawn = [*chain(*draw(st.lists(faults(fleet, kinds), min_size=1, max_size=6)))]
    # Nothing happens in a settled fleet, so the wait for the first fault is cut to under a sample.
    idle = min(fault.at for fault in drawn) // PERIOD * PERIOD * fleet.settled
    return fleet, *(Fault(f.kind, *f.targets, at=f.at - idle, lasting=f.lasting) for f in drawn)


def search(number, played, schedules=SCHEDULES_PER_SEED):
    """Play the schedules of one seed. `played` gets the time that each took to recover, by story.

    Raises the breach of the shortest story.
    """

    @seed(number)
    @settings(
        max_examples=schedules,
        database=None,
        deadline=None,
        phases=[Phase.generate, Phase.shrink],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    @given(stories())
    def holds(story):
        if story not in played:
            played[story] = play(*story)[1]

    holds()
