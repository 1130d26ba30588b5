"""The policy `hubs`: Kubernetes' rule, with its sites, target and window chosen in hindsight.

It is the strongest rival that a static routing allows. A few large pools need less margin than one
at every site, and this finds the best few for the very trace that it is then judged on.
"""

import itertools
from collections.abc import Iterable

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.compiled import kernel
from controller.config import Config, Network
from controller.formats.trace import Trace
from controller.simulation.fleet import warmup_samples
from controller.simulation.rivals import HPA_TOLERANCE, HpaSettings, nearest, window_samples

_TARGETS = np.geomspace(0.03, 1, 120)
_WINDOWS = 300.0, 900.0, 3600.0
_EVERY_SUBSET = 8
"""Sites. With more, they are dropped one at a time for as long as that helps."""

Sites = tuple[int, ...]


def tuned(config: Config, trace: Trace, settling: int, unserved: float) -> HpaSettings:
    """The cheapest settings that leave at most the share `unserved`, or else the safest."""
    search, every = _Search(config, trace, settling, unserved), tuple(range(len(config.sites)))
    if len(every) <= _EVERY_SUBSET:
        sizes = range(1, len(every) + 1)
        return search.best(s for size in sizes for s in itertools.combinations(every, size))[2]
    found = search.best([every])
    while len(found[1]) > 1:
        smaller = search.best([found[1], *itertools.combinations(found[1], len(found[1]) - 1)])
        if smaller[0] >= found[0]:
            break
        found = smaller
    return found[2]


class _Search:
    def __init__(self, config: Config, trace: Trace, settling: int, unserved: float) -> None:
        self._config, self._network = config, Network.from_config(config)
        self._rates, self._settling, self._unserved = np.nan_to_num(trace.rates), settling, unserved
        self._demand = self._rates[settling:].sum(axis=0)
        self._windows = np.array([window_samples(window, trace.period) for window in _WINDOWS])
        self._reached = nearest(self._network, np.ones(len(config.sites), bool)).sum()
        self._pools: dict[tuple[int, int, bytes], Floats] = {}

    def best(self, subsets: Iterable[Sites]) -> tuple[tuple[float, float], Sites, HpaSettings]:
        """With its rank: the unserved share beyond what is allowed, and the cost."""
        ranked = (found for subset in subsets if (found := self._ranked(subset)))
        return min(ranked, key=lambda found: found[0])

    def _ranked(self, subset: Sites) -> tuple[tuple[float, float], Sites, HpaSettings] | None:
        network = self._network
        share = nearest(network, np.isin(np.arange(len(network.names.sites)), subset))
        if share.sum() < self._reached:
            return None
        used = share.sum(axis=0) > 0
        pools = [self._pool(j, c, share[:, j, c]) for j, c in np.argwhere(used).tolist()]
        served, upkeep = sum(pools, np.zeros((2, len(_WINDOWS), len(_TARGETS))))
        length = np.nan_to_num(network.distance, posinf=0)
        travel = self._config.costs.distance * np.einsum("ijc,ij,ic->", share, length, self._demand)
        excess = (
            (1 - served / max(self._demand.sum(), 1e-300) - self._unserved).round(12).clip(min=0)
        )
        window, target = divmod(np.lexsort((upkeep.ravel(), excess.ravel()))[0], len(_TARGETS))
        sites = tuple(np.flatnonzero(used.any(axis=1)).tolist())
        names = tuple(network.names.sites[j] for j in sites)
        rank = excess[window, target], upkeep[window, target] + travel
        return rank, sites, HpaSettings(float(_TARGETS[target]), _WINDOWS[window], names)

    def _pool(self, site: int, content: int, nodes: Floats) -> Floats:
        """[served and cost, window, target]. Many sets of sites give a site the same nodes."""
        if (key := (site, content, nodes.tobytes())) not in self._pools:
            network, costs, cell = self._network, self._config.costs, (site, content)
            load = self._rates[:, :, content] @ nodes / network.capacity[content]
            limits = max(int(network.at_least[cell]), 1), int(network.at_most[cell])
            timing = warmup_samples(self._config), self._settling
            served, *counts = _scaled(load, _TARGETS, self._windows, *limits, *timing)
            prices = network.maintain_cost[site], costs.add, costs.remove
            cost = np.tensordot(prices, counts, 1)
            self._pools[key] = np.array([served * network.capacity[content], cost])
        return self._pools[key]


@kernel
def _scaled(
    load: Floats, targets: Floats, windows: Ints, least: int, most: int, warmup: int, settling: int
) -> Floats:
    """One pool under `rivals.Hpa`: [served, held, added, removed; window; target], in replicas."""
    totals = np.zeros((4, len(windows), len(targets)))
    wanted, held = np.zeros(len(load)), np.zeros(len(load))
    # Samples whose wish is still the largest of some window, so that a long one costs no more.
    peaks = np.zeros(len(load), dtype=np.int64)
    for w in range(len(windows)):
        for u in range(len(targets)):
            first, end, count = 0, 0, 0.0
            for t in range(len(load)):
                need = load[t - 1] / targets[u] if t else 0.0
                wanted[t] = count if abs(need - count) <= HPA_TOLERANCE * count else np.ceil(need)
                while end > first and wanted[peaks[end - 1]] <= wanted[t]:
                    end -= 1
                peaks[end], end = t, end + 1
                if peaks[first] <= t - windows[w]:
                    first += 1
                stable = max(wanted[t], min(count, wanted[peaks[first]]))
                held[t] = min(max(stable, least), most)
                if t >= settling:
                    ready = held[t - warmup : t + 1].min() if t >= warmup else 0.0
                    totals[0, w, u] += min(load[t], ready)
                    totals[1, w, u] += held[t]
                    totals[2, w, u] += max(held[t] - count, 0.0)
                    totals[3, w, u] += max(count - held[t], 0.0)
                count = held[t]
    return totals
