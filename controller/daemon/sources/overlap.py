"""One sample from two sources that may have counted the same requests."""

from typing import NamedTuple

import numpy as np

from controller.base.arrays import Floats
from controller.base.snapshot import Snapshot, saved
from controller.control.demand import Measured


class Sample(NamedTuple):
    rates: Floats
    """[node, content]; NaN where nothing was measured."""
    measured: Measured


class Overlap:
    """Each source may see only some of a node's proxies, so the larger rate is the nearer one."""

    def __init__(self, nodes: int, contents: int) -> None:
        self._last = np.zeros((2, nodes, contents))
        self._heard = np.full((2, nodes, contents), -np.inf)

    def merge(self, one: Sample, other: Sample, now: float, forget_after: float) -> Sample:
        both = np.array([one.rates, other.rates])
        fresh = ~np.isnan(both)
        self._last[fresh], self._heard[fresh] = both[fresh], now
        # A source that falls silent counts at its last rate for a while, like any reporter.
        rates = (self._last * (now - self._heard <= forget_after)).max(axis=0)
        # An agent that only steers reports no requests, which does not end the other's silence.
        blind = (rates == 0) & self._last.any(axis=0)
        rates[~fresh.any(axis=0) | blind] = np.nan
        return Sample(rates, _merged(one, other))

    def snapshot(self) -> Snapshot:
        axes = "source", "node", "content"
        return {"last": saved(self._last, *axes), "heard": saved(self._heard, *axes)}

    def restore(self, snapshot: Snapshot) -> None:
        self._last, self._heard = snapshot["last"].values, snapshot["heard"].values


def _merged(one: Sample, other: Sample) -> Measured:
    """What else was measured, from the source that saw more wherever both have it."""
    first, second = one.measured, other.measured
    saw_more = np.nan_to_num(other.rates, nan=-1) > np.nan_to_num(one.rates, nan=-1)
    use_second = second.by_site & (saw_more | ~first.by_site)
    shares = first.shares | second.shares
    for node in first.shares.keys() & second.shares.keys():
        sites = np.union1d(first.shares[node][0], second.shares[node][0])
        share = np.zeros((len(sites), use_second.shape[1]))
        for measured, used in (first, ~use_second[node]), (second, use_second[node]):
            named, part = measured.shares[node]
            share[sites.searchsorted(named)] += part * used
        shares[node] = sites, share
    return first._replace(
        shares=shares,
        by_site=first.by_site | second.by_site,
        age=np.where(saw_more.any(axis=1), second.age, first.age),
        response_size=np.fmax(first.response_size, second.response_size),
    )
