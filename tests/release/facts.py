"""The public surface as facts, one a line: `ITEM`, or `ITEM: something about it`.

`surface/NAME.txt` holds the facts of the release. Each must stay true, and more may become true.
`ITEM: required` works the other way round: it may go, but must not appear on what users have.

`PIN_SURFACE=1 pytest tests/release` adds the present facts to the files. It never removes one.
"""

import json
import os
import re
from pathlib import Path

HERE = Path(__file__).parent
INPUTS = HERE / "inputs"
NAMES = {"video", "ams", "fra", "paris", "warsaw"}
"""Those of the test network. As keys they are written `*`."""

_REQUIRED = ": required"
_KINDS = {bool: "boolean", int: "number", float: "number", str: "string", list: "array"}


def broken(released, present):
    lost = {fact for fact in released - present if not fact.endswith(_REQUIRED)}
    demanded = {
        fact
        for fact in present - released
        if fact.endswith(_REQUIRED) and _parent(fact.removesuffix(_REQUIRED)) in released
    }
    return [f"lost: {fact}" for fact in sorted(lost)] + [f"new: {f}" for f in sorted(demanded)]


def _parent(item):
    return re.sub(r"[ .][^ .]+$", "", item)


def assert_kept(name, facts):
    path, present = HERE / "surface" / f"{name}.txt", set(facts)
    if os.environ.get("PIN_SURFACE"):
        before = path.read_text(encoding="utf-8").splitlines() if path.exists() else []
        path.write_text("\n".join(sorted({*before, *present})) + "\n", encoding="utf-8")
    released = set(path.read_text(encoding="utf-8").splitlines())
    assert released, f"{path.name} is empty"
    faults = broken(released, present)
    assert not faults, "\n".join([f"against {path.name}:", *faults])


def shape(item, value, is_name=lambda item, key: key in NAMES):
    """The keys of a JSON value, and the kind of each value that is not null."""
    yield item
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from shape(f"{item}.{'*' if is_name(item, key) else key}", inner, is_name)
    elif value is not None:
        yield f"{item}: {_KINDS[type(value)]}"
        for inner in value if isinstance(value, list) else ():
            yield from shape(f"{item}[]", inner, is_name)


def leaves(item, value, verb):
    if isinstance(value, dict):
        yield item
        for key, inner in value.items():
            yield from leaves(f"{item}.{key}", inner, verb)
    else:
        yield f"{item}: {verb} {json.dumps(value)}"


def model_keys(item, model):
    """The keys that a model accepts, with their kinds, choices and defaults."""
    schema = model.model_json_schema()

    def walk(item, node):
        yield item
        if "$ref" in node:
            yield from walk(item, schema["$defs"][node["$ref"].rpartition("/")[2]])
        if "default" in node:
            yield from leaves(item, node["default"], "default")
        if isinstance(node.get("type"), str):
            yield f"{item}: takes {node['type']}"
        for choice in node.get("enum", [node["const"]] if "const" in node else []):
            yield f"{item}: choice {json.dumps(choice)}"
        for option in (*node.get("anyOf", ()), *node.get("oneOf", ())):
            yield from walk(item, option)
        for key, inner in node.get("properties", {}).items():
            yield from walk(f"{item}.{key}", inner)
        for key in node.get("required", ()):
            yield f"{item}.{key}{_REQUIRED}"
        for inner in node.get("additionalProperties"), *node.get("patternProperties", {}).values():
            if isinstance(inner, dict):
                yield from walk(f"{item}.*", inner)
        if isinstance(node.get("items"), dict):
            yield from walk(f"{item}[]", node["items"])
        for index, inner in enumerate(node.get("prefixItems", ())):
            yield from walk(f"{item}[{index}]", inner)

    return walk(item, schema)
