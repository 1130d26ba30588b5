"""Gets kernels compiled, now or in a process of its own, so that no deadline waits for it."""

import fcntl
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress

from controller.base.compiled import NotCompiled, cache_folder, without_compiling

_NICENESS = 5


class Compiler:
    """Compiles in a process that outlives this one, so even a one-second run fills the cache."""

    def __init__(self, use_all: Callable[[], None], kernel: Callable[..., object]) -> None:
        """`use_all` is a module's function that calls each kernel once. `kernel` is one of them."""
        self._use_all, self._folder = use_all, cache_folder(kernel)
        self._done = False
        self._helper: subprocess.Popen[bytes] | None = None

    def ready(self) -> bool:
        """Whether the kernels run without compiling. If not, sees to it that they soon will."""
        if self._done or self._folder is None:
            return self._done or self._compile_here()
        lock = os.open(self._folder, os.O_RDONLY)
        try:
            # Processes share the lock while they load. A helper has it to itself.
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
            with suppress(NotCompiled), without_compiling():
                return self._compile_here()
            if self._helper:  # It failed, perhaps for want of disk space.
                return self._compile_here()
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._helper = _start_helper(self._use_all, lock)
        except BlockingIOError:
            pass
        finally:
            os.close(lock)
        return False

    def _compile_here(self) -> bool:
        self._use_all()
        self._done = True
        if self._helper:
            self._helper.poll()
        return True


def _start_helper(job: Callable[[], None], lock: int) -> "subprocess.Popen[bytes]":
    """It holds the `lock` until it ends."""
    boot = f"import os, sys; os.nice({_NICENESS}); sys.path[:] = sys.argv[1:]"
    call = f"import {job.__module__} as m; m.{job.__name__}()"
    return subprocess.Popen(
        [sys.executable, "-c", f"{boot}; {call}", *sys.path],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
        pass_fds=[lock],
        start_new_session=True,
    )
