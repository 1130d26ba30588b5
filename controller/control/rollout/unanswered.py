"""Commands that connected agents leave unconfirmed. A broker with a full queue drops them."""

import numpy as np

from controller.base.arrays import Bools


class Unanswered:
    """All arrays are by agent: [site], or [node]."""

    def __init__(self, agents: int, patience: float) -> None:
        self._patience = patience
        self._since = np.full(agents, np.nan)
        self._repeated = np.full(agents, -np.inf)

    def update(self, behind: Bools, now: float) -> Bools:
        """Returns those that have been `behind` without a break for longer than the patience."""
        self._since = np.where(behind, np.fmin(self._since, now), np.nan)
        overdue: Bools = now - self._since > self._patience
        return overdue

    def to_repeat(self, now: float) -> Bools:
        """Those whose command is to be sent again now."""
        due: Bools = now - np.maximum(self._since, self._repeated) > self._patience
        self._repeated[due] = now
        return due
