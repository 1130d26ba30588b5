"""Forecasts of demand for every (access node, content) at once, and the margins around them."""

from controller.config.schema import Forecasting
from controller.control.forecast.base import Forecast, Forecaster
from controller.control.forecast.default import DefaultForecaster
from controller.control.forecast.paper import PaperForecaster

__all__ = ["Forecast", "Forecaster", "make_forecaster"]


def make_forecaster(settings: Forecasting, nodes: int, contents: int, period: float) -> Forecaster:
    kind = PaperForecaster if settings.method == "paper" else DefaultForecaster
    return kind(settings, nodes, contents, period)
