import numpy as np
import pytest

from controller.control.rollout.invariants import order_faults


@pytest.mark.parametrize(
    ("before", "present", "after", "fault"),
    [
        ((1, 1), (1, 1), (2, 2), None),
        ((2, 1), (2, 1), (1, 0), None),
        ((0, 1), (0, 1), (0, 1), None),
        ((5, 1), (5, 1), (5, 1), None),
        ((1, 1), (1, 1), (1, -1), "a count is negative"),
        ((1, 1), (1, 1), (0, 1), "it removes the last replica that a split may use"),
        ((2, 2), (2, 2), (2, 3), "it takes the site over max_replicas"),
        ((1, 0), (4, 0), (1, 1), "it takes the site over max_replicas"),
    ],
)
def test_a_fault_is_named_with_its_site(before, present, after, fault):
    """The second site has four slots, and traffic for its first content."""
    before, present, after = (np.array([(1, 1), row]) for row in (before, present, after))
    addressed = np.array([[True, False]] * 2)
    found = order_faults(
        before, after, addressed=addressed, present=present, max_replicas=np.array([4, 4])
    )
    assert {text: at.tolist() for text, at in found} == ({fault: [False, True]} if fault else {})
