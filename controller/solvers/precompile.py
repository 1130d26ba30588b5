"""Gets the kernels compiled, now or in a process of its own, so that no deadline waits for it."""

import fcntl
import os
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import numpy as np

from controller.base.compiled import NotCompiled, cache_folder, without_compiling
from controller.base.names import Names
from controller.control.placement import flow
from controller.control.placement.problem import Problem
from controller.solvers.solve import Options, solve

_NICENESS = 5


def compile_all() -> None:
    """Compile each kernel of placement, or load it from the cache, by using it once."""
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


class Compiler:
    """Compiles in a process that outlives this one, so even a one-second run fills the cache."""

    def __init__(self) -> None:
        self._done = False
        self._helper: subprocess.Popen[bytes] | None = None

    def ready(self) -> bool:
        """Whether a solve can start without compiling. If not, sees to it that one soon can."""
        folder = cache_folder(flow.route)
        if self._done or folder is None:
            return self._done or self._compile_here()
        lock = os.open(folder, os.O_RDONLY)
        try:
            # Solvers share the lock while they load. A helper has it to itself.
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            with suppress(NotCompiled), without_compiling():
                return self._compile_here()
            if self._helper:  # It failed, perhaps for want of disk space.
                return self._compile_here()
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._helper = _start_helper(lock)
        except BlockingIOError:
            pass
        finally:
            os.close(lock)
        return False

    def _compile_here(self) -> bool:
        compile_all()
        self._done = True
        if self._helper:
            self._helper.poll()
        return True


def _start_helper(lock: int) -> "subprocess.Popen[bytes]":
    """It holds the `lock` until it ends."""
    boot = f"import os, sys; os.nice({_NICENESS}); sys.path[:] = sys.argv[1:]"
    return subprocess.Popen(
        [sys.executable, "-c", f"{boot}; import {__name__} as m; m.compile_all()", *sys.path],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[lock],
        start_new_session=True,
    )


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
