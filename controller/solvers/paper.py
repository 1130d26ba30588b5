"""`--method paper`: the iterated MIP of Lo Presti, Bartolini and Petrioli (2007), section V.

Names and equation numbers are the paper's: i is an access node, j a site, c a content and t a step
(its l); r replicas are held and d are added; α is a share. It follows the paper except that:

- removing a replica is a cost, and shares sum to 1 for each (access node, content);
- (19) reads 2γ(K·n − Σαμ) − γ², which is how (21) uses it;
- it starts from the greedy plan. The paper asks for a feasible start and gives none;
- what that plan sends to the origin may stay there, at a price;
- a site's bandwidth is one more row. The paper has no survival, so each step's plan is topped up.

The iteration can neither open nor close a site for a content, so its start decides which are open.
"""

import logging
import math
from contextlib import suppress

import numpy as np
import pulp

from controller.base.arrays import Floats
from controller.control.placement.greedy import repaired
from controller.control.placement.problem import Outcome, Plan, Problem
from controller.errors import OperationError
from controller.solvers.budget import Budget
from controller.solvers.incumbent import Incumbent
from controller.solvers.scaled import Model

log = logging.getLogger(__name__)

_DELTA = 1e-4
"""δ, as a share of the cost: the iteration ends when a step gains less."""
_LEAST_GAMMA = 1e-6
_THOROUGH = {"gapRel": 1e-3}
_ROUGH = {
    "gapRel": 0.04,
    "mip_max_nodes": 1,
    "mip_allow_restart": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}
"""Under a work limit no clock ends a MIP, and proving its last percent can take minutes."""


def iterate_mip(best: Incumbent, budget: Budget) -> Outcome:
    while not budget.spent:
        before, seconds = best.value, budget.seconds
        plan = _rep_mip(best.problem, best.model, best.plan(), budget)
        budget.spend(1)
        if plan:
            best.offer_plan(plan)
        if before - best.value <= _DELTA * before and not budget.spent:
            # A MIP that used up its half of the time was cut short, and proves nothing.
            return "time_limit" if budget.seconds < seconds / 2 else "converged"
    return budget.outcome()


def _rep_mip(problem: Problem, model: Model, point: Plan, budget: Budget) -> Plan | None:
    """REP-MIP, equations (20) and (21), linearised at `point`. None if no solution was found."""
    V_A, V_R, C = (range(size) for size in problem.names.shape)
    r, x, distance = problem.replicas.tolist(), problem.demand.tolist(), problem.distance.tolist()
    # Loads are in replicas, so K is 1. Steps that cannot bind are left out.
    mu, z2_sigma2 = model.load.mean.tolist(), (model.load.margin**2).tolist()
    gamma = _gamma(model, point).tolist()
    opened = (point.replicas > 0).tolist()
    S = [[i for i in V_A if distance[i][j] < math.inf] for j in V_R]
    left = (1 - point.share.sum(axis=1)).clip(0, 1).tolist()

    mip = pulp.LpProblem("REP_MIP", pulp.LpMinimize)
    cells = [(j, c) for j in V_R for c in C]
    d_plus = {(j, c): mip.add_variable(f"add_{j}_{c}", 0, None, "Integer") for j, c in cells}
    d_minus = {(j, c): mip.add_variable(f"remove_{j}_{c}", 0, r[j][c], "Integer") for j, c in cells}
    n = {(j, c): r[j][c] + d_plus[j, c] - d_minus[j, c] for j, c in cells}
    alpha = {
        (i, j, c): mip.add_variable(f"alpha_{i}_{j}_{c}", 0, 1)
        for j, c in cells
        if opened[j][c]
        for i in S[j]
    }
    origin = {(i, c): mip.add_variable(f"origin_{i}_{c}", 0, left[i][c]) for i in V_A for c in C}

    # (20)
    g = (
        problem.distance_cost
        * pulp.lpSum(x[i][c] * distance[i][j] * share for (i, j, c), share in alpha.items())
        + pulp.lpSum(float(problem.maintain_cost[j]) * n[j, c] for j, c in cells)
        + problem.add_cost * pulp.lpSum(d_plus.values())
        + problem.remove_cost * pulp.lpSum(d_minus.values())
    )
    penalty = pulp.lpSum(
        float(model.load.origin_cost[c, i]) * share for (i, c), share in origin.items()
    )
    mip += g * (1 / model.unit) + penalty

    for j, c in cells:
        mip += n[j, c] >= max(int(problem.at_least[j, c]), int(opened[j][c]))
        mip += n[j, c] <= int(problem.at_most[j, c])
        for t in range(len(mu[c])) if opened[j][c] else ():
            # (21), divided by 2γ
            y = gamma[c][t][j]
            weights = ((mu[c][t][i] + z2_sigma2[c][t][i] / (2 * y), i) for i in S[j])
            mip += pulp.lpSum(weight * alpha[i, j, c] for weight, i in weights) <= n[j, c] - y / 2
    for j in V_R:
        mip += pulp.lpSum(n[j, c] for c in C) <= int(problem.max_replicas[j])
        for t in range(len(mu[0])) if model.bandwidth[j] < math.inf else ():
            bits = ((float(model.bits[c]) * mu[c][t][i], i, c) for c in C for i in S[j])
            sent = [load * alpha[i, j, c] for load, i, c in bits if load and opened[j][c]]
            if sent:
                mip += pulp.lpSum(sent) <= float(model.bandwidth[j])
    for i, c in origin:
        mip += pulp.lpSum(alpha[i, j, c] for j in V_R if (i, j, c) in alpha) + origin[i, c] == 1

    if budget.spent:
        return None
    # A MIP seldom proves its last percent, and half the time is better spent on the next one.
    # PuLP has no status for HiGHS's node limit, and trips on it after it has read the solution.
    with suppress(KeyError):
        mip.solve(_solver(budget.seconds / 2, _THOROUGH if budget.work == math.inf else _ROUGH))
    share, replicas = np.zeros(problem.names.shape), np.zeros(problem.replicas.shape)
    for place, variable in alpha.items():
        share[place] = variable.value() or 0.0
    for cell, count in n.items():
        replicas[cell] = count.value() or 0.0
    # PuLP's status does not tell a solution from the remains of a run that timed out.
    if (share.sum(axis=1) + np.array(left) < 1 - 1e-4).any():
        return None
    return repaired(problem, np.rint(replicas).astype(np.int64), share)


def _gamma(model: Model, point: Plan) -> Floats:
    """[content, step, site]: the capacity that the mean load leaves over at `point`."""
    gamma: Floats = point.replicas.T[:, None] - model.load.mean @ point.share.transpose(2, 0, 1)
    return gamma.clip(min=_LEAST_GAMMA)


def _solver(seconds: float, effort: dict[str, float]) -> "pulp.LpSolver":
    limit = seconds if seconds < math.inf else None
    highs = pulp.HiGHS(msg=False, timeLimit=limit, **effort)
    if highs.available():
        return highs
    for name in pulp.listSolvers(onlyAvailable=True):
        return pulp.getSolver(name, msg=False, timeLimit=limit)
    raise OperationError("PuLP finds no MIP solver; install highspy")
