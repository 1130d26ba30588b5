"""Runs one subproblem for each content: here, or on whatever executor is lent to it."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, replace

from controller.solvers.budget import Budget
from controller.solvers.decomposition.subproblem import SubproblemResult, Task

log = logging.getLogger(__name__)

Job = Callable[[Task], SubproblemResult]

_PATIENCE = 0.02
"""Seconds between looks at the budget while waiting for a worker."""


@dataclass
class SubproblemRunner:
    executor: Executor | None = None
    workers: int = 1
    """Tasks that the executor can run at once."""
    threads: int = 1
    """Cores here, for the work that is not split into tasks."""

    def run(self, job: Job, tasks: Sequence[Task], budget: Budget) -> list[SubproblemResult | None]:
        """Results in the order of the tasks, with None where time ran out.

        Each task is given its share of the time left when it is sent, as seconds and not as a
        deadline, because the workers' clocks may differ from ours.
        """
        results: list[SubproblemResult | None] = [None] * len(tasks)
        waiting = list(reversed(range(len(tasks))))
        if self.executor and len(tasks) > 1:
            self._farm_out(self.executor, job, tasks, waiting, results, budget)
        while waiting and budget.seconds:
            seconds = budget.seconds / len(waiting)
            index = waiting.pop()
            results[index] = job(replace(tasks[index], seconds=seconds))
        return results

    def _farm_out(
        self,
        executor: Executor,
        job: Job,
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
                    turns = max((len(waiting) + len(running)) / self.workers, 1.0)
                    task = replace(tasks[waiting[-1]], seconds=0.9 * budget.seconds / turns)
                    future = executor.submit(job, task)
                    running[future] = waiting.pop()
                for future in wait(running, _PATIENCE, FIRST_COMPLETED).done:
                    results[running[future]] = future.result()
                    del running[future]
        except Exception as error:
            log.warning("the workers failed (%r); solving in one process", error)
            self.executor = None
            waiting.extend(running.values())
        for future in running:
            future.cancel()
