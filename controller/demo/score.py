"""How well the fleet has served, summed over samples."""

import numpy as np

from controller.config import Network
from controller.demo.history import History


class Score:
    """Each figure is a sum over the scored samples. Rates are requests a second."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._distance = np.nan_to_num(network.distance, posinf=0)
        self.samples = self.loaded = self.overloaded = self.replicas = 0
        self.demand = self.unserved = self.held_capacity = self.routed = self.travel = 0.0
        self._peak = np.zeros(len(network.names.contents))

    @property
    def for_the_peak(self) -> int:
        """The smallest fixed fleet that has room for each content's peak, wherever it falls."""
        return int(np.ceil(self._peak / self._network.capacity).sum())

    def add(self, history: History) -> None:
        """Score the latest sample."""
        capacity, load, at = self._network.capacity, history.load, history.played - 1
        self.samples += 1
        self.loaded += int((load > 0).sum())
        self.overloaded += int((load > history.ready * capacity * (1 + 1e-9)).sum())
        self.replicas += int(history.held.sum())
        self.demand += history.demand[at]
        self.unserved += history.unserved[at]
        self.held_capacity += (history.held * capacity).sum()
        self.routed += load.sum()
        self.travel += (history.flow * self._distance).sum()
        self._peak = np.maximum(self._peak, history.rates.sum(axis=0))
