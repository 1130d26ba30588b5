"""Runs one subproblem for each content: on this machine's threads, or on a cluster."""

import logging
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, replace

from controller.solvers.budget import Budget
from controller.solvers.decomposition.relaxation import Map
from controller.solvers.decomposition.subproblem import SubproblemResult, Task, improve

log = logging.getLogger(__name__)

_PATIENCE = 0.02
"""Seconds between looks at the budget while waiting for a worker."""


@dataclass
class SubproblemRunner:
    executor: Executor | None = None
    """A cluster's."""
    workers: int = 1
    """Tasks that the executor can run at once."""
    threads: int = 1
    """Cores here."""

    def run(
        self, tasks: Sequence[Task], budget: Budget, spread: Map, *, urgent: bool
    ) -> list[SubproblemResult | None]:
        """Results in the order of the tasks, with None where time ran out.

        `spread` maps over this machine's threads, and `urgent` tasks stay here. A task is given the
        time left as seconds and not as a deadline, because a worker's clock may differ from ours.
        """
        results: list[SubproblemResult | None] = [None] * len(tasks)
        waiting = list(reversed(range(len(tasks))))
        if self.executor and len(tasks) > 1 and not urgent:
            self._farm_out(self.executor, tasks, waiting, results, budget)

        def run_here(index: int) -> None:
            if seconds := budget.seconds:
                results[index] = improve(replace(tasks[index], seconds=seconds))

        list(spread(run_here, reversed(waiting)))
        return results

    def _farm_out(
        self,
        executor: Executor,
        tasks: Sequence[Task],
        waiting: list[int],
        results: list[SubproblemResult | None],
        budget: Budget,
    ) -> None:
        """If the executor fails, its tasks go back to `waiting`."""
        running: dict[Future[SubproblemResult], int] = {}
        try:
            while (waiting or running) and budget.seconds:
                while waiting and len(running) <= self.workers:
                    task = replace(tasks[waiting[-1]], seconds=0.9 * budget.seconds)
                    future = executor.submit(improve, task)
                    running[future] = waiting.pop()
                for future in wait(running, _PATIENCE, FIRST_COMPLETED).done:
                    results[running[future]] = future.result()
                    del running[future]
        except Exception as error:
            log.warning("the workers failed (%r); solving on this machine", error)
            self.executor = None
            waiting.extend(running.values())
        for future in running:
            future.cancel()
