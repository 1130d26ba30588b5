"""YAML and JSON as a tree of dicts, lists and text.

Scalars stay text, because only the model that receives them knows whether `010` is ten or the
name of a site, and whether `no` is false or Norway. The tree is built from the parser's events,
so that depth and alias expansion are refused before they cost anything.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml

from controller.errors import InputError

MAX_DEPTH = 32
MAX_ALIASED_VALUES = 1_000_000

EMPTY = object()
"""What follows a key that has nothing after its colon. It is not `null`: `tls:` asks for TLS."""

Key = tuple[str | int, ...]
"""The way from the top of a tree to one value."""

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_UNQUOTED = {"": EMPTY, "~": None, "null": None, "Null": None, "NULL": None}
_STANDARD_TAG = "tag:yaml.org,2002:"
_PLAIN_TAGS = {None, "!"} | {
    _STANDARD_TAG + name for name in ("str", "int", "float", "bool", "null", "map", "seq")
}
_MERGE = "<<"


def parse(text: str, path: Path) -> Any:
    if text.lstrip().startswith(("{", "[", "//", "/*")):
        try:
            return _parse_json(text)
        except json.JSONDecodeError as error:
            if ".json" in path.suffixes:
                raise InputError(
                    f"{path}:{error.lineno}: not valid JSON at column {error.colno}: {error.msg}"
                ) from None
        except (_NeedsLines, RecursionError):
            pass
    try:
        return _Builder(path).build(_events(text))
    except yaml.YAMLError as error:
        raise InputError(_syntax_message(error, text, path)) from None


def find_lines(text: str, keys: Sequence[Key]) -> list[int | None]:
    """The line of each key, or of the nearest key above it that is written out.

    This reads the text again, so that a sound file never pays for line numbers.
    """
    wanted = {key[:end] for key in keys for end in range(1, len(key) + 1)}
    lines: dict[Key, int] = {}
    try:
        for key, line in _walk(_events(text)):
            if key in wanted:
                lines.setdefault(key, line)
    except yaml.YAMLError:
        pass  # A few JSON texts are not YAML. Their messages go without a line.
    return [
        next((lines[key[:end]] for end in range(len(key), 0, -1) if key[:end] in lines), None)
        for key in keys
    ]


def _events(text: str) -> Iterator[Any]:
    return iter(_LOADER(text).get_event, None)


def _walk(events: Iterator[Any]) -> Iterator[tuple[Key, int]]:
    # One step for each open collection: a list's index, a mapping's key, or None between keys.
    steps: list[Any] = []
    for event in events:
        if isinstance(event, yaml.NodeEvent) and steps:
            if steps[-1] is None:
                steps[-1] = getattr(event, "value", "")
                yield tuple(steps), _line(event)
                continue
            if isinstance(steps[-1], int):
                steps[-1] += 1
                yield tuple(steps), _line(event)
        if isinstance(event, yaml.CollectionStartEvent):
            steps.append(-1 if isinstance(event, yaml.SequenceStartEvent) else None)
            continue
        if isinstance(event, yaml.CollectionEndEvent):
            steps.pop()
        if steps and isinstance(steps[-1], str):
            steps[-1] = None


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


class _NeedsLines(Exception):
    """The JSON is at fault in a way that the YAML reader can point to."""


def _parse_json(text: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        mapping = dict(pairs)
        if len(mapping) < len(pairs):
            raise _NeedsLines
        return mapping

    def spell_booleans(value: Any, depth: int) -> None:
        if depth > MAX_DEPTH:
            raise _NeedsLines
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(item, str):
                continue
            if isinstance(item, bool):
                value[key] = str(item).lower()
            elif item is not None:
                spell_booleans(item, depth + 1)

    tree = json.loads(
        text, object_pairs_hook=unique, parse_int=str, parse_float=str, parse_constant=str
    )
    spell_booleans(tree, 1)
    return tree


@dataclass(slots=True)
class _Open:
    """A mapping or list whose end has not been read yet."""

    value: Any
    anchor: str | None = None
    values_before: int = 0
    key: str | None = None
    key_events: dict[str, Any] = field(default_factory=dict)


class _Builder:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._documents: list[Any] = []
        self._open = [_Open(self._documents)]
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0
        self._aliased_values = 0

    def build(self, events: Iterator[Any]) -> Any:
        for event in events:
            if isinstance(event, yaml.ScalarEvent):
                self._scalar(event)
            elif isinstance(event, yaml.CollectionStartEvent):
                self._start(event)
            elif isinstance(event, yaml.CollectionEndEvent):
                self._end(event)
            elif isinstance(event, yaml.AliasEvent):
                self._alias(event)
        return self._documents[0] if self._documents else EMPTY

    def _scalar(self, event: Any) -> None:
        self._check_tag(event)
        self._values += 1
        value = event.value
        if event.anchor:
            self._anchors[event.anchor] = value, 1
        if value in _UNQUOTED and event.implicit[0] and not self._expects_key():
            value = _UNQUOTED[value]
        self._add(value, event)

    def _start(self, event: Any) -> None:
        self._check_tag(event)
        if len(self._open) > MAX_DEPTH:
            raise self._error(event, f"nested deeper than the limit of {MAX_DEPTH} levels")
        if len(self._open) == 1 and self._documents:
            raise self._error(event, "a second document starts here; keep one in a file")
        value: Any = {} if isinstance(event, yaml.MappingStartEvent) else []
        self._open.append(_Open(value, event.anchor, self._values))
        self._values += 1

    def _end(self, event: Any) -> None:
        done = self._open.pop()
        if _MERGE in done.key_events:
            done.value = self._merged(done.value, done.key_events[_MERGE])
        if done.anchor:
            self._anchors[done.anchor] = done.value, self._values - done.values_before
        self._add(done.value, event)

    def _alias(self, event: Any) -> None:
        if event.anchor not in self._anchors:
            raise self._error(event, "this alias (*) has no complete anchor (&) before it")
        value, size = self._anchors[event.anchor]
        self._values += size
        self._aliased_values += size
        if self._aliased_values > MAX_ALIASED_VALUES:
            raise self._error(
                event, f"aliases expand to more than the limit of {MAX_ALIASED_VALUES:,} values"
            )
        self._add(value, event)

    def _merged(self, mapping: dict[str, Any], event: Any) -> dict[str, Any]:
        sources = mapping.pop(_MERGE)
        merged: dict[str, Any] = {}
        for source in reversed(sources) if isinstance(sources, list) else [sources]:
            if not isinstance(source, dict):
                raise self._error(event, f"{_MERGE} takes a mapping, or a list of mappings")
            merged |= source
        return merged | mapping

    def _expects_key(self) -> bool:
        parent = self._open[-1]
        return parent.key is None and isinstance(parent.value, dict)

    def _add(self, value: Any, event: Any) -> None:
        parent = self._open[-1]
        if parent.key is not None:
            parent.value[parent.key] = value
            parent.key = None
        elif isinstance(parent.value, list):
            parent.value.append(value)
        elif not isinstance(value, str):
            raise self._error(event, "a key must be text, not a list or a mapping")
        elif value in parent.key_events:
            first = _line(parent.key_events[value])
            raise self._error(event, f"the key {value!r} is repeated; it is first on line {first}")
        else:
            parent.key = value
            parent.key_events[value] = event

    def _check_tag(self, event: Any) -> None:
        if event.tag not in _PLAIN_TAGS:
            raise self._error(event, "tags (!) are not read; quote text that starts with one")

    def _error(self, event: Any, message: str) -> InputError:
        return InputError(f"{self._path}:{_line(event)}: {message}")


def _syntax_message(error: yaml.YAMLError, text: str, path: Path) -> str:
    """The parser's complaint without its quotation of the line, which could hold a secret."""
    if isinstance(error, yaml.reader.ReaderError):
        line = text.count("\n", 0, text.find(chr(error.character))) + 1
        return f"{path}:{line}: the control character U+{error.character:04X} is not allowed"
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f"{path}: not valid YAML"
    mark, opening = error.problem_mark, error.context_mark
    message = f"{path}:{mark.line + 1}: not valid YAML at column {mark.column + 1}: {error.problem}"
    if text[mark.index : mark.index + 1] == "\t":
        return f"{message}; indent with spaces, not tabs"
    if text.startswith("```", mark.index):
        return f"{message}; remove the ``` around the text"
    if opening and opening.line != mark.line:
        return f"{message} ({error.context} that starts on line {opening.line + 1})"
    return message
