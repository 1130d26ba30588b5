"""Two nodes that each reach two sites, for one content."""

import numpy as np
import pytest

from controller.base.links import Links
from controller.control.rollout import NEVER
from controller.control.rollout.splits_in_force import SplitsInForce

LINKS = Links.of(np.ones((2, 2)))
LOAD = np.full((2, 1), 2.5)


class Splits:
    """Only the second node gets splits. It has confirmed epoch 1, with all at the first site."""

    def __init__(self, restarts):
        self.record, self.restarts = SplitsInForce(LINKS, 1, timeout=50), restarts
        self.epoch = self.now = 0
        self.send(1, at=0)
        self.confirm(1, at=0)

    def send(self, first, at):
        self.epoch, self.now = self.epoch + 1, at
        share = np.array([[0], [0], [first], [1 - first]], dtype=float)
        self.record.note_splits(np.array([False, True]), share, self.epoch, at)

    def confirm(self, epoch, at):
        epochs, self.now = np.array([NEVER, epoch]), at
        if self.restarts:
            self.restart(at)
        self.record.note_confirmed(epochs)
        self.record.note_applied(epochs, at)
        self.record.release(epochs, LOAD, at)

    def restart(self, now):
        stored, self.record = self.record.snapshot(), SplitsInForce(LINKS, 1, timeout=50)
        self.record.restore(stored, now)

    @property
    def applied(self):
        return self.record.applied[2:, 0].tolist()


@pytest.fixture(params=[False, True], ids=["running", "restarted"])
def splits(request):
    return Splits(request.param)


def test_a_node_is_at_the_split_that_it_last_confirmed(splits):
    splits.send(0.75, at=10)
    splits.send(0.25, at=20)
    splits.confirm(1, at=30)
    assert (splits.applied, splits.record.unconfirmed_for(30).tolist()) == ([1, 0], [0, 20])
    assert splits.record.share[2:, 0].tolist() == [0.25, 0.75]
    splits.confirm(3, at=31)
    assert (splits.applied, splits.record.unconfirmed_for(31).tolist()) == ([0.25, 0.75], [0, 0])


def test_a_confirmation_counts_at_once_and_may_be_of_a_split_in_between():
    splits = Splits(restarts=False)
    splits.send(0.75, at=10)
    splits.send(0.25, at=20)
    assert splits.applied == [1, 0]
    splits.record.note_applied(np.array([NEVER, 2]), 30)
    assert (splits.applied, splits.record.unconfirmed_for(30)[1]) == ([0.75, 0.25], 10)


def test_a_node_that_never_confirmed_is_taken_at_the_split_last_sent(splits):
    splits.send(0.25, at=10)
    splits.confirm(NEVER, at=20)
    assert splits.applied == [0.25, 0.75]
    assert splits.record.confirmed.tolist() == [NEVER, 1]


def test_splits_that_are_remembered_as_one_still_sum_to_one():
    splits = Splits(restarts=False)
    for turn in range(1, 40):
        splits.send(1 - turn % 2, at=turn)
    splits.confirm(30, at=50)
    assert splits.applied == [0, 1]
    splits.confirm(31, at=50)
    assert (splits.applied, splits.record.unconfirmed_for(50)[1]) == ([0.5, 0.5], 19)


@pytest.mark.parametrize(("back_at", "age"), [(1000, 5), (15, 5), (12, 2)])
def test_our_own_absence_is_not_held_against_a_node(splits, back_at, age):
    splits.send(0, at=10)
    splits.confirm(1, at=15)
    if splits.restarts:
        splits.restart(back_at)
    splits.record.reconnected(back_at)
    assert splits.record.unconfirmed_for(back_at)[1] == age


def test_a_site_is_addressed_while_any_split_that_may_be_in_force_names_it(splits):
    def addressed(*cells):
        return splits.record.addressed(np.array(cells)[:, None])[:, 0].tolist()

    assert addressed(True, True) == [True, False]
    splits.send(0.01, at=10)
    splits.send(0, at=10)
    splits.confirm(2, at=20)
    assert (addressed(True, True), addressed(False, True)) == ([True, True], [False, True])
    splits.confirm(3, at=30)
    assert addressed(True, True) == [False, True]


@pytest.mark.parametrize(("first", "serving", "kept"), [(0, 0, 3), (0.5, 2, 4), (0.9, 4, 5)])
def test_after_the_timeout_only_what_the_old_split_adds_is_kept(splits, first, serving, kept):
    splits.record.note_serving(np.array([[9], [9]]), 1)
    splits.send(first, at=10)
    splits.record.note_serving(np.array([[serving], [1]]), 2)
    for now, in_use in ((10, 9), (60, 9), (61, kept)):
        splits.confirm(1, at=now)
        assert splits.record.in_use[:, 0].tolist() == [in_use, 1]
    np.testing.assert_equal(splits.record.waiting_since[:, 0], [10, np.nan])
    splits.confirm(2, at=62)
    assert splits.record.in_use[:, 0].tolist() == [serving, 1]


def test_a_cut_waits_only_for_the_split_that_made_it_possible():
    splits = Splits(restarts=False)
    splits.record.note_serving(np.array([[9], [9]]), 1)
    splits.send(0.5, at=10)
    splits.record.note_serving(np.array([[4], [9]]), 2)
    splits.send(0.4, at=11)
    splits.record.note_serving(np.array([[4], [9]]), 3)
    splits.confirm(2, at=12)
    assert splits.record.in_use[:, 0].tolist() == [4, 9]
