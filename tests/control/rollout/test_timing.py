from controller.control.rollout import Timing
from tests.support.configs import config


def test_each_wait_is_its_setting():
    waits = {"warmup": 1, "ready_timeout": 2, "confirm_timeout": 3, "grace": 4, "ramp": 5}
    settings = {"confirm": False} | {name: f"{seconds}s" for name, seconds in waits.items()}
    timing = Timing.from_config(config(rollout=settings))
    assert timing == Timing(confirm=False, **waits)


def test_the_timeouts_follow_the_interval_by_default():
    timing = Timing.from_config(config(interval="70s"))
    assert (timing.ready_timeout, timing.confirm_timeout) == (700, 140)
