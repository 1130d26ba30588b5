"""A reader who searches for a class should find one."""

import ast
from collections import Counter
from pathlib import Path

import controller


def test_at_most_three_public_class_names_are_used_twice():
    names = Counter(
        node.name
        for path in Path(controller.__file__).parent.rglob("*.py")
        for node in ast.parse(path.read_text(encoding="utf-8")).body
        if isinstance(node, ast.ClassDef) and not node.name.startswith("_")
    )
    repeated = sorted(name for name, count in names.items() if count > 1)
    assert len(repeated) <= 3, repeated
