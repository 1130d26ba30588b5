"""Benders' master program: which sites to lease, as far as the prices met so far can tell."""

import math

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.planning.program import Program
from controller.planning.provision.instance import ProvisionInstance


class Master:
    def __init__(self, instance: ProvisionInstance, typical_cost: float) -> None:
        self._instance = instance
        self._unit = typical_cost / 100 or 1.0
        self._program = program = Program(typical_cost, heuristics=False)
        self._leased = program.add_variables(instance.startup, instance.usable, integer=True)
        self._rest = program.add_variables([self._unit], np.inf)
        self._require(instance.capacity / instance.rate.sum(), 1 - 1e-9)
        for reach in np.unique(instance.reach[instance.demand.any(axis=0)], axis=0):
            self._require(reach * 1.0, 1)

    def add_cut(self, placed: float, income: Floats) -> None:
        """Apart from its leases, no plan costs less than `placed` − the income of its sites."""
        entries = (0, self._leased, income / self._unit), (0, self._rest, 1)
        self._program.add_rows(1, *entries, lower=placed / self._unit)

    def exclude(self, sites: Bools) -> None:
        self._require(np.where(sites, -1.0, 1.0), 1 - sites.sum())

    def demand_more_than(self, sites: Bools) -> None:
        """`sites` are too far for some objects. Other sites must make up the difference."""
        beyond, saved = self._instance.lateness(sites)
        for late in np.argsort(-beyond)[:3]:
            if beyond[late] > 0:
                self._require(np.minimum(saved[late] / beyond[late], 1), 1 - 1e-6)
        self.exclude(sites)

    def propose(self, seconds: float, near: Bools | None = None) -> tuple[list[Bools], float]:
        """The most promising sets of sites, best first, and a bound on all that are not excluded.

        With `near`, only sets that differ from it by a few sites, and then the bound is void.
        """
        found: list[Bools] = []
        bounds = [0.0]
        if near is not None:
            self._require(np.where(near, 1.0, -1.0), near.sum() - 4)
        self._program.branch(
            seconds, 1e-4, lambda values: found.append(values[self._leased] > 0.5), bounds.append
        )
        bound = math.inf if self._program.is_infeasible else max(bounds)
        if near is not None:
            self._program.delete_rows(np.array([self._program.rows - 1]))
        return found[::-1], bound if near is None else 0.0

    def _require(self, weights: Floats, least: float) -> None:
        self._program.add_rows(1, (0, self._leased, weights), lower=least)
