"""One node, two sites and one content, with a ramp of 100 s."""

import numpy as np
import pytest

from controller.base.links import Links
from controller.control.rollout.ramp import Ramp

LINKS = Links.of(np.ones((1, 2)))


def column(*values):
    return np.array(values)[:, None]


class Node:
    """It starts with all its traffic at the first site, which is warm."""

    def __init__(self, draining=(False, False)):
        self.draining = np.array(draining)
        self.ramp, self.sent = Ramp(LINKS, self.draining, 1, 100), column(1.0, 0.0)
        self.at(1000, 0)

    def at(self, now, second, cached=True, stale=True):
        """The share that the second site gets, when it should have `second`."""
        wanted, cached = column(1.0 - second, second), column(True, cached)
        self.sent = self.ramp.step(self.sent, wanted, cached, np.array([stale]), now)
        assert self.sent.sum() == pytest.approx(1)
        return round(self.sent[1, 0], 6)

    def restart(self, now):
        stored, self.ramp = self.ramp.snapshot(), Ramp(LINKS, self.draining, 1, 100)
        self.ramp.restore(stored, now)


def test_a_cold_site_takes_its_share_at_an_even_pace():
    node = Node()
    shares = [node.at(now, 0.8) for now in (1010, 1035, 1060, 1109, 1110)]
    assert shares == [0, 0.2, 0.4, 0.792, 0.8]
    assert node.at(1110, 1) == 1, "it is warm now"


def test_a_new_goal_is_still_reached_when_the_ramp_ends():
    node = Node()
    steps = (1000, 0.4), (1050, 0.4), (1075, 1), (1100, 1)
    assert [node.at(*step) for step in steps] == [0, 0.2, 0.6, 1]


def test_leaving_a_site_that_still_warms_is_not_slowed():
    node = Node()
    assert [node.at(*step) for step in ((1000, 1), (1050, 1), (1051, 0.1))] == [0, 0.5, 0.1]


def test_a_content_that_is_not_stale_stays_and_makes_up_for_it_later():
    node = Node()
    assert [node.at(1000, 1), node.at(1020, 1, stale=False), node.at(1050, 1)] == [0, 0, 0.5]
    assert [node.at(1100, 1), node.at(1110, 0.9, stale=False)] == [1, 1]


def emptied():
    """The second site was warm, and had its last traffic at 1100."""
    node = Node()
    assert [node.at(*step) for step in ((1000, 0.5), (1100, 0.5), (1100, 0))] == [0, 0.5, 0]
    return node


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize(("now", "share"), [(1199, 0.5), (1200, 0)])
def test_a_site_is_cold_again_after_as_long_without_traffic(now, share, restart):
    node = emptied()
    if restart:
        node.restart(now)
    assert node.at(now, 0.5) == share


def test_a_site_is_cold_as_soon_as_it_has_no_replica():
    node = emptied()
    assert [node.at(1101, 0, cached=False), node.at(1102, 0.5)] == [0, 0]


def test_a_ramp_that_was_given_up_starts_anew():
    node = Node()
    steps = (1000, 1), (1010, 0), (1050, 1), (1075, 1)
    assert [node.at(*step) for step in steps] == [0, 0, 0, 0.25]


def test_a_drain_leaves_gradually_although_the_other_site_is_warm():
    node = Node(draining=(True, False))
    node.sent = column(0.5, 0.5)
    assert [node.at(now, 1) for now in (1010, 1060, 1110)] == [0.5, 0.75, 1]


@pytest.mark.parametrize(("restart_at", "halfway"), [(1050, 1075), (0, 50)])
def test_a_ramp_goes_on_after_a_restart_and_is_not_stretched(restart_at, halfway):
    node = Node()
    assert [node.at(now, 1) for now in (1000, 1050)] == [0, 0.5]
    node.restart(restart_at)
    assert [node.at(now, 1) for now in (restart_at, halfway)] == [0.5, 0.75]
