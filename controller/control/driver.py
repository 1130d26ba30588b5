"""The one way to move the loop. The daemon, the simulator and the tests all come through here."""

from collections.abc import Callable
from typing import NamedTuple

from controller.control.loop import Loop, Round, Verdict
from controller.control.placement.problem import Plan
from controller.control.rollout import Commands, Observed

_MOST_STEPS = 100
"""At one instant. A rollout takes only a few, even if each is confirmed at once."""


class Answer(NamedTuple):
    round: Round
    plan: Plan | None
    """None if the solver failed."""


def drive(
    loop: Loop,
    observed: Observed,
    now: float,
    *,
    publish: Callable[[Commands], object],
    solve: Callable[[Round], Answer | None] | None,
    answer: Answer | None = None,
) -> Verdict | None:
    """Do all that is due at `now`. Call it after each sample, status and finished solve.

    `solve` is None while the solver is busy. It may answer at once, or return None and have the
    `answer` handed to a later call. `publish` may update `observed`, as a simulated fleet does.
    Returns the verdict on the last plan that came in.
    """
    loop.observe(observed, now)
    verdict = loop.accept(*answer, now) if answer else None
    if solve and (round := loop.due(observed)) and (answer := solve(round)):
        verdict = loop.accept(*answer, now)
    for _ in range(_MOST_STEPS):
        if not (commands := loop.step(observed, now)):
            return verdict
        publish(commands)
        loop.observe(observed, now)
    # Stopping leaves the fleet with its last commands, and lets a standby take over.
    raise RuntimeError(f"the commands have not settled after {_MOST_STEPS} steps")
