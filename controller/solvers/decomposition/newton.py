"""One damped Newton step on prices that must stay between zero and a ceiling."""

import numpy as np

from controller.base.arrays import Floats
from controller.base.compiled import kernel

_LEAST_SCALE = 0.1
_RESOLVES = 4


@kernel
def newton_step(
    response: Floats, excess: Floats, price: Floats, ceiling: Floats, damping: float, move: Floats
) -> float:
    """Set `move` to the change of prices that would remove the `excess`. Returns excess · move.

    `response` [row, row] is positive semidefinite. Where it is zero, `damping` is the excess that
    would about double a price.
    """
    rows = price.size
    free, solved, factor = np.empty(rows, np.uint32), np.empty(rows), np.empty((rows, rows))
    count = 0
    for row in range(rows):
        move[row] = 0.0
        if price[row] < ceiling[row] if excess[row] > 0 else price[row] > 0:
            free[count] = row
            count += 1

    for _ in range(_RESOLVES):
        for a in range(count):
            move[free[a]] = 0.0
        # Cholesky's factor, with its diagonal inverted, and the forward substitution.
        for a in range(count):
            at = free[a]
            for b in range(a + 1):
                entry = response[at, free[b]]
                for k in range(b):
                    entry -= factor[a, k] * factor[b, k]
                if b < a:
                    factor[a, b] = entry * factor[b, b]
                else:
                    least = damping / (price[at] + _LEAST_SCALE) + 1e-13 * abs(response[at, at])
                    factor[a, a] = 1 / np.sqrt(max(entry, 0.0) + least)
            entry = excess[at]
            for row in range(rows):
                entry -= response[at, row] * move[row]
            for k in range(a):
                entry -= factor[a, k] * solved[k]
            solved[a] = entry * factor[a, a]
        for a in range(count - 1, -1, -1):
            solved[a] = entry = solved[a] * factor[a, a]
            for k in range(a):
                solved[k] -= factor[a, k] * entry

        # A price that would leave its range stops at the end, and the others are solved again.
        before, count = count, 0
        for a in range(before):
            at = free[a]
            move[at] = min(max(solved[a], -price[at]), ceiling[at] - price[at])
            if move[at] == solved[a]:
                free[count] = at
                count += 1
        if count == before:
            break

    promised = 0.0
    for row in range(rows):
        promised += excess[row] * move[row]
    if promised > 0:
        return promised
    promised = 0.0
    for row in range(rows):
        alone = excess[row] / (abs(response[row, row]) + damping / (price[row] + _LEAST_SCALE))
        move[row] = min(max(alone, -price[row]), ceiling[row] - price[row])
        promised += excess[row] * move[row]
    return promised
