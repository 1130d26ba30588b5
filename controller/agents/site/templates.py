"""`{name}` placeholders, in a syntax that leaves the braces of nginx and Go templates alone."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from controller.errors import InputError, OperationError, did_you_mean
from controller.formats.text import MIB, read_text

_PLACEHOLDER = re.compile(r"(?<![${%])\{([a-z][a-z0-9_]*)\}")


def placeholders(text: str) -> set[str]:
    return set(_PLACEHOLDER.findall(text))


def unknown_placeholder(text: str, known: set[str]) -> str | None:
    """A complaint about the first placeholder in `text` that would have no value."""
    for name in sorted(placeholders(text) - known):
        return f"{{{name}}} has no value; set it in vars{did_you_mean(name, known)}"
    return None


def fill(text: str, values: Mapping[str, str]) -> str:
    """In one pass, so that braces in a value stay text."""
    return _PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), text)


def fill_all(words: Iterable[str], values: Mapping[str, str]) -> list[str]:
    return [fill(word, values) for word in words]


class Templates:
    """Files that are read and checked once, and written out for each use."""

    def __init__(self, paths: Mapping[str, Path], known: set[str]) -> None:
        self._texts = {name: read_text(path, max_bytes=MIB) for name, path in paths.items()}
        for name, text in self._texts.items():
            if problem := unknown_placeholder(text, known):
                raise InputError(f"{paths[name]}: {problem}")

    def write(self, values: Mapping[str, str]) -> None:
        folder = Path(values["dir"])
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name, text in self._texts.items():
                (folder / name).write_text(fill(text, values), encoding="utf-8")
        except OSError as error:
            raise OperationError(f"cannot write to {folder}: {error.strerror}") from None
