"""A daemon's telemetry, filled in by hand, for a network of any size."""

import time

import numpy as np

from controller.config import Config, Network
from controller.control.forecast.accuracy import Accuracy
from controller.control.rollout import SiteState
from controller.control.view import View
from controller.daemon.clock import Clock
from controller.daemon.monitoring.telemetry import RoundReport, Telemetry
from tests.support.configs import config


def view_of(settings, demand, share, ready, online=None, stalled=None, checks=None, **fields):
    network = Network.from_config(settings)
    demand, share, ready = np.array(demand, float), np.array(share, float), np.array(ready)
    known = np.nan_to_num(demand)
    load = np.einsum("ijc,ic->jc", share, known)
    ones = np.ones(demand.shape[1])
    online = np.ones(len(ready), bool) if online is None else online
    failing = ~online[:, None] & (ready > 0)
    sites = SiteState(
        ready=ready,
        limit=ready,
        failing=failing,
        emptied=np.zeros_like(failing),
        doubted=failing,
        stalled=np.zeros(ready.shape, bool) if stalled is None else stalled,
        agent_online=online,
        long_gone=~online,
        away=~online,
        offline=~online,
        confirmed=online,
        cut_off=np.zeros(network.distance.shape, bool),
        checks=checks,
    )
    usual = {
        "epoch": 7,
        "fresh": ~np.isnan(demand),
        "forecast": known * 1.1,
        "accuracy": Accuracy(200 * ones, ones, 0.005 * ones, 0.04 * ones, 0.06 * ones),
        "evidence": ["applied" if fields.get("epoch", 7) else "none"] * len(demand),
        "wanted": network.links.taken_from(share),
        "response_size": network.response_size,
        "differences": {"unconfirmed": np.zeros(len(demand), bool)},
        "peak": load * 1.25,
        "desired": ready,
        "ordered": ready,
        "sites": sites,
        "waiting_for_ready": 0.0,
        "waiting_for_shift": 0.0,
        "withheld": {},
        "cost": {"distance": 12.5, "maintain": 50.0, "add": 4.0, "remove": 0.0},
        "gap": 0.001,
        "confirmed": np.zeros(len(network.names.nodes), dtype=np.int64),
    }
    return View(
        settings, network, demand=demand, share=network.links.taken_from(share), **usual | fields
    )


def telemetry_of(view):
    clock = Clock()
    telemetry = Telemetry(clock, "leading", True, view, last_progress=time.monotonic())
    telemetry.last_heard = np.full(len(view.demand), clock.now())
    telemetry.note_sample()
    telemetry.note_round(RoundReport("interval", "default", "optimal", "accepted", 0.2))
    return telemetry


def small(settings=None, **fields):
    """Paris sends 400/s to ams, which overloads. Half of Warsaw's 200/s goes to the origin."""
    share = [[[1], [0]], [[0], [0.5]]]
    view = view_of(settings or config(), [[400], [200]], share, [[3], [2]], **fields)
    return telemetry_of(view)


def large(nodes, sites, contents, **overrides):
    """Each node sends everything to one site."""
    settings = Config.model_validate(
        {
            "contents": {f"c{c}": {"replica_capacity": 100} for c in range(contents)},
            "sites": {f"s{j}": {"max_replicas": 1000} for j in range(sites)},
            "access_nodes": {f"n{i}": {"distances": {f"s{i % sites}": 5}} for i in range(nodes)},
        }
        | overrides
    )
    share = np.zeros((nodes, sites, contents))
    share[range(nodes), np.arange(nodes) % sites] = 1
    demand = np.random.default_rng(0).uniform(1, 20, (nodes, contents))
    return telemetry_of(view_of(settings, demand, share, np.full((sites, contents), 2)))
