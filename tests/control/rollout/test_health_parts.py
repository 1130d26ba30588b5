"""The parts of the account of health, each to the second."""

import numpy as np
import pytest

from controller.control.rollout import Timing
from controller.control.rollout.health.back_off import BackOff
from controller.control.rollout.health.delivery import Delivery
from controller.control.rollout.health.presence import Presence
from controller.control.rollout.unanswered import Unanswered

FIRST, SECOND = np.array([True, False]), np.array([False, True])


def wait_of(back_off, now):
    """Fails at `now`, and returns how long it is then held."""
    back_off.start(FIRST, now)
    wait = next(t for t in range(200) if back_off.due(now + t)[0])
    assert back_off.active.tolist() == [True, False]
    back_off.end(FIRST | SECOND, now + wait)
    assert not back_off.active.any()
    return wait


def test_a_back_off_doubles_up_to_its_longest_and_a_long_quiet_is_forgiven():
    back_off = BackOff((2,), ("site",), first=3, longest=20)
    assert [wait_of(back_off, now) for now in (0, 10, 20, 51, 90, 130)] == [3, 6, 12, 20, 20, 3]


def test_a_failure_in_the_wait_doubles_it_and_one_that_lasts_renews_it():
    back_off = BackOff((2,), ("site",), first=3, longest=20)
    back_off.start(FIRST, 0)
    back_off.start(FIRST, 1)
    back_off.renew(FIRST, 5)
    assert [back_off.due(now)[0] for now in (10, 11)] == [False, True]
    assert wait_of(BackOff((2,), ("site",), first=3, longest=1), 0) == 3


def test_a_back_off_is_stored_and_not_stretched_by_a_clock_set_back():
    old, new = (BackOff((2,), ("site",), first=3, longest=20) for _ in range(2))
    wait_of(old, 1000)
    old.start(SECOND, 1003)
    new.restore(old.snapshot(), 0)
    assert [new.due(now)[1] for now in (19, 20)] == [False, True]
    new.end(SECOND, 0)
    assert wait_of(new, 20) == 3
    new.restore(old.snapshot(), 1004)
    new.end(SECOND, 1004)
    assert wait_of(new, 1004) == 6


def flags(text):
    return np.array([char == "1" for char in text])


def grades(presence, now, connected, vouched=None):
    """By site: . for none, a for away, d for doubted, o for offline."""
    presence.update(flags(connected), flags(vouched or "0" * len(connected)), now)
    level = 1 * presence.away + presence.doubted + presence.offline
    return "".join(".ado"[each] for each in level)


def present(sites=3):
    presence = Presence(np.ones(sites, dtype=bool), grace=10)
    assert (presence.troubled, presence.wake_at, presence.overdue.any()) == (False, None, False)
    assert grades(presence, 0, "1" * sites) == "." * sites
    return presence


def test_a_lost_agent_is_doubted_after_one_grace_and_offline_after_two():
    presence = present()
    seen = [
        (grades(presence, now, "011"), presence.wake_at, presence.overdue[0])
        for now in (100, 109, 110, 119, 120)
    ]
    assert seen == [
        ("...", 110, False),
        ("...", 110, False),
        ("d..", 120, True),
        ("d..", 120, True),
        ("o..", None, True),
    ]
    assert presence.troubled
    assert grades(presence, 121, "111") == "..."
    assert not (presence.troubled or presence.overdue.any())


def test_a_site_that_a_proxy_vouches_for_is_only_away_until_a_grace_after():
    presence = present()
    assert [grades(presence, now, "011", "100") for now in (0, 10, 50)] == ["...", "a..", "a.."]
    assert [grades(presence, now, "011") for now in (59, 60)] == ["a..", "o.."]


def test_agents_that_vanish_together_are_never_offline():
    presence = present()
    assert [grades(presence, now, "000") for now in (0, 100)] == ["..."] * 2
    assert presence.overdue.all()
    assert [grades(presence, now, "001") for now in (101, 111, 500)] == ["...", "dd.", "dd."]


@pytest.mark.parametrize(("connected", "end"), [("0", "o"), ("0011", "oo.."), ("00", "..")])
def test_one_agent_or_half_of_them_is_not_most(connected, end):
    presence = present(len(connected))
    assert [grades(presence, now, connected) for now in (0, 20)][-1] == end


def test_sites_that_were_lost_earlier_or_never_heard_are_no_witnesses():
    presence = present()
    assert [grades(presence, now, "011") for now in (0, 20)][-1] == "o.."
    assert [grades(presence, now, "001") for now in (30, 50)][-1] == "oo."
    presence = Presence(flags("1110"), grace=10)
    assert [grades(presence, now, "0000") for now in (0, 20)][-1] == "ooo."


def test_our_own_reconnection_starts_the_grace_again_but_revives_nobody():
    presence = present(5)
    grades(presence, 0, "01111")
    grades(presence, 20, "00111")
    presence.reconnected()
    assert [grades(presence, now, "00111")[:2] for now in (29, 38)] == ["o."] * 2
    assert presence.overdue[:2].tolist() == [True, False]
    assert grades(presence, 39, "00111")[:2] == "od"


