"""What the fleet has seen so far, kept for drawing."""

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.config import Network
from controller.control.load import dense_load


class DemoHistory:
    """Rates are requests a second. Totals are by sample, and filled as far as `played`."""

    def __init__(self, network: Network, samples: int) -> None:
        self._capacity = network.capacity
        self.samples, self.played = samples, 0
        self.cold = 0
        """The first samples, in which the fleet was still empty."""
        self.demand, self.capacity, self.unserved = np.zeros((3, samples))
        nodes, sites, contents = network.names.shape
        self.rates = np.zeros((nodes, contents))
        """[node, content], in the latest sample, as are the arrays below."""
        self.flow = np.zeros((nodes, sites))
        """[node, site]"""
        self.load = np.zeros((sites, contents))
        self.ready: Ints = np.zeros((sites, contents), dtype=np.int64)
        self.held: Ints = np.zeros_like(self.ready)
        """[site, content]: ready or warming."""

    @property
    def complete(self) -> bool:
        return self.played == self.samples

    @property
    def warm(self) -> bool:
        return self.played > self.cold

    def add(self, rates: Floats, share: Floats, ready: Ints, held: Ints) -> None:
        self.rates, self.ready, self.held = np.nan_to_num(rates), ready.copy(), held.copy()
        self.flow = np.einsum("ijc,ic->ij", share, self.rates)
        self.load = dense_load(share, self.rates)
        capacity, at = ready * self._capacity, self.played
        self.demand[at], self.capacity[at] = self.rates.sum(), capacity.sum()
        self.unserved[at] = max(0.0, self.demand[at] - np.minimum(self.load, capacity).sum())
        if self.cold == self.played and not share.any():
            self.cold += 1
        self.played += 1
