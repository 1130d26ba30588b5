"""The safe order of changes: add, wait until ready, shift, wait for the shift, remove."""

from controller.control.rollout.observed import NEVER, Observed
from controller.control.rollout.readiness import SiteState
from controller.control.rollout.rollout import Breach, Commands, Rollout, Router, Timing

__all__ = ["NEVER", "Breach", "Commands", "Observed", "Rollout", "Router", "SiteState", "Timing"]
