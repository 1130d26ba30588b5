"""The workers that take a solve's subproblems: a pool of processes, or a Dask cluster."""

import logging
import multiprocessing
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

import numpy as np

from controller.control.placement.problem import Problem
from controller.solvers.decomposition.executor import SubproblemRunner
from controller.solvers.solve import Options

log = logging.getLogger(__name__)

_WORTH_A_POOL = 500
"""(node, site, content) in reach. With fewer, a subproblem takes less time than sending it."""
_CONNECT_SECONDS = 5.0
_CONNECT_SHARE = 0.25
"""Of a time limit: the longest that a solve waits for the cluster before it starts without."""


class Workers:
    """Kept from one solve to the next, and replaced when they have failed."""

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None
        self._pool_size = 0
        self._address: str | None = None
        self._client: Future[Any] | None = None

    def runner(self, problem: Problem, options: Options) -> SubproblemRunner:
        """Trouble with a cluster is logged, and this machine does the work."""
        cores = options.workers or _cores()
        if options.method not in ("default", "exact"):
            return SubproblemRunner()
        if options.scheduler:
            wait = min(_CONNECT_SHARE * (options.time_limit or np.inf), 2 * _CONNECT_SECONDS)
            try:
                return SubproblemRunner(*self._cluster(options.scheduler, wait), threads=cores)
            except Exception as error:
                reason = str(error) or "no answer yet"
                log.warning("solving here, not on Dask at %s: %s", options.scheduler, reason)
        contents = len(problem.names.contents)
        size = min(cores, contents)
        if size == 1 or np.isfinite(problem.distance).sum() * contents < _WORTH_A_POOL:
            return SubproblemRunner()
        return SubproblemRunner(self._processes(size), size, threads=cores)

    def _processes(self, size: int) -> Executor:
        if self._pool:
            with suppress(RuntimeError):
                if size == self._pool_size:
                    self._pool.submit(int)
                    return self._pool
            self._pool.shutdown(wait=False, cancel_futures=True)
        # Forked workers are ready at once. The first task forks them, before a solve has threads.
        self._pool = ProcessPoolExecutor(size, multiprocessing.get_context("fork"))
        self._pool_size = size
        self._pool.submit(int)
        return self._pool

    def _cluster(self, address: str, wait: float) -> tuple[Executor, int]:
        if self._client is None or address != self._address:
            # Connecting goes on in the background, so a short solve can leave it to the next.
            self._address, self._client = address, ThreadPoolExecutor(1).submit(_connect, address)
        connecting = self._client
        if error := connecting.exception(wait):
            self._client = None
            raise error
        client = connecting.result()
        if client.status != "running":
            self._client = None
            client.close(timeout=0.1)
            raise ConnectionError("the connection was lost")
        threads = sum(client.sync(client.scheduler.ncores, callback_timeout=wait).values())
        if not threads:
            raise ConnectionError("it has no workers")
        return client.get_executor(pure=False), threads


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise ConnectionError("Dask is not installed; install cdn-controller[dask]") from None
    return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)


def _cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
