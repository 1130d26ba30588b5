"""The safe order of changes: add, wait until ready, shift, wait for the shift, remove."""

from controller.rollout.fleet import NEVER, Fleet
from controller.rollout.machine import Commands, Rollout, Router, Timing

__all__ = ["NEVER", "Commands", "Fleet", "Rollout", "Router", "Timing"]
