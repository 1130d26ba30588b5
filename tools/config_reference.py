"""Write the example config, the JSON Schema and the tables of docs/config.md.

All three follow from controller/config/schema.py. Run `make reference` after changing it.
"""

import json
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from controller.base.durations import DURATION_PATTERN, format_duration
from controller.config.schema import Config

ROOT = Path(__file__).resolve().parent.parent
MARK = "<!-- Everything below is written by `make reference`. -->"

HEADER = """\
# yaml-language-server: $schema=schema.json
#
# Every setting, at its default. Only contents, sites and access_nodes are required.
# A setting that is commented out is unset; its value here is an example.
# Durations take a unit: 500ms, 10s, 5m, 2h, 1d. Paths are relative to this file.
"""

NETWORK = """\
# What is served.
contents:
  video: {replica_capacity: 100}   # requests a second that one replica serves
  images: {replica_capacity: 400, response_size: 80kB}

# Where replicas can run.
sites:
  ams:
    max_replicas: 20
    # max_bandwidth: 10Gbit/s
    # maintain_cost: 12
    # min_replicas: {video: 1}
    # pinned: {images: 2}
    # drain: true
  fra:
    max_replicas: 20
    # fixed: {video: 6, images: 2}

# Where requests arrive. A site with no distance is out of reach.
access_nodes:
  paris:
    distances: {ams: 9, fra: 10}
    # max_distance: 30
    # pinned_split: {video: {ams: 0.3, fra: 0.7}}
  berlin:
    distances: {ams: 12, fra: 8}

# Demand that you know is coming.
# events:
#   - name: cup final
#     start: 2030-05-25T18:45:00Z
#     end: 2030-05-25T21:30:00Z
#     content: video
#     extra_rate: 900
#     access_nodes: [paris]
"""

EXAMPLES = {
    "mqtt.username": "controller",
    "mqtt.password_file": "/etc/cdn-controller/mqtt-password",
    "mqtt.password_credential": "mqtt-password",
    "mqtt.tls": "{ca_file: ca.pem, cert_file: controller.pem, key_file: controller.key}",
    "state_dir": "/var/lib/cdn-controller",
    "max_distance": "65",
    "rollout.scale_down_delay": "5m",
    "rollout.ready_timeout": "10m",
    "rollout.confirm_timeout": "2m",
    "demand.prometheus": "{url: 'http://127.0.0.1:9090', counter: edge_requests_total}",
    "solver.time_limit": "20s",
    "solver.work_limit": "1000",
    "solver.workers": "2",
    "solver.scheduler": "tcp://127.0.0.1:8786",
    "distances.table": "distances.csv",
    "distances.topology": "backbone.graphml",
}
"""Shown commented out. `state_dir` is here because writing it would override systemd's."""

IN_NETWORK = ("contents", "sites", "access_nodes", "events")
DURATION_BOUNDS = ("ge", "gt", "le", "lt")
KINDS = {"string": "text", "object": "map", "array": "list"}
FORMATS = {"size": "size", "bandwidth": "bandwidth", "path": "path", "date-time": "time"}

Schema = dict[str, Any]


class Setting(NamedTuple):
    key: str
    schema: Schema
    required: bool


def main() -> None:
    for path, text in files().items():
        path.write_text(text, encoding="utf-8")


def files() -> dict[Path, str]:
    schema = json_schema()
    manual = ROOT / "docs/config.md"
    prose = manual.read_text(encoding="utf-8").partition(MARK)[0]
    return {
        ROOT / "config/schema.json": for_editors(schema),
        ROOT / "config/cdn-controller.yaml": example(schema),
        manual: f"{prose}{MARK}\n{tables(schema)}",
    }


def json_schema() -> Schema:
    """Pydantic's schema, with durations as a file spells them."""
    schema = Config.model_json_schema()
    for model in (schema, *schema["$defs"].values()):
        del model["title"]
        for field in model["properties"].values():
            field.pop("title", None)
            if "description" in field:
                field["description"] = " ".join(field["description"].split())
            if "$ref" in field:
                field.pop("default", None)
            elif is_duration(field) and field.get("default") is not None:
                field["default"] = format_duration(field["default"])
            for keyword in DURATION_BOUNDS:
                unwrapped(field).pop(keyword, None)
    dialect = "https://json-schema.org/draft/2020-12/schema"
    return {"$schema": dialect, "title": "cdn-controller config"} | schema


