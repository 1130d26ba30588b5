"""Runs a method in a child process, so that the time limit holds whatever HiGHS does."""

import math
import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO, Any, Generic, Self

from controller.base.child import launch
from controller.errors import InputError, OperationError
from controller.planning.search import PROVEN, Outcome, Search, Solution, State

Progress = Callable[[float, float], None]
"""Called about once a second with the best cost so far and the lower bound."""

_FIRST_PLAN_GRACE = 30.0
"""A limit too short even to start Python is overrun by up to this much, to return some plan."""
_LEAST_SEARCH = 0.3
"""A method has this long after its first plan, since that plan is often very poor."""


@dataclass(frozen=True)
class SearchLimits:
    deadline: float
    """On the monotonic clock, which processes share."""
    gap: float

    @classmethod
    def from_now(cls, time_limit: float, gap: float) -> Self:
        if not time_limit > 0:
            raise InputError(f"the time limit must be above zero, not {time_limit}")
        if not 0 <= gap < 1:
            raise InputError(f"the gap must be a share from 0 to 1, not {gap}")
        return cls(time.monotonic() + time_limit, gap)

    def less(self, seconds: float) -> Self:
        return replace(self, deadline=self.deadline - seconds)


@dataclass(frozen=True)
class SearchResult(Generic[Solution]):
    solution: Solution
    cost: float
    bound: float
    outcome: Outcome

    @classmethod
    def of(cls, state: State[Solution], outcome: Outcome) -> Self:
        if state.best is None and outcome == "interrupted":
            raise OperationError("the planner's process ended unexpectedly; is memory short?")
        if state.best is None:
            raise OperationError("no plan was found in time; raise the time limit")
        if state.cost <= state.bound * (1 + 10 * PROVEN):
            outcome = "optimal"
        elif state.is_fallback:
            outcome = "fallback"
        return cls(state.best, state.cost, min(state.bound, state.cost), outcome)


def run(
    method: Callable[[Search[Solution]], None],
    limits: SearchLimits,
    progress: Progress | None,
) -> SearchResult[Solution]:
    """`method` must pickle."""
    messages: queue.SimpleQueue[Any] = queue.SimpleQueue()
    # The method stops a little early, so that its last findings arrive in time.
    margin = min(0.5, 0.02 * max(0.0, limits.deadline - time.monotonic()))
    deadline = limits.deadline - margin
    job = pickle.dumps((method, deadline - margin, limits.gap))
    with launch(__name__, stdout=subprocess.PIPE) as child:
        relay = threading.Thread(target=_relay, args=(child, job, messages))
        relay.start()
        try:
            state, outcome = _follow(messages, deadline, progress)
        finally:
            child.kill()
            relay.join()
    return SearchResult.of(state, outcome)


def _follow(
    messages: "queue.SimpleQueue[Any]", deadline: float, progress: Progress | None
) -> tuple[State[Any], Outcome]:
    state: State[Any] = State()
    next_report = time.monotonic() + 1
    while True:
        now = time.monotonic()
        wait = deadline - now + (_FIRST_PLAN_GRACE if state.best is None else 0)
        if wait <= 0:
            return state, "time_limit"
        if progress and now >= next_report:
            progress(state.cost, state.bound)
            next_report = now + 1
        try:
            message = messages.get(timeout=min(wait, 1.0))
        except queue.Empty:
            continue
        if isinstance(message, Exception):
            raise message
        if not isinstance(message, State):
            return state, message
        if state.best is None:
            deadline = max(deadline, time.monotonic() + _LEAST_SEARCH)
        state = replace(message, best=state.best) if message.best is None else message


def _relay(child: "subprocess.Popen[bytes]", job: bytes, out: "queue.SimpleQueue[Any]") -> None:
    assert child.stdin and child.stdout
    with suppress(EOFError, OSError, pickle.UnpicklingError):
        with open(child.stdin.fileno(), "wb", closefd=False) as pipe:
            pipe.write(job)
        with open(child.stdout.fileno(), "rb", closefd=False) as answers:
            while True:
                out.put(pickle.load(answers))
    out.put("interrupted")


def serve() -> None:
    """The child: sends each new state, and then an outcome or an error."""
    parent = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints must not reach the pipe.
    method, deadline, gap = pickle.load(sys.stdin.buffer)
    threading.Thread(target=_die_with_parent, daemon=True).start()
    sent_cost = math.inf

    def publish(state: State[Any]) -> None:
        nonlocal sent_cost
        if sent_cost == math.inf:
            search.deadline = max(search.deadline, time.monotonic() + _LEAST_SEARCH)
        _send(parent, replace(state, best=None) if state.cost == sent_cost else state)
        sent_cost = state.cost

    search: Search[Any] = Search(deadline, gap, publish)
    try:
        method(search)
    except (InputError, OperationError) as error:
        _send(parent, error)
    except MemoryError:
        _send(parent, "interrupted")
    else:
        _send(parent, "finished" if search.remaining else "time_limit")


def _send(pipe: IO[bytes], message: object) -> None:
    try:
        pickle.dump(message, pipe)
        pipe.flush()
    except BrokenPipeError:
        os._exit(1)


def _die_with_parent() -> None:
    """Nothing follows the job on stdin. It closes when the parent ends, by whatever means."""
    os.read(0, 1)
    os._exit(1)
