"""From cumulative counters to one sample of request rates each period."""

from controller.control.demand.meter import Measured, Meter

__all__ = ["Measured", "Meter"]
