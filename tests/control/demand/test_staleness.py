from math import nan

import numpy as np
import pytest

from controller.base.links import Links
from controller.control.demand.staleness import Staleness

LINKS = Links.of(np.ones((2, 3)))
REPLICAS = np.full((3, 2), 10)
SHARE = np.array([[1, 0, 0], [0.5, 0.5, 0]])[:, :, None].repeat(2, axis=2).reshape(6, 2)
BOTH = [[100, 100], [100, 100]]
ONLY_PARIS = [[100, 100], [nan, nan]]
NOBODY = [[nan, nan], [nan, nan]]


def after(*samples, staleness=None):
    staleness = staleness or Staleness(LINKS, 2, patience=2)
    for rates in samples:
        staleness.observe(np.array(rates, dtype=float), REPLICAS, SHARE)
    return staleness


def floor(staleness):
    """[content, site]"""
    return staleness.floor(REPLICAS, SHARE).T.tolist()


def adopted():
    staleness = after(ONLY_PARIS)
    staleness.adopt(np.array([[True, False, False], [False, False, True]]), 20 * REPLICAS, SHARE)
    return staleness


def test_nothing_is_held_while_every_node_reports():
    assert floor(after(BOTH)) == [[0, 0, 0]] * 2


@pytest.mark.parametrize("rate", [100, 0.01])
def test_a_silent_node_holds_its_part_of_each_site_rounded_up(rate):
    staleness = after([[rate, rate], [rate, rate]], [[rate, rate], [nan, rate]])
    assert floor(staleness) == [[4, 10, 0], [0, 0, 0]]


def test_a_part_that_is_whole_is_not_rounded_up():
    assert floor(after([[0.35, 1], [0.3, 1]], [[0.35, 1], [nan, 1]]))[0] == [3, 10, 0]


def test_a_content_that_nobody_reports_holds_even_its_unused_replicas():
    assert floor(after(BOTH, [[nan, 100], [nan, 100]])) == [[10, 10, 10], [0, 0, 0]]
    assert floor(after()) == [[10, 10, 10]] * 2


def test_a_node_that_never_reported_holds_nothing():
    staleness = after(ONLY_PARIS)
    assert floor(staleness) == [[0, 0, 0]] * 2
    assert staleness.known.tolist() == [[True, True], [False, False]]


def test_adopted_replicas_wait_for_an_unknown_node_while_samples_with_news_are_few():
    staleness = after(ONLY_PARIS, NOBODY, NOBODY, ONLY_PARIS, staleness=adopted())
    assert floor(staleness) == [[0, 0, 10]] * 2
    assert floor(after(ONLY_PARIS, staleness=staleness)) == [[0, 0, 0]] * 2


def test_a_restart_keeps_the_last_rates_and_the_wait():
    new = after()
    new.restore(after(ONLY_PARIS, ONLY_PARIS, staleness=adopted()).snapshot())
    assert floor(new) == [[0, 0, 10]] * 2
    assert floor(after(ONLY_PARIS, staleness=new)) == [[0, 0, 0]] * 2


def test_what_a_silent_node_holds_does_not_grow_as_its_neighbour_falls():
    staleness = after([[4900, 1], [200, 1]], [[4900, 1], [nan, 1]], [[0, 1], [nan, 1]])
    assert floor(staleness)[0] == [1, 10, 0]
