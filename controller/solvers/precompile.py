"""One use of each kernel of placement, which compiles it or loads it from the cache."""

from dataclasses import replace

import numpy as np

from controller.base.compiler import Compiler
from controller.base.names import Names
from controller.control.placement import flow
from controller.control.placement.problem import Problem
from controller.solvers.solve import Options, solve


def compile_all() -> None:
    graph, one, usable = flow.graph_of(np.ones((1, 1), bool), 1), np.ones(1), np.ones(1, bool)
    flows = graph, flow.empty_flow(graph), flow.empty_flow(graph)
    counts, rank = np.zeros((2, 1), np.int64)
    flow.route(*flows[:2], one, one, one)
    flow.lose(*flows, 0, usable)
    flow.left_over(*flows, usable, one, rank, counts)
    flow.top_up(*flows, usable, flow.Supply(counts, counts, one, one, counts), 1.0)

    problem, options = _example(), Options(work_limit=30, gap=0)
    warm = solve(problem, options).warm
    solve(replace(problem, mean=1.1 * problem.mean), options, warm)


def compiler() -> Compiler:
    return Compiler(compile_all, flow.route)


def _example() -> Problem:
    """With every kind of limit, and a gap that no solve can close at once."""
    mean = np.array([[[1.3, 0.2], [0.6, 0.5], [0.4, 0.1]]])
    none = np.zeros((3, 2), np.int64)
    return Problem(
        names=Names(("a", "b", "c"), ("x", "y", "z"), ("p", "q")),
        distance=1 + np.array([[0.0, 1, 2], [1, 0, 1], [2, 1, 0]]),
        capacity=np.ones(2),
        max_replicas=np.full(3, 9),
        at_least=none,
        at_most=none + 9,
        replicas=none,
        demand=mean[0],
        mean=mean,
        std=mean / 4,
        epsilon=0.01,
        distance_cost=0.3,
        maintain_cost=np.ones(3),
        add_cost=0.4,
        remove_cost=0.0,
        survive=np.ones(2, bool),
        response_size=np.ones(2),
        max_bandwidth=np.array([8.0, 40, 40]),
    )


if __name__ == "__main__":
    compile_all()
