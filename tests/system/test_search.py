"""The search itself: a few schedules in any run, and about a minute of them in CI."""

import os

import pytest

from tests.system.fleets import Fleet
from tests.system.play import play
from tests.system.reverts import REVERTS, reverted
from tests.system.safety import Breach
from tests.system.search import search
from tests.system.story import Fault, Kind

IN_CI = bool(os.environ.get("REQUIRE_SERVERS"))


@pytest.mark.parametrize("seed", range(8) if IN_CI else [0])
def test_no_schedule_ends_in_a_breach(seed):
    played = {}
    search(seed, played, schedules=100 if IN_CI else 8)
    assert len(played) > (50 if IN_CI else 3)


def test_a_story_always_plays_out_the_same_way():
    story = Fleet(), Fault(Kind.SITE_FLAPS, "ams", lasting=30), Fault(Kind.STANDBY, lasting=20)
    first, second = (list(play(*story)[0].safety.log) for _ in range(2))
    assert first
    assert first == second


@pytest.mark.parametrize("name", REVERTS)
def test_each_revert_still_applies_and_is_undone(name):
    function = REVERTS[name].function
    code = function.__code__
    with reverted(name):
        assert function.__code__ != code
    assert function.__code__ is code


def test_a_breach_tells_its_story():
    with reverted("a dropped name is forgotten at once"), pytest.raises(Breach) as caught:
        play(Fleet(), Fault(Kind.SITE_DROPPED, "ams", at=5))
    assert "5 s  a reload drops ams (for good)" in caught.value.__notes__[0]
