"""The control loop that the daemon, the demo and the simulator all drive."""

from controller.loop.core import Loop, Round, Verdict
from controller.loop.reasons import Reason
from controller.loop.view import View

__all__ = ["Loop", "Reason", "Round", "Verdict", "View"]
