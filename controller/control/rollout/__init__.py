"""The safe order of changes: add, wait until ready, shift, wait for the shift, remove."""

from controller.control.rollout.observed import NEVER, Observed
from controller.control.rollout.rollout import Commands, Rollout, Router, Timing

__all__ = ["NEVER", "Commands", "Observed", "Rollout", "Router", "Timing"]
