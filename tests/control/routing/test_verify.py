import numpy as np
import pytest

from controller.control.routing.verify import split_faults

REACH = np.array([[True, True, True, False]] * 2)
READY = np.array([[1, 1, 1], [2, 2, 2], [0, 0, 0], [1, 1, 1]])


@pytest.mark.parametrize(
    ("shares", "fault"),
    [
        ((0.5, 0.5, 0, 0), None),
        ((0, 0, 0, 0), None),
        ((1.001, 0, 0, 0), None),
        ((0.5, 0.502, 0, 0), "the shares sum to more than 1"),
        ((np.nan, 0, 0, 0), "a share is not a number"),
        ((0.5, -0.1, 0, 0), "a share is negative"),
        ((0.5, 0, 0.1, 0), "a share goes to a site with no ready replica"),
        ((0.5, 0, 0, 0.1), "a share goes to a site that is out of reach"),
    ],
)
def test_a_fault_is_named_with_its_node_and_content(shares, fault):
    share = np.zeros((2, 4, 3))
    share[1, :, 2] = shares
    found = {text: np.argwhere(at).tolist() for text, at in split_faults(share, REACH, READY)}
    assert found == ({fault: [[1, 2]]} if fault else {})
