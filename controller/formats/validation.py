"""Pydantic's validation errors, in the words of someone who edits the file."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import takewhile
from typing import Any, NamedTuple
from unicodedata import normalize

from pydantic import BaseModel
from pydantic_core import ErrorDetails

from controller.errors import did_you_mean
from controller.formats.yaml_tree import EMPTY, Key

_SECRET = re.compile(r"pass(word|wd)?|pwd|secret|token", re.IGNORECASE)
_SECRET_VALUE = re.compile(
    r"(?<=://)\S*(?=@)|(?:(?<=password)|(?<=passwd)|(?<=secret)|(?<=token))[\s:=].*",
    re.IGNORECASE | re.DOTALL,
)
_SPLIT_NUMBER = "inside { }, write numbers with a decimal point and no thousands separator"
_EXPECTED = {
    "model_type": "keys with values",
    "dict_type": "keys with values",
    "list_type": "a list",
    "tuple_type": "a list",
    "string_type": "text",
    "path_type": "a path",
    "bool_type": "true or false",
    "bool_parsing": "true or false",
    "int_type": "a whole number",
    "int_parsing": "a whole number",
    "int_parsing_size": "a smaller number",
    "float_type": "a number",
    "float_parsing": "a number",
    "finite_number": "a finite number",
    "greater_than": "more than {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than": "less than {lt}",
    "less_than_equal": "at most {le}",
    "literal_error": "{expected}",
    "enum": "{expected}",
    "string_pattern_mismatch": "text that matches {pattern}",
}


class ValidationIssue(NamedTuple):
    key: Key
    message: str

    def __str__(self) -> str:
        return f"{dotted(self.key)}: {self.message}" if self.key else self.message


class SettingError(ValueError):
    """For a validator of a whole model to raise, so that the message points at one of its keys."""

    def __init__(self, key: str, message: str) -> None:
        super().__init__(message)
        self.key = key


def dotted(key: Key) -> str:
    """As in `events[0].start`."""
    steps = (f"[{step}]" if isinstance(step, int) else f".{_printable(step)}" for step in key)
    return "".join(steps).removeprefix(".")


def unknown(kind: str, name: str, choices: Iterable[str], *, hint: str = "") -> str:
    """The message for a name that is not among `choices`."""
    choices = list(choices)
    hint = hint or did_you_mean(name, choices)
    hint = hint or did_you_mean(normalize("NFKC", name).lower(), choices)
    return f"unknown {kind} {shown(name)}{hint} (allowed: {listed(choices, 30)})"


def listed(names: Iterable[str], most: int = 5) -> str:
    names = list(names)
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if names[most:] else "")


def shown(value: Any) -> str:
    """A value as a message quotes it: short, with no control characters and no password."""
    if isinstance(value, dict | list):
        return "a list" if isinstance(value, list) else "keys with values"
    if value is None:
        return "null"
    text = _SECRET_VALUE.sub("…", str(value)[:1000])
    return repr(text if len(text) <= 60 else text[:60] + "…")


def follow(data: Any, location: Sequence[str | int]) -> tuple[Key, Any]:
    """The part of pydantic's location that is in the file, and the holder of its last step.

    A location also names the members of unions, which no file does.
    """
    key: list[str | int] = []
    parent = None
    for step in location:
        in_list = isinstance(data, list) and isinstance(step, int) and step < len(data)
        if in_list or (isinstance(data, dict) and step in data):
            key.append(step)
            parent, data = data, data[step]
    return tuple(key), parent


def explain(
    faults: list[ErrorDetails], data: Any, model: type[BaseModel]
) -> Iterator[ValidationIssue]:
    schema = model.model_json_schema()
    for fault in faults:
        key, holder = follow(data, fault["loc"])
        extra = fault["type"] == "extra_forbidden"
        valueless = fault["input"] is EMPTY and isinstance(holder, dict)
        if valueless and extra and _follows_secret(holder, key[-1]):
            yield ValidationIssue(key[:-1], "a comma splits a value; put the value in quotes")
        elif valueless and str(key[-1]).isdigit():
            yield ValidationIssue(key, f"has no value; {_SPLIT_NUMBER}")
        elif extra:
            yield _unknown_key(key, fault["input"], schema)
        elif isinstance(cause := fault.get("ctx", {}).get("error"), SettingError):
            yield ValidationIssue((*key, cause.key), str(cause))
        elif not _is_misspelt(fault, key, schema):
            yield ValidationIssue(key, _message(fault))


def _is_misspelt(fault: ErrorDetails, key: Key, schema: dict[str, Any]) -> bool:
    """A misspelt key is also a missing one, but its own message says more."""
    if fault["type"] != "missing" or not isinstance(fault["input"], dict):
        return False
    allowed = _allowed_keys(schema, key)
    extras = [name for name in fault["input"] if name not in allowed]
    return bool(allowed and did_you_mean(str(fault["loc"][-1]), extras))


def _follows_secret(mapping: dict[str, Any], name: str | int) -> bool:
    """In `{password: ab,cd}`, the key `cd` is half of the password."""
    return any(map(_SECRET.fullmatch, takewhile(lambda other: other != name, mapping)))


def _message(fault: ErrorDetails) -> str:
    kind, value, context = fault["type"], fault["input"], fault.get("ctx", {})
    if kind == "missing":
        step = fault["loc"][-1]
        return f"item {step + 1} is missing" if isinstance(step, int) else f"{step} is required"
    if value is EMPTY:
        return "has no value; give one, or remove the key"
    if kind in ("too_short", "string_too_short") and not value:
        return "must not be empty"
    if kind not in _EXPECTED:
        message = fault["msg"].removeprefix("Value error, ")
        return message if kind == "value_error" else message[:1].lower() + message[1:]
    bounds = {name: f"{v:.12g}" if isinstance(v, float) else v for name, v in context.items()}
    message = f"expected {_EXPECTED[kind].format(**bounds)}, not {shown(value)}"
    if kind in ("literal_error", "enum") and isinstance(value, str):
        return message + did_you_mean(value.lower(), re.findall("'(.*?)'", context["expected"]))
    if kind in ("float_parsing", "int_parsing") and "," in value:
        return message + "; write it with a decimal point and no thousands separator"
    return message


def _unknown_key(key: Key, value: Any, schema: dict[str, Any]) -> ValidationIssue:
    name = str(key[-1])
    allowed = _allowed_keys(schema, key[:-1])
    if value is EMPTY and ":" in name:
        # The value is part of this key, and might be a secret.
        return ValidationIssue(
            key[:-1], f"put a space after the colon of {shown(name.split(':')[0])}"
        )
    if _SECRET.fullmatch(name) and "password_file" in allowed:
        return ValidationIssue(key, "keep the password out of this file: set password_file instead")
    # A known key in the wrong place is usually a slip of indentation.
    places = [(*key[:-1], section) for section in allowed]
    places += [key[:end] for end in reversed(range(len(key) - 1))]
    for place in places:
        if name in _allowed_keys(schema, place):
            where = f"under {dotted(place)}" if place else "at the top level"
            return ValidationIssue(
                key, unknown("key", name, allowed, hint=f"; does it belong {where}?")
            )
    return ValidationIssue(key, unknown("key", name, allowed))


def _allowed_keys(schema: dict[str, Any], key: Key) -> list[str]:
    def forms(node: Any) -> Iterator[dict[str, Any]]:
        if not isinstance(node, dict):
            return
        if "$ref" in node:
            node = schema["$defs"][node["$ref"].rpartition("/")[2]]
        yield node
        for member in (*node.get("anyOf", ()), *node.get("oneOf", ())):
            yield from forms(member)

    def children(node: dict[str, Any], step: str | int) -> list[Any]:
        if isinstance(step, int):
            return [node.get("items"), *node.get("prefixItems", [])[step : step + 1]]
        named = node.get("properties", {}).get(step, node.get("additionalProperties"))
        return [named, *node.get("patternProperties", {}).values()]

    nodes = list(forms(schema))
    for step in key:
        nodes = [form for node in nodes for child in children(node, step) for form in forms(child)]
    return list(dict.fromkeys(name for node in nodes for name in node.get("properties", ())))


def _printable(step: str) -> str:
    plain = step.isprintable() and 0 < len(step) <= 128 and not _SECRET_VALUE.search(step)
    return step if plain else shown(step)
