"""The placement problem, (1) and (2), as a mixed-integer program."""

from collections.abc import Callable

import numpy as np

from controller.base.arrays import Bools, Floats
from controller.planning.adaptive.savings import Savings
from controller.planning.program import Program


def optimise(
    table: Savings,
    stored: Bools,
    free: Bools,
    seconds: float,
    gap: float,
    found: Callable[[Bools], None],
    proved: Callable[[float], None] = lambda _: None,
) -> None:
    """Decides the replicas that are `free`, starting from `stored`. The others stay as they are."""
    kept = stored & ~free
    title, copy = np.nonzero(free)
    reaped = np.array([table.reaped(k, held) for k, held in enumerate(kept)])
    saving = np.maximum(table.saving[title, copy] - reaped[title], 0)
    replica, kind = np.nonzero(saving)
    request = np.unique(title[replica] * saving.shape[1] + kind, return_inverse=True)[1]
    if not replica.size:
        proved(table.cost(kept))
        return

    program = Program(table.cost(stored) or table.base)
    held = program.add_variables(np.zeros(len(title)), integer=True)
    uses = program.add_variables(-saving[replica, kind])
    program.add_constant(table.cost(kept))
    program.add_rows(request.max() + 1, (request, uses, 1), upper=1)
    program.add_implications(uses, held[replica])
    room = np.where(table.storage > 0, table.storage, 1.0)
    size = table.size[title, copy] / room[table.node[copy]]
    program.add_rows(len(room), (table.node[copy], held, size), upper=table.spare(kept) / room)

    start = np.concatenate([stored[title, copy], np.zeros(len(uses))]).astype(float)
    order = np.lexsort((-saving[replica, kind] * start[replica], request))
    best = order[np.unique(request[order], return_index=True)[1]]
    start[uses[best]] = start[replica[best]]

    def on_solution(values: Floats) -> None:
        solution = kept.copy()
        solution[title, copy] = values[held] > 0.5
        found(solution)

    program.branch(seconds, gap, on_solution, proved, start)
