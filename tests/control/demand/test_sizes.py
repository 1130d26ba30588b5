from math import nan

import numpy as np
import pytest

from controller.control.demand.sizes import ResponseSizes


def means(configured, *samples):
    sizes, seen = ResponseSizes(np.array([configured, 7.0])), []
    for size in samples:
        sizes.observe(np.array([size, nan]))
        assert sizes.mean[1] == 7, "a content with no bytes keeps its configured size"
        seen.append(sizes.mean[0])
    return pytest.approx(seen)


def test_a_size_near_the_configured_one_is_taken_at_once():
    assert means(100, nan, 0, 400) == [100, 100, 400]
    assert means(100, 0.5) == [0.5]


def test_any_other_first_size_needs_the_next_sample_to_agree():
    assert means(100, 401, nan, 1604) == [100, 100, 1604]
    assert means(0, 10, 9e9, 20) == [0, 0, 20]


def test_the_mean_moves_a_tenth_of_the_way_and_one_sample_is_bounded():
    assert means(100, 100, 200) == [100, 110]
    assert means(100, 100, 9e9) == [100, 130]
    assert means(100, 100, 1) == [100, 92.5]


def test_an_empty_sample_of_one_content_does_not_move_it():
    sizes = ResponseSizes(np.array([100.0, 100.0]))
    for sample in ([100, 100], [0, 200]):
        sizes.observe(np.array(sample, dtype=float))
    assert sizes.mean.tolist() == [100, 110]


def test_only_what_was_measured_is_stored():
    old, new = ResponseSizes(np.array([100.0, 100.0])), ResponseSizes(np.array([5.0, 6.0]))
    old.observe(np.array([200, nan]))
    new.restore(stored := old.snapshot())
    assert (new.mean.tolist(), stored["measured"].axes) == ([200, 6], ("content",))
