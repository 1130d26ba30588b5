"""The safe order of changes: add, wait until ready, shift, wait for the shift, remove."""

from controller.control.rollout.health import SiteState
from controller.control.rollout.observed import NEVER, Observed, ProxyChecks
from controller.control.rollout.rollout import Breach, Commands, Rollout
from controller.control.rollout.shift import Router, Target
from controller.control.rollout.timing import Timing

__all__ = [
    "NEVER",
    "Breach",
    "Commands",
    "Observed",
    "ProxyChecks",
    "Rollout",
    "Router",
    "SiteState",
    "Target",
    "Timing",
]
