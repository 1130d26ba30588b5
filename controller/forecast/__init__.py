"""Forecasts of demand for every (access node, content) at once, and the margins around them."""

from controller.config.schema import Forecasting
from controller.forecast.adaptive import AdaptiveForecaster
from controller.forecast.base import Forecast, Forecaster
from controller.forecast.plain import PlainForecaster

__all__ = ["Forecast", "Forecaster", "make_forecaster"]


def make_forecaster(settings: Forecasting, nodes: int, contents: int, period: float) -> Forecaster:
    kind = PlainForecaster if settings.method == "paper" else AdaptiveForecaster
    return kind(settings, nodes, contents, period)
