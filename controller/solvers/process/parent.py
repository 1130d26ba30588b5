"""Solving in a child process, so that a deadline holds whatever the solver does."""

import logging
import os
import signal
import socket
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from multiprocessing.connection import Connection
from typing import Self

from controller.base.child import launch
from controller.control.placement.problem import Outcome, Problem
from controller.errors import OperationError
from controller.solvers.options import Options, Solution
from controller.solvers.process.messages import Failed, Finished, Found, Logged, SolveFunction

log = logging.getLogger(__name__)

_START_LIMIT = 60.0
_GRACE_SHARE = 0.06
_LEAST_GRACE = 0.25
_STOP_GRACE = 1.5
_CHILD = "controller.solvers.process.child"


class SolverFailed(OperationError):
    """No plan was found. `cause` is timeout, crash, error, unsound or closed."""

    def __init__(self, cause: str, detail: str) -> None:
        super().__init__(f"the solver failed: {detail}")
        self.cause = cause


class SolverProcess:
    """A long-lived child that keeps its warm state from one solve to the next.

    `function` stands in for the solver. The child imports it by name.
    """

    def __init__(self, function: SolveFunction | None = None) -> None:
        self._function = function
        self._child: _Child | None = None
        self._closed = False
        self._lifecycle = threading.Lock()
        self._solving = threading.Lock()

    def __enter__(self) -> Self:
        self._running_child()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def solve(self, problem: Problem, options: Options) -> Solution:
        """The best verified plan within the time limit. A wait for the child takes up to half."""
        with self._solving:
            child = self._running_child()
            best, ending = child.ask(problem, options)
            if isinstance(ending, Failed) and ending.cause in ("timeout", "crash"):
                self._discard_child()
        if self._closed:
            raise SolverFailed("closed", "it was shut down")
        outcome: Outcome = "overrun"
        if isinstance(ending, Finished):
            outcome = ending.outcome
        elif best is None:
            raise SolverFailed(ending.cause, ending.detail)
        else:
            outcome = "overrun" if ending.cause == "timeout" else "interrupted"
            log.warning("using the solver's last plan: %s", ending.detail)
        assert best is not None
        return Solution(best.plan, options.method, outcome)

    def stop_early(self) -> None:
        """From any thread: have the solve under way, if any, return its best plan now."""
        with self._lifecycle:
            if self._child:
                self._child.stop_early()

    def close(self) -> None:
        """End the child and its workers. A solve under way raises `SolverFailed`."""
        with self._lifecycle:
            self._closed = True
            if self._child:
                self._child.kill()
        with self._solving:
            self._discard_child()

    def _running_child(self) -> "_Child":
        if self._child and self._child.has_left():
            self._discard_child()
        with self._lifecycle:
            if self._closed:
                raise SolverFailed("closed", "it was shut down")
            try:
                self._child = self._child or _Child(self._function)
            except OSError as error:
                raise SolverFailed("crash", f"its process could not start: {error}") from error
            return self._child

    def _discard_child(self) -> None:
        with self._lifecycle:
            child, self._child = self._child, None
        if child:
            child.kill()
            child.release()


class _Child:
    def __init__(self, function: SolveFunction | None) -> None:
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._process = launch(_CHILD, theirs.fileno(), stdout=subprocess.DEVNULL)
            self._pipe = Connection(ours.detach())
        self._pipe.send(function)
        self._ready = False
        self._asked = 0
        self._deadline: _Deadline | None = None

    def has_left(self) -> bool:
        """Between solves the child is silent, so anything to read is the end of the stream."""
        return self._ready and self._pipe.poll()

    def ask(self, problem: Problem, options: Options) -> tuple[Found | None, Finished | Failed]:
        best: Found | None = None
        ending: Finished | Failed = Failed("crash", "its process ended unexpectedly")
        # Killing the child wakes this thread wherever it waits, even halfway through a message.
        with _Deadline(self.kill) as alarm, suppress(EOFError, OSError):
            if not self._ready:
                began = time.monotonic()
                with _Deadline(alarm.ring) as starting:
                    starting.set(_START_LIMIT)
                    self._ready = bool(self._pipe.recv())
                if limit := options.time_limit:
                    left = limit - (time.monotonic() - began)
                    options = replace(options, time_limit=max(left, limit / 2))
            self._asked, self._deadline = self._asked + 1, alarm
            if limit := options.time_limit:
                alarm.set(limit + max(_GRACE_SHARE * limit, _LEAST_GRACE))
            self._pipe.send((self._asked, problem, options))
            while isinstance(message := self._pipe.recv(), Found | Logged):
                if isinstance(message, Found):
                    best = message
                else:
                    log.log(message.level, "%s", message.text)
            ending = message
        if alarm.rang:
            ending = Failed("timeout", "it ran past its time limit and was stopped")
        return best, ending

    def stop_early(self) -> None:
        if self._deadline and self._deadline.set(_STOP_GRACE) and self._process.stdin:
            with suppress(OSError):
                self._process.stdin.write(self._asked.to_bytes(8))

    def kill(self) -> None:
        # The child is reaped only in `release`, so its id cannot have passed to another process.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(self._process.pid, signal.SIGKILL)

    def release(self) -> None:
        self._pipe.close()
        self._process.communicate()


class _Deadline:
    """Rings at the earliest of the times that it is set for, but not once its block has ended."""

    def __init__(self, action: Callable[[], None]) -> None:
        self._action = action
        self._lock = threading.Lock()
        self._timers: list[threading.Timer] = []
        self._armed = True
        self.rang = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._armed = False
            for timer in self._timers:
                timer.cancel()

    def set(self, seconds: float) -> bool:
        """False if it is too late."""
        with self._lock:
            if self._armed:
                timer = threading.Timer(min(seconds, threading.TIMEOUT_MAX), self.ring)
                timer.daemon = True
                timer.start()
                self._timers.append(timer)
            return self._armed

    def ring(self) -> None:
        with self._lock:
            if self._armed:
                self.rang = True
                self._action()
