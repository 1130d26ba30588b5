"""The example, the JSON Schema and docs/config.md stay true to the code."""

import json
import re

import pytest
import yaml
from jsonschema import Draft202012Validator

from controller.config import Config
from controller.config.changes import RESTART_ONLY
from controller.config.load import load_config
from controller.formats.documents import load_model
from tests.support.configs import settings
from tools.config_reference import ROOT, files

EXAMPLE = ROOT / "config/cdn-controller.yaml"
MANUAL = (ROOT / "docs/config.md").read_text(encoding="utf-8")


def schema_errors(data):
    schema = json.loads((ROOT / "config/schema.json").read_text(encoding="utf-8"))
    Draft202012Validator.check_schema(schema)
    return [error.json_path for error in Draft202012Validator(schema).iter_errors(data)]


def uncommented(text):
    return re.sub(r"(?m)^( *)# (?!yaml-)( *(- )?[a-z_]+:( |$))", r"\1\2", text)


def test_generated_files_are_current():
    stale = [
        path.name for path, text in files().items() if path.read_text(encoding="utf-8") != text
    ]
    assert not stale, f"run `make reference`: {', '.join(stale)} no longer match schema.py"


def test_the_example_holds_the_defaults(caplog):
    example = load_model(EXAMPLE, Config)
    required = {name: getattr(example, name) for name in ("contents", "sites", "access_nodes")}
    assert example.model_dump() == Config(**required).model_dump(), "run `make reference`"
    load_config(EXAMPLE)
    assert not caplog.messages


def test_the_commented_settings_of_the_example_are_valid(tmp_path):
    path = tmp_path / "all.yaml"
    path.write_text(uncommented(EXAMPLE.read_text(encoding="utf-8")), encoding="utf-8")
    config = load_model(path, Config)
    assert config.model_fields_set == set(Config.model_fields)
    assert config.mqtt.model_fields_set == set(type(config.mqtt).model_fields)


def test_the_json_schema_accepts_the_example_and_what_check_prints():
    text = uncommented(EXAMPLE.read_text(encoding="utf-8"))
    assert not schema_errors(json.loads(json.dumps(yaml.safe_load(text), default=str)))
    assert not schema_errors(load_config(EXAMPLE).model_dump(mode="json"))


def test_the_json_schema_accepts_short_forms():
    short = settings(rollout={"warmup": 0}, costs=None, access_nodes={"paris": None}, events=None)
    assert not schema_errors(short)


@pytest.mark.parametrize(
    ("wrong", "where"),
    [
        ({"intervall": "1m"}, "$"),
        ({"interval": 60}, "$.interval"),
        ({"epsilon": 2}, "$.epsilon"),
        ({"solver": {"method": "best"}}, "$.solver.method"),
        ({"sites": {"ams": {}}}, "$.sites.ams"),
    ],
)
def test_the_json_schema_marks_mistakes(wrong, where):
    assert schema_errors(settings(**wrong)) == [where]


def test_the_manual_names_what_needs_a_restart():
    section = MANUAL.partition("## Reloading")[2].partition("need a restart")[0]
    assert set(re.findall(r"`([\w.]+)`", section)) == set(RESTART_ONLY)
