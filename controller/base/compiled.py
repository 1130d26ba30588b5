"""Kernels: plain loops over arrays, which Numba compiles once and keeps on disk.

A kernel releases the GIL, so threads can run kernels on every core. Compiling takes seconds, and a
caller with a deadline uses `without_compiling` or `promptly` so as not to wait for it.
"""

import atexit
import hashlib
import os
import shutil
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any, ParamSpec, TypeVar, cast

import numba
from numba.core import event
from numba.extending import is_jitted

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Sums may be reordered, which lets them use vector instructions. Infinities keep their meaning.
    "fastmath": {"reassoc", "nsz", "contract", "arcp"},
}
FEW = 5_000
"""Shares, or edges of a graph. With so few, plain Python answers sooner than Numba compiles."""
_interpreting = ContextVar("interpreting", default=True)


class NotCompiled(Exception):
    """A kernel was called that is neither in memory nor in the cache."""


def kernel(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    # Numba names a cache file after the function, and sees changes only in the function's own
    # file. This name also changes with the code that is compiled into it from other files.
    function.__qualname__ += "_" + _version(function.__module__)
    compiled = numba.njit(**_OPTIONS)(function)
    if is_jitted(compiled):
        with suppress(OSError, RuntimeError):  # Then each process compiles for itself.
            try:
                compiled.enable_caching()
            except RuntimeError:
                _cache_in_temporary_folder()
                compiled.enable_caching()
    return cast(Callable[Arguments, Result], compiled)


def cache_folder(function: Callable[..., object]) -> str | None:
    """Where a kernel is kept: under NUMBA_CACHE_DIR, beside its source, or in the user's cache."""
    folder: str | None = cast(Any, function).stats.cache_path if is_jitted(function) else None
    return folder


@contextmanager
def without_compiling() -> Iterator[None]:
    """In this block and thread, a kernel that would have to be compiled raises `NotCompiled`."""
    with event.install_listener("numba:compile", _Refusal()):
        yield


@contextmanager
def at_once() -> Iterator[None]:
    """In this block and thread, `promptly` compiles whatever the size."""
    token = _interpreting.set(False)
    try:
        yield
    finally:
        _interpreting.reset(token)


def promptly(function: Callable[Arguments, Result], size: int) -> Callable[Arguments, Result]:
    """The kernel. For an input of a small `size`, plain Python until some process compiles it."""
    if size > FEW or not is_jitted(function) or cast(Any, function).overloads:
        return function
    if not _interpreting.get():
        return function

    def call(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        with suppress(NotCompiled), without_compiling():
            return function(*arguments, **named)
        return interpreted(function)(*arguments, **named)

    return call


def interpreted(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The kernel, and every kernel that it calls, as plain Python."""
    if not is_jitted(function):
        return function
    plain = _interpreted_module(function.__module__)[function.__name__]
    return cast(Callable[Arguments, Result], plain)


@cache
def _cache_in_temporary_folder() -> None:
    """For when none of the usual places can be written. Child processes inherit it."""
    folder = tempfile.mkdtemp(prefix="cdn-controller-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    os.environ["NUMBA_CACHE_DIR"] = numba.config.CACHE_DIR = folder


@cache
def _interpreted_module(module: str) -> dict[str, Any]:
    scope = dict(vars(sys.modules[module]))
    for name, value in scope.items():
        if is_jitted(value) and value.__module__ == module:
            scope[name] = FunctionType(value.py_func.__code__, scope)
        elif is_jitted(value):
            scope[name] = interpreted(value)
    return scope


@cache
def _version(module: str) -> str:
    """A digest of what a module's kernels take from other modules: kernels, tuples and numbers."""
    digest = hashlib.sha256()
    for name, value in sorted(vars(sys.modules[module]).items()):
        if isinstance(value, int | float):
            digest.update(f"{name}={value}".encode())
        elif is_jitted(value) or (isinstance(value, type) and hasattr(value, "_fields")):
            source = sys.modules[value.__module__].__file__
            if source and value.__module__ != module:
                digest.update(Path(source).read_bytes() + _version(value.__module__).encode())
    return digest.hexdigest()[:8]


class _Refusal(event.Listener):  # type: ignore[misc]
    def __init__(self) -> None:
        self._thread = threading.get_ident()

    def on_start(self, _: object) -> None:
        if threading.get_ident() == self._thread:
            raise NotCompiled

    def on_end(self, _: object) -> None:
        pass
