import numpy as np
import pytest

from controller.config import Network
from controller.demo import chart, formatting
from controller.demo.history import DemoHistory
from controller.demo.pace import Pace, default_speed
from controller.demo.scenario import built_in_day
from tests.support.configs import config


def test_the_built_in_day_takes_two_minutes_and_has_its_crowd_when_it_says():
    day = built_in_day()
    assert formatting.length(day.trace) == 86400
    assert formatting.length(day.trace) / default_speed(day.trace, None) == 120
    assert default_speed(day.trace, 10) == 720
    assert default_speed(day.trace, 600) == 144
    madrid = day.trace.rates[:, list(day.config.access_nodes).index("madrid"), 0]
    peak = formatting.moment(day.trace.start + madrid.argmax() * day.trace.period, day.trace)
    assert "14:00" in day.caption
    assert "14:00" < peak < "15:00"
    assert madrid.max() > 5 * np.median(madrid)


def test_a_short_delay_is_made_up_and_a_long_one_is_let_go():
    pace = Pace(speed=100, period=10, now=0)
    pace.note_sample(0.3)
    assert pace.due == pytest.approx(0.2)
    assert pace.recent is None
    pace.note_sample(20)
    assert pace.due == pytest.approx(19.5)
    assert pace.overall == pytest.approx(1)
    for _ in range(100):
        pace.note_sample(pace.due)
    assert pace.recent is None


def test_unserved_is_overload_and_what_goes_to_the_origin():
    network = Network.from_config(config())
    history = DemoHistory(network, 1)
    share = np.array([[[1.0], [0.0]], [[0.0], [0.5]]])
    history.add(np.array([[250.0], [100.0]]), share, np.array([[2], [1]]), np.array([[3], [1]]))
    assert (history.demand[0], history.capacity[0], history.unserved[0]) == (350, 300, 50 + 50)
    assert history.flow.tolist() == [[250, 0], [0, 50]]


def test_a_column_shows_the_peak_of_its_samples():
    assert chart.columns(np.array([1.0, 9, 2, 3, 4]), 8, 4).tolist() == [9, 3, 4]
    assert chart.columns(np.array([1.0, 2]), 2, 4).tolist() == [1, 1, 2, 2]


def test_capacity_is_told_from_demand_without_colour():
    demand, capacity = np.array([1.0, 3, 4]), np.array([4.0, 4, 4])
    lines = chart.draw(demand, capacity, np.zeros(3), 4, 2, colour=False)
    assert [line.plain for line in lines] == ["░▄█", "▄██"]


@pytest.mark.parametrize(
    ("seconds", "text"), [(0, "0s"), (9.94, "9.9s"), (119.7, "2m"), (3725, "1h 2m"), (259200, "3d")]
)
def test_spans(seconds, text):
    assert formatting.span(seconds) == text


@pytest.mark.parametrize("value", [0, 1e-9, 0.0123, 99.99, 99_999.6, 999_999, 1.5e9])
def test_a_brief_figure_fits_its_column(value):
    assert len(formatting.brief(value)) <= 6
    assert "e" not in formatting.brief(value)
