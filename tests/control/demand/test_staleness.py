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


def inherited(capacity, *samples, share=SHARE):
    """Paris sends all to the first site, and the other node half to it and half to the second."""
    staleness = after()
    claims = np.ones((2, 3), dtype=bool)
    staleness.adopt(claims, np.array(capacity, dtype=float)[:, None].repeat(2, axis=1), share)
    return after(*samples, staleness=staleness)


@pytest.mark.parametrize(
    ("capacity", "presumed"),
    [((400, 500, 0), 600), ((400, 100, 0), 200), ((100.25, 100, 0), 0.5), ((50, 100, 0), 0)],
)
def test_an_unheard_node_is_presumed_to_fill_the_tightest_of_its_sites(capacity, presumed):
    assert inherited(capacity, ONLY_PARIS).presumed.tolist() == [[0, 0], [presumed] * 2]


def test_a_presumption_is_made_once_for_each_content_and_ends_with_the_patience():
    staleness = inherited((400, 500, 0), [[100, nan], [nan, nan]])
    assert staleness.presumed.tolist() == [[0, 0], [600, 0]]
    after([[300, 200], [nan, nan]], staleness=staleness)
    assert staleness.presumed.tolist() == [[0, 0], [600, 400]]
    assert staleness.samples_since_adoption == 2
    assert not after(ONLY_PARIS, staleness=staleness).presumed.any()


def test_nothing_is_presumed_without_an_adopted_split_or_once_the_node_reports():
    assert not after(ONLY_PARIS).presumed.any()
    assert not inherited((400, 500, 0), ONLY_PARIS, share=0 * SHARE).presumed.any()
    assert not inherited((400, 500, 0), ONLY_PARIS, BOTH).presumed.any()


@pytest.mark.parametrize(("samples", "short"), [(0, False), (9, True), (10, False), (130, False)])
@pytest.mark.parametrize("restart", [False, True])
def test_a_series_that_falls_silent_while_new_is_cut_short(samples, short, restart):
    staleness = after(*[BOTH] * samples, ONLY_PARIS)
    if restart:
        stored, staleness = staleness.snapshot(), after()
        staleness.restore(stored)
    assert staleness.cut_short.tolist() == [[False] * 2, [short] * 2]


def test_a_node_that_fell_silent_with_no_replicas_holds_what_its_last_rate_needs():
    staleness = after()
    for rates in (BOTH, ONLY_PARIS):
        staleness.observe(np.array(rates, dtype=float), 0 * REPLICAS, SHARE)
    assert staleness.floor(REPLICAS, SHARE, np.array([20, 1])).T.tolist() == [
        [3, 3, 0],
        [10, 10, 0],
    ]


def test_a_second_silent_node_does_not_change_what_a_request_holds():
    staleness = after(BOTH, ONLY_PARIS, [[0.1, 0.1], [nan, nan]], [[nan, 0.1], [nan, nan]])
    assert floor(staleness)[1] == [4, 10, 0]
