"""The workers that take a solve's subproblems: this machine's threads, or a Dask cluster."""

import logging
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any

import numpy as np

from controller.base.cores import cores
from controller.solvers.decomposition.executor import SubproblemRunner
from controller.solvers.solve import Options

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 5.0
_CONNECT_SHARE = 0.25
"""Of a time limit: the longest that a solve waits for the cluster before it starts without."""


class Workers:
    """Kept from one solve to the next, and replaced when they have failed."""

    def __init__(self) -> None:
        self._address: str | None = None
        self._client: Future[Any] | None = None

    def runner(self, options: Options) -> SubproblemRunner:
        """Trouble with a cluster is logged, and this machine does the work."""
        threads = options.workers or cores()
        if options.method not in ("default", "exact"):
            return SubproblemRunner()
        if options.scheduler:
            wait = min(_CONNECT_SHARE * (options.time_limit or np.inf), 2 * _CONNECT_SECONDS)
            try:
                return SubproblemRunner(*self._cluster(options.scheduler, wait), threads)
            except Exception as error:
                reason = str(error) or "no answer yet"
                log.warning("solving here, not on Dask at %s: %s", options.scheduler, reason)
        return SubproblemRunner(threads=threads)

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
