"""One policy, played over one workload."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import TextIO

import numpy as np

from controller.base.arrays import Floats, Ints
from controller.base.compiled import at_once
from controller.base.names import Names
from controller.config import Config, Network
from controller.control.demand import Measured
from controller.control.load import dense_load
from controller.simulation.fleet import SimulatedSites
from controller.simulation.policies import make_policy
from controller.simulation.rivals import HpaSettings
from controller.simulation.scores import Scores, Tally
from controller.simulation.workloads import Workload

SETTLING = 100
"""Samples at the start that count in no figure, since every run begins with no replicas."""


@dataclass(frozen=True)
class RunSeries:
    """Arrays are [sample, content] in requests a second, unless they say otherwise."""

    demand: Floats
    forecast: Floats
    """NaN for a policy that makes none."""
    peak: Floats
    """The forecast with its margin."""
    capacity: Floats
    """Of the ready replicas."""
    unserved: Floats
    replicas: Floats
    """[sample, site]: those held."""


@dataclass(frozen=True)
class RunResult:
    figures: Scores
    history: RunSeries


def settling_samples(samples: int) -> int:
    return SETTLING if samples > SETTLING else samples // 2


# Otherwise a first run would interpret some kernels, slowly and with other rounding.
@at_once()
def replay(
    config: Config,
    workload: Workload,
    policy: str = "default",
    *,
    hpa: HpaSettings | None = None,
    report_delay: float = 0.0,
    settling: int | None = None,
    decisions: TextIO | None = None,
    advance: Callable[[], object] = bool,
) -> RunResult:
    """`decisions` gets a line of JSON for each sample, and `advance` is called after each.

    Each report covers a period that ended `report_delay` seconds before its sample did.
    """
    trace, network = workload.trace, Network.from_config(config)
    samples, _, contents = trace.rates.shape
    settling = settling_samples(samples) if settling is None else settling
    decider = make_policy(policy, config, trace, hpa or HpaSettings())
    sites, tally = SimulatedSites(config), Tally(config, network, samples)
    history = RunSeries(
        *(np.full((samples, size), np.nan) for size in [contents] * 5 + [len(config.sites)])
    )

    before, age, sizes = sites.held, report_delay / trace.period, network.response_size
    usual = Measured.nothing(network.names)._replace(age=np.full(len(config.access_nodes), age))
    for at, measured in enumerate(trace.rates):
        now = trace.start + at * trace.period
        share, forecast, peak = decider.decide(sites, now)
        # Only now, so that a policy learns of an outage by suffering a sample of it.
        sites.set_online(workload.online(at, len(config.sites)))
        rates, held, ready = np.nan_to_num(measured), sites.held, sites.ready
        details = usual
        if trace.bytes is not None:
            details = usual._replace(response_size=_mean_sizes(trace.bytes[at], measured))
            sizes = np.where(np.isnan(details.response_size), sizes, details.response_size)

        if at >= settling:
            tally.add(rates, share, held, ready, before, sizes)
        if decisions:
            decisions.write(_as_json(network.names, held, share) + "\n")
        capacity = ready * network.capacity
        served = np.minimum(dense_load(share, rates), capacity).sum(axis=0)
        history.demand[at], history.capacity[at] = rates.sum(axis=0), capacity.sum(axis=0)
        history.unserved[at] = (history.demand[at] - served).clip(min=0)
        history.forecast[at], history.peak[at] = forecast, peak
        history.replicas[at] = held.sum(axis=1)

        if age:
            measured = measured + age * np.nan_to_num(trace.rates[max(at - 1, 0)] - measured)
        decider.observe(measured, now, details)
        sites.age()
        before = held
        advance()
    return RunResult(tally.figures(), history)


def _mean_sizes(sent: Floats, rates: Floats) -> Floats:
    """[content], in bytes; NaN where the sample has none."""
    known = ~np.isnan(sent + rates)
    sent, requests = sent.sum(axis=0, where=known), rates.sum(axis=0, where=known)
    sizes: Floats = np.divide(sent, requests, out=np.full(len(sent), np.nan), where=requests > 0)
    return sizes


def _as_json(names: Names, held: Ints, share: Floats) -> str:
    replicas: dict[str, dict[str, int]] = {}
    for site, content in np.argwhere(held).tolist():
        counts = replicas.setdefault(names.sites[site], {})
        counts[names.contents[content]] = int(held[site, content])
    split: dict[str, dict[str, dict[str, float]]] = {}
    for node, site, content in np.argwhere(share > 0).tolist():
        shares = split.setdefault(names.nodes[node], {}).setdefault(names.contents[content], {})
        shares[names.sites[site]] = float(share[node, site, content])
    return json.dumps({"replicas": replicas, "split": split})