def for_editors(schema: Schema) -> str:
    """With the short forms that the loader takes, so that no editor marks a sound file."""

    def loosen(node: Schema) -> Schema:
        if node.get("pattern") == DURATION_PATTERN:
            # Zero needs no unit.
            zero = {"type": ["string", "integer"], "minimum": 0, "maximum": 0}
            return node | zero | {"pattern": f"^0$|{DURATION_PATTERN}"}
        if node.get("format") == "date-time":  # That format would demand a zone.
            return {k: v for k, v in node.items() if k != "format"} | {"type": ["string", "number"]}
        if node.get("format") in (
            "path",
            "size",
            "bandwidth",
        ):  # Not formats that JSON Schema knows.
            return {k: v for k, v in node.items() if k != "format"}
        if node.get("type") in ("object", "array") and not {"required", "minProperties"} & {*node}:
            return node | {"type": [node["type"], "null"]}  # A section may be left empty.
        return node

    loose = json.loads(json.dumps(schema), object_hook=loosen)
    return json.dumps(loose, indent=2, ensure_ascii=False) + "\n"


def unwrapped(field: Schema) -> Schema:
    """The type of an optional setting, without its null."""
    inner: Schema = field.get("anyOf", [field])[0]
    return inner


def is_duration(field: Schema) -> bool:
    return unwrapped(field).get("pattern") == DURATION_PATTERN


def settings(root: Schema, model: Schema, prefix: str = "") -> Iterator[Setting]:
    for name, field in model["properties"].items():
        inner, key = unwrapped(field), prefix + name
        if "description" in field or "$ref" not in inner:
            yield Setting(key, field, name in model.get("required", ()))
        for step, child in (
            (".", inner),
            (".NAME.", inner.get("additionalProperties", {})),
            ("[].", inner.get("items", {})),
        ):
            if "$ref" in child:
                yield from settings(root, root["$defs"][child["$ref"].split("/")[-1]], key + step)


def by_section(schema: Schema) -> dict[str, list[Setting]]:
    """The settings at the top level come first, under the empty name."""
    sections: dict[str, list[Setting]] = {"": []}
    for setting in settings(schema, schema):
        if setting.key not in IN_NETWORK:
            section = setting.key.rpartition(".")[0].split(".")[0].removesuffix("[]")
            sections.setdefault(section, []).append(setting)
    return sections


def example(schema: Schema) -> str:
    blocks = [HEADER, NETWORK]
    for section, members in by_section(schema).items():
        if section in IN_NETWORK:
            continue
        lines = [line for s in members if s.key.count(".") <= 1 for line in example_lines(s)]
        body = "".join(f"{line}\n" for line in lines)
        blocks.append(f"{section}:\n{textwrap.indent(body, '  ')}" if section else body)
    return "\n".join(blocks)


def example_lines(setting: Setting) -> list[str]:
    name, default = setting.key.split(".")[-1], setting.schema.get("default")
    meaning = setting.schema["description"]
    if "enum" in setting.schema:
        meaning += f" One of {', '.join(setting.schema['enum'])}."
    comment = [f"# {line}" for line in textwrap.wrap(meaning, 94)]
    if default is None or setting.key in EXAMPLES:
        return [*comment, f"# {name}: {EXAMPLES.get(setting.key, 'null')}"]
    return [*comment, f"{name}: {spelled(default)}"]


def tables(schema: Schema) -> str:
    """A group of keys that is used twice, such as `tls`, is listed only where it first comes."""
    lines = []
    first_use: dict[str, str] = {}
    repeated: tuple[str, ...] = ()
    for section, members in by_section(schema).items():
        lines += ["", f"### {section or 'Top level'}", ""]
        lines += ["| Key | Default or type | Meaning |", "|---|---|---|"]
        for key, field, required in members:
            if key.startswith(repeated):
                continue
            inner, meaning = unwrapped(field), field["description"]
            if "enum" in inner:
                meaning += f" One of {', '.join(f'`{choice}`' for choice in inner['enum'])}."
            if "$ref" in inner and (first := first_use.setdefault(inner["$ref"], key)) != key:
                repeated += (f"{key}.",)
                meaning += f" It has the keys of `{first}`."
            default = field.get("default")
            shown = kind_of(field) if default in (None, {}, []) else f"`{spelled(default)}`"
            lines.append(f"| `{key}` | {'required ' * required}{shown} | {meaning} |")
    return "\n".join(lines) + "\n"


def kind_of(field: Schema) -> str:
    inner = unwrapped(field)
    if is_duration(field):
        return "duration"
    if "$ref" in inner:
        return "section"
    kind: str = FORMATS.get(inner.get("format", "")) or KINDS.get(inner["type"], inner["type"])
    return kind


def spelled(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


if __name__ == "__main__":
    main()
