"""The failures that a command reports in words, without a traceback."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A file, flag or setting is wrong. The message says where and why. Exit status 2."""


class OperationError(RuntimeError):
    """The input is sound but the job cannot be done, as with a port in use. Exit status 1."""


def did_you_mean(word: str, choices: Iterable[str]) -> str:
    """A suffix for an error message, empty when nothing is close."""
    close = get_close_matches(word, list(choices), n=1)
    return f"; did you mean {close[0]!r}?" if close else ""
