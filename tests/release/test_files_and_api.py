"""The keys of every file that users write, and the planners' Python API."""

import dataclasses
import inspect

import pytest

from controller import planning
from controller.agents.access.settings import AccessSettings
from controller.agents.site.settings import SiteSettings
from controller.config import Config
from tests.release.facts import assert_kept, model_keys

FILES = {
    "controller": Config,
    "access": AccessSettings,
    "site": SiteSettings,
    "provision": planning.ProvisionProblem,
    "qos": planning.QosProblem,
    "adaptive": planning.AdaptiveProblem,
}


@pytest.mark.parametrize("name", FILES)
def test_keys(name):
    assert_kept(f"file-{name}", model_keys(name, FILES[name]))


def parameters(name, function):
    yield name
    for index, parameter in enumerate(inspect.signature(function).parameters.values()):
        yield (item := f"{name} {parameter.name}")
        if parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{item}: position {index}"
        if parameter.kind in (parameter.KEYWORD_ONLY, parameter.POSITIONAL_OR_KEYWORD):
            yield f"{item}: by keyword"
        if parameter.default is parameter.empty:
            yield f"{item}: required"
        elif isinstance(parameter.default, str | float | int | None):
            yield f"{item}: default {parameter.default!r}"


def api(name):
    value = getattr(planning, name)
    yield name
    if hasattr(value, "model_fields"):
        yield from (f"{name}.{field}" for field in value.model_fields)
    else:
        yield from parameters(name, value)
    if dataclasses.is_dataclass(value):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(value))
    if name.endswith("Plan"):
        for member, inner in inspect.getmembers(value):
            if isinstance(inner, property) and not member.startswith("_"):
                yield f"{name}.{member}"
            elif inspect.isfunction(inner) and not member.startswith("_"):
                yield from parameters(f"{name}.{member}", inner)


def test_python_api():
    facts = [fact for name in planning.__all__ for fact in api(name)]
    assert_kept("python-api", [*facts, *parameters("Sources.read", planning.Sources.read)])
