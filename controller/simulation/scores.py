"""How well a run served its demand, and at what cost."""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.config import Config, Network
from controller.control.placement.survival import stranded

_LOSSES = 5000
"""The loss of a site is worked out for at most this many samples, evenly spaced."""


class Scores(NamedTuple):
    overload_rate: float
    """Of the (site, content, sample) with traffic, those with more than their site can serve."""
    unserved_fraction: float
    """Of all requests, those beyond a site's ready capacity or bandwidth, or sent to the origin."""
    utilization: float
    """Requests served, over the capacity of the replicas held, warming ones too."""
    mean_distance: float
    cost: float
    """For each sample."""
    mean_replicas: float
    time_with_unserved: float
    """Of all samples, those in which any request went unserved."""
    site_loss: float
    """Of all requests, those that the loss of each sample's worst site would have stranded."""
    peak_bandwidth: dict[str, float]
    """By site, the most bits a second that it was sent. Empty if no response size is known."""


class Tally:
    """Sums over the samples that count."""

    def __init__(self, config: Config, network: Network, samples: int) -> None:
        self._stride = -(-samples // _LOSSES)
        self._reach, self._peak_bits = (
            np.isfinite(network.distance),
            np.zeros_like(network.bandwidth),
        )
        self._stranded = self._exposed = 0.0
        self._costs, self._network = config.costs, network
        self._distance = np.nan_to_num(network.distance, posinf=0)
        self._samples = self._short = self._loaded = self._overloaded = self._replicas = 0
        self._demand = self._routed = self._served = self._capacity = 0.0
        self._travel = self._cost = 0.0

    def add(
        self, rates: Floats, share: Floats, held: Ints, ready: Ints, before: Ints, sizes: Floats
    ) -> None:
        """One sample. `before` was held in the one before it. `sizes` [content] are in bytes."""
        network, costs, change = self._network, self._costs, held - before
        flow = share * rates[:, None]
        load, capacity = flow.sum(axis=0), ready * network.capacity
        if self._samples % self._stride == 0:
            self._stranded += stranded(
                self._reach, rates, capacity, 8 * sizes, network.bandwidth
            ).max()
            self._exposed += rates.sum()
        if sizes.any():
            self._peak_bits = np.maximum(self._peak_bits, load @ (8 * sizes))
            carried = np.minimum(load, capacity)
            bits = carried @ (8 * sizes)
            full = bits > network.bandwidth
            capacity[full] = carried[full] * (network.bandwidth[full] / bits[full])[:, None]
        demand, served = float(rates.sum()), float(np.minimum(load, capacity).sum())
        travel = float(np.einsum("ijc,ij->", flow, self._distance))

        self._samples += 1
        self._short += served < demand * (1 - 1e-6)
        self._loaded += int((load > 0).sum())
        self._overloaded += int((load > capacity * (1 + 1e-9)).sum())
        self._replicas += int(held.sum())
        self._demand += demand
        self._routed += float(load.sum())
        self._served += served
        self._capacity += float((held * network.capacity).sum())
        self._travel += travel
        self._cost += float(
            costs.distance * travel
            + network.maintain_cost @ held.sum(axis=1)
            + costs.add * change.clip(min=0).sum()
            + costs.remove * (-change).clip(min=0).sum()
        )

    def figures(self) -> Scores:
        peaks = zip(self._network.names.sites, self._peak_bits.round().tolist(), strict=True)
        return Scores(
            overload_rate=_over(self._overloaded, self._loaded),
            unserved_fraction=_over(max(self._demand - self._served, 0), self._demand),
            utilization=_over(self._served, self._capacity),
            mean_distance=_over(self._travel, self._routed),
            cost=_over(self._cost, self._samples),
            mean_replicas=_over(self._replicas, self._samples),
            time_with_unserved=_over(self._short, self._samples),
            site_loss=float(_over(self._stranded, self._exposed)),
            peak_bandwidth=dict(peaks) if self._peak_bits.any() else {},
        )


def _over(part: float, whole: float) -> float:
    return part / whole if whole else 0.0