def test_absences_are_stored_and_the_proxies_get_time_to_speak():
    old, new = present(5), Presence(np.ones(5, dtype=bool), grace=10)
    for now in (0, 20):
        grades(old, now, "00111", "01000")
    new.restore(old.snapshot(), 100)
    assert (new.troubled, new.overdue.tolist()) == (True, [True, True, False, False, False])
    assert new.doubted.tolist() == new.offline.tolist() == [True] + [False] * 4
    assert [grades(new, now, "00111") for now in (109, 110)] == ["oa...", "od..."]


class Sites:
    """Two sites of one content. Replicas have 30 s to come, and a back-off starts at 20 s."""

    def __init__(self):
        self.delivery = Delivery((2, 1), Timing(True, 10, ready_timeout=20, confirm_timeout=1))
        self.ready = np.zeros((2, 1), dtype=np.int64)

    def at(self, now, ready, goal=(4, 0), asked=(True, True)):
        before, self.ready = self.ready, np.array(ready)[:, None]
        goal = np.array(goal)[:, None]
        self.delivery.update(before, self.ready, goal, goal, np.array(asked), now)
        return self.delivery.stalled[:, 0].tolist()

    def restart(self, now):
        snapshot, self.delivery = self.delivery.snapshot(), Sites().delivery
        self.delivery.restore(snapshot, self.ready, now)


@pytest.fixture(params=[False, True], ids=["running", "restarted"])
def sites(request):
    sites, at = Sites(), Sites.at

    def restarted(now, *arguments, **named):
        sites.restart(now)
        return at(sites, now, *arguments, **named)

    if request.param:
        sites.at = restarted
    return sites


def test_a_site_is_stalled_once_it_has_made_no_progress_for_too_long(sites):
    steps = (0, 0), (30, 0), (30, 1), (60, 1), (61, 1)
    assert [sites.at(now, (ready, 0))[0] for now, ready in steps] == [False] * 4 + [True]
    assert (sites.delivery.delivered[0], sites.delivery.troubled) == (1, True)
    assert sites.at(62, (0, 0), goal=(0, 0)) == [True, False]
    assert sites.delivery.delivered[0] == 0
    assert sites.at(63, (1, 0)) == [False, False], "progress ends it"
    assert not sites.delivery.troubled


def test_a_site_that_is_not_asked_or_has_all_is_not_late(sites):
    for now in (0, 100):
        assert sites.at(now, (0, 4), goal=(4, 4), asked=(False, True)) == [False, False]
    assert np.isnan(sites.delivery.waiting_since).all()


def test_a_stalled_site_is_tried_again_after_a_wait_that_doubles_eight_times_over(sites):
    now, waits = 0, []
    for _ in range(5):
        sites.at(now, (0, 0))
        now += 31
        assert sites.at(now, (0, 0))[0]
        waits.append(
            next(t for t in range(10, 400, 10) if not sites.at(now + t, (0, 0), (0, 0))[0])
        )
        now += waits[-1]
    assert waits == [20, 40, 80, 160, 160]


def test_it_waits_while_another_site_is_tried_and_again_if_that_fails(sites):
    sites.at(0, (0, 0))
    sites.at(31, (0, 0))
    assert [sites.at(now, (0, 0), goal=(0, 4)) for now in (32, 62)] == [[True, False]] * 2
    assert sites.at(63, (0, 0), goal=(0, 4)) == [True, True]
    assert [sites.at(now, (0, 0), goal=(0, 0))[0] for now in (82, 83)] == [True, False]


@pytest.mark.parametrize(("every", "stalled"), [(1, True), (57, True), (59, False)])
def test_a_site_that_keeps_losing_its_pool_is_stalled_although_it_recovers(sites, every, stalled):
    sites.at(0, (4, 0))
    for crash in range(3):
        assert sites.at(1000 + crash * every, (0, 0))[0] == (stalled and crash == 2)
        assert sites.at(1000 + crash * every, (4, 0))[0] == (stalled and crash == 2)
    sites.at(1000 + 2 * every, (4, 0))
    assert not stalled or sites.delivery.delivered[0] == 0


def test_a_crash_counts_as_its_part_of_the_pool_and_a_removal_not_at_all(sites):
    for _ in range(8):
        for ready, goal in ((4, 4), (3, 4), (0, 0)):
            assert sites.at(0, (ready, 0), goal=(goal, 0)) == [False, False]
    sites.at(0, (4, 0))
    assert sites.at(0, (3, 0)) == [True, False]


def test_a_command_is_repeated_each_patience_until_it_is_answered():
    unanswered, seen = Unanswered(2, patience=10), []
    for now, behind in ((0, 1), (10, 1), (11, 1), (21, 1), (22, 1), (23, 0), (40, 1), (51, 1)):
        overdue = unanswered.update(FIRST & bool(behind), now)
        seen.append((int(overdue.sum()), int(unanswered.to_repeat(now).sum())))
    assert seen == [(0, 0), (0, 0), (1, 1), (1, 0), (1, 1), (0, 0), (0, 0), (1, 1)]


def test_the_loss_of_a_single_replica_empties_its_site(sites):
    for ready, emptied in ((0, False), (1, False), (0, True), (1, False)):
        sites.at(0, (ready, 0), goal=(1, 0))
        assert sites.delivery.emptied[:, 0].tolist() == [emptied, False]
