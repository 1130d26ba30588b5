"""Which replicas take traffic on the way to a goal. One node, whose sites are ams, fra and mrs."""

from dataclasses import dataclass, field, replace

import numpy as np
import pytest

from controller.config import Network
from controller.control.rollout import Target, Timing
from controller.control.rollout.health import Health
from controller.control.rollout.observed import ProxyChecks
from controller.control.rollout.shift import Shift
from tests.support.configs import config

NETWORK = Network.from_config(
    config(
        contents={name: {"replica_capacity": 1} for name in ("video", "web")},
        sites={name: {"max_replicas": 6} for name in ("ams", "fra", "mrs")},
        access_nodes={"paris": {"distances": {"ams": 1, "fra": 2, "mrs": 3}}},
    )
)
HEALTHY = Health(np.ones((1, 3), bool), 2, np.ones(3, bool), Timing(True, 1, 1, 1)).state


def cells(video, web=(0, 0, 0), kind=int):
    return np.array([video, web], dtype=kind).T


def sites(ready, doubted=(0, 0, 0), **changes):
    ready = ready if isinstance(ready, np.ndarray) else cells(ready)
    return HEALTHY._replace(ready=ready, doubted=cells(doubted, kind=bool), **changes)


@dataclass
class Nearest:
    """Fills the nearest replicas first, and leaves the rest to the origin."""

    video: float
    web: float = 1.0
    pin: tuple | None = None
    asked: list = field(default_factory=list)
    replica_bits = np.array([10.0, 0.0])

    @property
    def load(self):
        return np.array([[self.video, self.web]])

    def split(self, serving, current, contents):
        self.asked.append(contents.tolist())
        taken = np.diff(np.minimum(serving.cumsum(axis=0), self.load), axis=0, prepend=0)
        share = taken / self.load
        if self.pin:
            share[:, 0] = self.pin
        return np.where(contents, share, current)

    def needed(self, share):
        return share * self.load

    def strained(self, serving, share):
        return np.broadcast_to(share.sum(axis=0) < 1 - 1e-9, serving.shape)

    def broken(self, serving, share):
        return ((share > 0) & (serving == 0)).any(axis=0, keepdims=True)

    def pinned(self, serving, current):
        return np.array([[self.pin is not None, False]])


class Steps:
    def __init__(self, ramp=0, sent=(0, 0, 0), **network):
        self.network, self.ramp = replace(NETWORK, **network), ramp
        self.shift = Shift(self.network, ramp)
        self.sent, self.serving = cells(sent, kind=float), cells((0, 0, 0))

    def towards(self, goal, state, router, now=0, ordered=None, relied_on=None):
        """The video's split, and the replicas that serve it."""
        goal = goal if isinstance(goal, np.ndarray) else cells(goal)
        target = Target(goal, goal if relied_on is None else cells(relied_on))
        ordered = np.maximum(goal, state.ready) if ordered is None else ordered
        self.sent, self.serving = self.shift.towards(
            target, state, ordered, router, self.sent, self.serving, now
        )
        assert self.serving.dtype.kind == "i"
        return self.sent[:, 0].round(6).tolist(), self.serving[:, 0].tolist()

    def paused(self, state, router, unset=False):
        before, unset = np.minimum(self.serving, state.ready), np.array([unset])
        self.sent, self.serving = self.shift.paused(state, router, self.sent, self.serving, unset)
        kept = np.where(self.network.draining[:, None], before, state.ready)
        assert (kept <= self.serving).all(), "a pause releases no replica"
        assert (self.serving <= state.ready).all()
        return self.sent[:, 0].round(6).tolist()

    def restart(self, now=0):
        stored, self.shift = self.shift.snapshot(self.sent), Shift(self.network, self.ramp)
        self.shift.restore(stored, self.sent, now)


def test_nothing_is_routed_again_until_the_demand_or_a_site_changes():
    steps, router, goal = Steps(), Nearest(2), cells((2, 0, 0), (1, 0, 0))
    steps.towards(goal, sites((2, 0, 0)), router)
    sent, serving = steps.sent, steps.serving
    steps.towards(goal, sites((2, 0, 0)), router)
    assert steps.sent is sent
    assert steps.serving is serving
    steps.towards(goal, sites(goal), router)
    assert router.asked == [[True, True], [False, True]]
    assert steps.sent.tolist() == [[1, 1], [0, 0], [0, 0]]
    assert steps.towards(goal, sites(goal), Nearest(4))[0] == [0.5, 0, 0]


@pytest.mark.parametrize(
    ("load", "used"), [(2, [0, 2, 0]), (2.1, [1, 2, 0]), (4, [2, 2, 0]), (40, [4, 2, 0])]
)
def test_a_doubted_site_takes_only_what_would_go_to_the_origin(load, used):
    state = sites((4, 2, 0), doubted=(1, 0, 0))
    share, serving = Steps().towards((4, 2, 0), state, Nearest(load))
    assert serving == used
    assert sum(share) == pytest.approx(min(1, 6 / load))


