"""One round's placement problem, and a plan that answers it."""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import Literal

import numpy as np

from controller.base.arrays import Bools, Floats, Ints
from controller.base.names import Names
from controller.control.placement.shares import Shares

Outcome = Literal["optimal", "converged", "time_limit", "work_limit", "overrun", "interrupted"]
"""Why a solve ended: proven within the wanted gap; nothing more to try; a limit was reached; or it
was stopped from outside or broke down, and the plan is the best that it had by then."""


@dataclass(frozen=True)
class Problem:
    """Choose replicas and shares at least cost, such that at each step, site and content

        Σᵢ αᵢ μᵢ + z √(Σᵢ αᵢ² σᵢ²) ≤ K n        (Lo Presti et al., equation 16)

    where α is a node's share, μ and σ its forecast, K a replica's capacity and n the replicas.
    """

    names: Names
    distance: Floats
    """[node, site]; infinite where the site is out of the node's reach."""
    capacity: Floats
    """[content]: requests a second that one replica serves."""
    max_replicas: Ints
    """[site], over all contents."""
    at_least: Ints
    """[site, content]; always fits `max_replicas` and `at_most`."""
    at_most: Ints
    """[site, content]"""
    replicas: Ints
    """[site, content]: held now, which may break the limits above."""
    demand: Floats
    """[node, content]: the rate that distance is charged on."""
    mean: Floats
    """[step, node, content]"""
    std: Floats
    """[step, node, content]"""
    epsilon: float
    distance_cost: float
    maintain_cost: Floats
    """[site]"""
    add_cost: float
    remove_cost: float
    survive: Bools | None = None
    """[content]: whether `surviving` must fit the replicas and bandwidth with any one site lost."""
    response_size: Floats | None = None
    """[content], in bytes."""
    max_bandwidth: Floats | None = None
    """[site], in bits a second, for the mean load at each step; infinite for no limit."""
    reserve: Floats | None = None
    """[node, content]: the rate that must survive, if that is not `demand`."""

    @property
    def surviving(self) -> Floats:
        """[node, content]: the rate that must outlast the loss of a site."""
        rate: Floats = (self.demand if self.reserve is None else self.reserve) * self.survives
        return rate

    @property
    def survives(self) -> Bools:
        """[content]"""
        return np.zeros(self.capacity.size, bool) if self.survive is None else self.survive

    @property
    def bits(self) -> Floats:
        """[content]: of one response."""
        size = self.response_size
        return np.zeros(self.capacity.size) if size is None else 8.0 * size

    @property
    def bandwidth(self) -> Floats:
        """[site]"""
        limit = self.max_bandwidth
        return np.full(self.max_replicas.size, np.inf) if limit is None else limit

    @property
    def limits_bandwidth(self) -> bool:
        if self.response_size is None or self.max_bandwidth is None:
            return False
        return bool(self.response_size.any() and np.isfinite(self.max_bandwidth).any())

    @property
    def z(self) -> float:
        """Standard deviations of margin that leave a risk of `epsilon`."""
        return NormalDist().inv_cdf(1 - self.epsilon)

    def cost_terms(self, replicas: Ints, share: Floats | Shares) -> dict[str, float]:
        used = Shares.of(share)
        length = self.distance[used.node, used.site]
        length[length == np.inf] = 0.0
        travel = (used.value * length) @ self.demand[used.node, used.content]
        change = replicas - self.replicas
        return {
            "distance": float(self.distance_cost * travel),
            "maintain": float(self.maintain_cost @ replicas.sum(axis=1)),
            "add": float(self.add_cost * change.clip(min=0).sum()),
            "remove": float(self.remove_cost * (-change).clip(min=0).sum()),
        }


class _MadeWhenRead:
    """A field that may be given as `Shares`. The full array is then made only if it is read."""

    def __set__(self, plan: "Plan", share: Floats | Shares) -> None:
        vars(plan)["shares" if isinstance(share, Shares) else "share"] = share

    def __get__(self, plan: "Plan | None", _: object = None) -> Floats:
        if plan is None:
            raise AttributeError("share has no default")
        if "share" not in vars(plan):
            vars(plan)["share"] = plan.shares.dense()
        share: Floats = vars(plan)["share"]
        return share


@dataclass(frozen=True)
class Plan:
    replicas: Ints
    """[site, content]"""
    share: _MadeWhenRead = _MadeWhenRead()
    """[node, site, content]. What a node's shares leave short of 1 goes to the origin."""
    cost: float  # type: ignore[misc]  # mypy takes the descriptor above for a default.
    lower_bound: float | None = None

    @cached_property
    def shares(self) -> Shares:
        """`share` without its zeros, which is all that a large network has memory for."""
        return Shares.of(self.share)

    def bounded(self, lower_bound: float | None) -> "Plan":
        return Plan(self.replicas, self.shares, self.cost, lower_bound)

    @property
    def gap(self) -> float | None:
        """How far above the optimum the cost can be, as a share of the cost."""
        if self.lower_bound is None:
            return None
        return max(0.0, 1 - self.lower_bound / self.cost) if self.cost > 0 else 0.0
