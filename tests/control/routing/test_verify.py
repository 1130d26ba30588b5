import numpy as np
import pytest

from controller.base.links import Links
from controller.control.routing.verify import split_faults

LINKS = Links.of(np.array([[1, 2, 3, np.inf]] * 2), np.ones((2, 4), bool))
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
def test_a_fault_is_named_with_its_content(shares, fault):
    share = np.zeros((2, 4, 3))
    share[1, :, 2] = shares
    found = split_faults(LINKS, LINKS.taken_from(share), READY)
    assert {text: at.tolist() for text, at in found} == (
        {fault: [False, False, True]} if fault else {}
    )


def test_a_site_that_the_proxy_finds_down_is_out_of_reach():
    share = LINKS.taken_from(np.full((2, 4, 3), 0.5) * (np.arange(4) < 2)[:, None])
    down = np.zeros(share.shape, bool)
    down[1, 0] = True
    [(fault, contents)] = split_faults(LINKS, share, READY, down)
    assert (fault, contents.tolist()) == ("a share goes to a site that is out of reach", [1, 0, 0])
