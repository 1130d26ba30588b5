"""A YAML or JSON file as a pydantic model.

The model receives every scalar as text and converts it by the type of its field. So a field
must say what it is: `Any`, `str | float` and strict types would see only text.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any, Self, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from controller.errors import InputError
from controller.formats import yaml_tree
from controller.formats.text import MIB, read_text
from controller.formats.validation import ValidationIssue, explain, follow

MAX_BYTES = 16 * MIB
_PROBLEMS_SHOWN = 10
# 1,500 is left out: it could be one and a half or fifteen hundred.
_DECIMAL_COMMA = re.compile(r"(?![1-9]\d{0,2},\d{3}$)\d+,\d+")
_WHOLE_WITH_EXPONENT = re.compile(r"\d{1,9}(\.\d+)?[eE]\+?\d")

Model = TypeVar("Model", bound=BaseModel)


def load_model(path: str | Path, model: type[Model], *, max_bytes: int = MAX_BYTES) -> Model:
    """Unknown and repeated keys are refused, and each error names its file, line and key."""
    return Document.read(path, max_bytes=max_bytes).validate(model)


@dataclass(frozen=True)
class Document:
    """A parsed file. Use it in place of `load_model` to give checks of your own a line."""

    path: Path
    text: str
    data: Any

    @classmethod
    def read(cls, path: str | Path, *, max_bytes: int = MAX_BYTES) -> Self:
        # Text copied from a web page has no-break spaces, which YAML does not take for spaces.
        text = read_text(path, max_bytes=max_bytes).replace("\u00a0", " ")
        data = yaml_tree.parse(text, Path(path))
        if data is yaml_tree.EMPTY:
            raise InputError(f"{path}: the file is empty")
        return cls(Path(path), text, data)

    def validate(self, model: type[Model]) -> Model:
        while True:
            try:
                return model.model_validate(self.data, extra="forbid")
            except ValidationError as error:
                faults = error.errors(include_url=False)
            respelled = [fault for fault in faults if self._respell(fault)]
            if not respelled:
                raise self.error(explain(faults, self.data, model))

    def error(self, problems: Iterable[ValidationIssue]) -> InputError:
        return InputError("\n".join(self.describe(problems)))

    def refuse(self, problems: Iterable[ValidationIssue]) -> None:
        """Raise the error for `problems`, if there are any."""
        if described := self.describe(problems):
            raise InputError("\n".join(described))

    def describe(self, problems: Iterable[ValidationIssue]) -> list[str]:
        """`file:line: key: message` for each of the first few problems."""
        problems = iter(problems)
        first = list(islice(problems, _PROBLEMS_SHOWN))
        lines = yaml_tree.find_lines(self.text, [problem.key for problem in first]) if first else []
        described = [
            f"{self.path}:{line}: {problem}" if line else f"{self.path}: {problem}"
            for problem, line in sorted(zip(first, lines, strict=True), key=lambda p: p[1] or 0)
        ]
        if next(problems, None):
            described.append(f"{self.path}: there are more; these are the first {len(first)}")
        return described

    def _respell(self, fault: ErrorDetails) -> bool:
        """Rewrite a value whose meaning is plain now that the fault has shown its type."""
        value, kind = fault["input"], fault["type"]
        blank = value is None or value is yaml_tree.EMPTY
        meant: Any
        if blank and kind in ("model_type", "dict_type"):
            meant = {}
        elif blank and kind == "list_type":
            meant = []
        elif kind == "float_parsing" and _DECIMAL_COMMA.fullmatch(value):
            meant = value.replace(",", ".")
        elif kind == "int_parsing" and _WHOLE_WITH_EXPONENT.fullmatch(value):
            meant = str(float(value))
        else:
            return False
        key, parent = follow(self.data, fault["loc"])
        if not key or parent[key[-1]] is not value:
            return False
        parent[key[-1]] = meant
        return True
