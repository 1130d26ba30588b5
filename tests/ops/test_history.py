from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose

from controller.daemon.monitoring.status.history import POINTS, SERIES, StatusHistory
from tests.ops.scenes import view_of
from tests.support.configs import config


def view(**demand):
    """Paris asks for these contents, and ams serves them with five replicas each."""
    settings = config(contents={name: {"replica_capacity": 100} for name in demand})
    rates, ones = np.array([*demand.values()], float), np.ones(len(demand), int)
    share = [[ones, 0 * ones]] * 2
    return view_of(settings, [rates, 0 * rates], share, [5 * ones, 0 * ones])


def read(history, content=None, since=-1):
    times, values = history.read(content, since)
    return {"time": times, **dict(zip(SERIES, values, strict=True))}


def test_a_sample_stands_beside_the_forecast_that_was_made_for_it():
    history = StatusHistory()
    for time, rate in enumerate([100, 200, 300]):
        history.add(view(video=rate), time)
    found = read(history)
    assert_allclose(found["demand"], [100, 200, 300])
    assert_allclose(found["forecast"], [np.nan, 110, 220])
    assert_allclose(found["peak"], [np.nan, 125, 250])
    assert_allclose(found["capacity"], [500] * 3)


def test_silence_is_a_gap():
    history, heard = StatusHistory(), view(video=100)
    for time, each in enumerate([heard, replace(heard, fresh=~heard.fresh), heard]):
        history.add(each, time)
    assert_allclose(read(history, "video")["demand"], [100, np.nan, 100])


def test_a_reload_keeps_the_past_by_name():
    history = StatusHistory()
    history.add(view(video=100, web=10), 0)
    history.add(view(live=1, video=200), 1)
    assert_allclose(read(history, "video")["demand"], [100, 200])
    assert_allclose(read(history, "live")["demand"], [np.nan, 1])
    assert_allclose(read(history)["demand"], [110, 201])
    assert not read(history, "web")["time"].size


def test_older_samples_are_averaged_and_then_dropped():
    history, views, end = StatusHistory(), [view(video=100), view(video=300)], 7 * POINTS
    for time in range(end):
        history.add(views[time % 2], time)
    recent, everything = read(history, since=end - 5), read(history)
    assert_allclose(recent["demand"], [100, 300, 100, 300])
    assert_allclose(everything["demand"], [200] * POINTS)
    assert_allclose(everything["time"], range(POINTS + 5, end, 6))