def test_a_doubted_site_that_is_being_replaced_is_the_last_resort_meanwhile():
    state = sites((4, 0, 0), doubted=(1, 0, 0))
    assert Steps().towards((1, 3, 0), state, Nearest(3)) == ([1, 0, 0], [3, 0, 0])
    state = sites((4, 0, 0), doubted=(1, 0, 0))
    assert Steps().towards((4, 0, 0), state, Nearest(1e-9)) == ([1, 0, 0], [1, 0, 0])


@pytest.mark.parametrize(("load", "survive", "kept"), [(1, False, 1), (2, False, 4), (1, True, 4)])
def test_leaving_replicas_serve_for_a_strained_node_or_for_the_reserve(load, survive, kept):
    steps = Steps(survive=np.array([survive, False]))
    assert steps.towards((1, 3, 0), sites((4, 0, 0)), Nearest(load)) == ([1, 0, 0], [kept, 0, 0])


@pytest.mark.parametrize(
    ("load", "survive", "share", "kept"),
    [(2, False, [0, 1, 0], 0), (2, True, [0, 1, 0], 4), (4, False, [0.5, 0.5, 0], 2)],
)
def test_traffic_returns_to_a_drained_site_only_in_place_of_the_origin(load, survive, share, kept):
    drained = {"draining": np.array([True, False, False]), "survive": np.array([survive, False])}
    steps = Steps(sent=(0, 1, 0), **drained)
    assert steps.towards((0, 4, 0), sites((4, 2, 0)), Nearest(load)) == (share, [kept, 2, 0])


def down_at(*down):
    down = cells(down, kind=bool)
    return ProxyChecks(NETWORK.links, ~down, down)


@pytest.mark.parametrize(
    ("state", "relied_on", "kept"),
    [
        pytest.param(sites((4, 1, 0)), None, 0, id="the replacement is ready"),
        pytest.param(sites((4, 0, 0)), None, 4, id="it warms"),
        pytest.param(sites((4, 0, 0)), (0, 0, 0), 0, id="it is not relied on"),
        pytest.param(sites((4, 1, 0), doubted=(0, 1, 0)), None, 4, id="it is doubted"),
        pytest.param(sites((4, 1, 0), checks=down_at(0, 1, 0)), None, 4, id="a proxy lacks it"),
        pytest.param(sites((4, 1, 0), checks=down_at(0, 0, 1)), None, 0, id="another is down"),
        pytest.param(sites((4, 0, 0), checks=down_at(0, 0, 1)), None, 4, id="and it warms"),
    ],
)
def test_replicas_beyond_the_goal_stay_while_a_replacement_is_awaited(state, relied_on, kept):
    assert Steps().towards((0, 1, 0), state, Nearest(4), relied_on=relied_on)[1][0] == kept


@pytest.mark.parametrize(
    ("web_at_ams", "ordered_at_fra", "impaired", "kept"),
    [
        pytest.param(4, (0, 5), False, 6, id="the video can start at fra"),
        pytest.param(4, (1, 5), False, 6, id="it has started there"),
        pytest.param(4, (0, 6), False, 2, id="fra is full"),
        pytest.param(4, (0, 5), True, 2, id="fra does not deliver"),
        pytest.param(0, (0, 6), False, 6, id="nothing needs the slots"),
    ],
)
def test_a_content_gives_up_its_slots_first_only_if_it_can_start_nowhere(
    web_at_ams, ordered_at_fra, impaired, kept
):
    ordered = np.array([[6, 0], ordered_at_fra, [0, 0]])
    state = sites(cells((6, 0, 0), ordered[:, 1]))
    if impaired:
        state = state._replace(limit=state.limit * cells((1, 0, 1), (1, 1, 1)))
    goal = cells((0, 1, 0), (web_at_ams, 0, 0))
    assert Steps().towards(goal, state, Nearest(6), ordered=ordered)[1][0] == kept


def ramping(load=4, **network):
    """Traffic starts to move from fra to ams, which is cold, at time 0."""
    steps = Steps(ramp=100, sent=(0, 1, 0), **network)
    return steps, steps.towards((4, 0, 0), sites((4, 4, 0)), Nearest(load))


@pytest.mark.parametrize("restart", [False, True])
def test_in_a_ramp_the_old_site_keeps_what_its_share_needs(restart):
    steps, first = ramping()
    assert first == ([0, 1, 0], [4, 4, 0])
    if restart:
        steps.restart()
    assert steps.shift.wanted[:, 0].tolist() == [1, 0, 0]
    seen = [steps.towards((4, 0, 0), sites((4, 4, 0)), Nearest(4), t) for t in (0, 40, 99, 100)]
    assert seen[1:] == [
        ([0.4, 0.6, 0], [4, 3, 0]),
        ([0.99, 0.01, 0], [4, 1, 0]),
        ([1, 0, 0], [4, 0, 0]),
    ]


@pytest.mark.parametrize(
    "state", [sites((4, 0, 0)), sites((4, 3, 0)), sites((4, 4, 0), doubted=(0, 1, 0))]
)
def test_a_ramp_does_not_wait_at_a_site_that_is_gone_overloaded_or_doubted(state):
    steps, _ = ramping()
    assert steps.towards((4, 0, 0), state, Nearest(4), 1) == ([1, 0, 0], [4, 0, 0])


@pytest.mark.parametrize(("bandwidth", "share"), [(40, 0), (39, 1)])
def test_nor_at_one_that_is_over_its_bandwidth(bandwidth, share):
    assert ramping(bandwidth=np.array([np.inf, bandwidth, np.inf]))[1][0][0] == share


def test_nor_while_the_origin_serves_what_a_site_could():
    steps = Steps(ramp=100, sent=(0, 0.99, 0))
    assert steps.towards((4, 0, 0), sites((4, 4, 0)), Nearest(4))[0] == [1, 0, 0]


@pytest.mark.parametrize(("left", "fixed", "share"), [(1, 0, 1), (0, 1, 1), (0, 0, 0)])
def test_a_site_stays_warm_only_while_it_has_a_cache(left, fixed, share):
    steps = Steps(ramp=100, sent=(0.5, 0.5, 0), fixed=cells((fixed, 0, 0)))
    steps.towards((2, 2, 0), sites((2, 2, 0)), Nearest(4))
    assert steps.towards((0, 4, 0), sites((left, 4, 0)), Nearest(4), 1)[0] == [0, 1, 0]
    assert steps.towards((4, 0, 0), sites((4, 4, 0)), Nearest(4), 2)[0][0] == share


@pytest.mark.parametrize("restart", [False, True])
def test_a_pause_goes_round_a_failure_and_returns_to_the_frozen_split(restart):
    steps, router, ready = Steps(sent=(0, 0.5, 0.5)), Nearest(4), cells((4, 2, 2), (1, 0, 0))
    steps.sent[0, 1] = 1
    assert steps.paused(sites(ready), router) == [0, 0.5, 0.5]
    assert router.asked == []
    assert steps.paused(sites(ready, doubted=(0, 1, 0)), router) == [1, 0, 0]
    assert router.asked == [[True, False]]
    if restart:
        steps.restart()
    assert steps.paused(sites((4, 2, 2)), router) == [0, 0.5, 0.5]


def test_a_pause_does_not_hold_traffic_at_the_origin_beside_ready_replicas():
    steps = Steps(sent=(0, 0.5, 0))
    assert steps.paused(sites((0, 2, 0)), Nearest(8)) == [0, 0.5, 0], "nor does it shed more"
    assert steps.paused(sites((1, 2, 0)), Nearest(4)) == [0.25, 0.5, 0]


def test_a_pause_does_not_bring_a_drained_site_back_while_others_have_room():
    steps = Steps(sent=(0, 1, 0), draining=np.array([True, False, False]))
    assert steps.paused(sites((4, 0, 4)), Nearest(4)) == [0, 0, 1]
    assert steps.serving[:, 0].tolist() == [0, 0, 4]
    assert steps.paused(sites((4, 0, 3)), Nearest(4)) == [0.25, 0, 0.75]
    assert steps.serving[:, 0].tolist() == [4, 0, 3]


def test_in_a_pause_too_nothing_is_routed_twice():
    steps, router = Steps(sent=(0, 0.5, 0)), Nearest(4)
    for _ in range(3):
        assert steps.paused(sites((1, 2, 0)), router) == [0.25, 0.5, 0]
    assert len(router.asked) == 1


def test_in_a_pause_too_a_doubted_site_is_the_last_resort():
    steps = Steps(sent=(1, 0, 0))
    assert steps.paused(sites((4, 3, 0), doubted=(1, 0, 0)), Nearest(4)) == [0.25, 0.75, 0]
    assert steps.paused(sites((1, 2, 0), doubted=(1, 0, 0)), Nearest(8)) == [0.125, 0.25, 0]


def test_a_pin_holds_in_a_pause_and_its_end_brings_the_frozen_split_back():
    steps, state = Steps(sent=(0, 1, 0)), sites((4, 4, 4))
    assert steps.paused(state, Nearest(4, pin=(0, 0, 1))) == [0, 0, 1]
    assert steps.paused(state, Nearest(4)) == [0, 1, 0]


def test_a_node_with_no_split_is_given_one_in_a_pause_and_keeps_it():
    steps = Steps()
    assert steps.paused(sites((0, 4, 0)), Nearest(4), unset=True) == [0, 1, 0]
    assert steps.paused(sites((4, 4, 0)), Nearest(4)) == [0, 1, 0]


def test_each_pause_freezes_the_split_last_sent_and_its_end_routes_anew():
    steps, router, state = Steps(ramp=100, sent=(0, 1, 0)), Nearest(4), sites((4, 4, 0))
    steps.towards((4, 0, 0), state, router, 0)
    assert steps.paused(state, router) == [0, 1, 0]
    assert steps.towards((4, 0, 0), state, router, 50)[0] == [0.5, 0.5, 0]
    assert steps.paused(state, router) == [0.5, 0.5, 0]
