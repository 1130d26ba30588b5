"""Variations on a config: `--sweep epsilon=0.05,0.01`."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from pydantic import ValidationError

from controller.config import Config, checks
from controller.errors import InputError
from controller.formats.validation import explain, unknown

_FOR_THE_LOOP = ("epsilon", "survive", "interval", "forecast", "routing", "solver")
_FOR_ALL = ("sample_period", "max_distance", "costs", "rollout", "contents", "sites")
_MOST_VARIANTS = 200


def variants(config: Config, sweeps: Sequence[str]) -> Iterator[tuple[dict[str, str], Config]]:
    """Each combination of the swept values, and the config that has them."""
    axes = dict(map(_parsed, sweeps))
    if len(axes) < len(sweeps):
        raise InputError("--sweep: a key is given twice; list its values in one, as in KEY=1,2")
    combinations = list(itertools.islice(itertools.product(*axes.values()), _MOST_VARIANTS + 1))
    if len(combinations) > _MOST_VARIANTS:
        raise InputError(f"--sweep: more than {_MOST_VARIANTS} combinations")
    for values in combinations:
        settings = dict(zip(axes, values, strict=True))
        yield settings, _changed(config, settings) if settings else config


def seen_by_baselines(settings: dict[str, str]) -> dict[str, str]:
    """Without the settings that only the control loop reads."""
    return {key: value for key, value in settings.items() if key.split(".")[0] in _FOR_ALL}


def _parsed(sweep: str) -> tuple[str, list[str]]:
    key, _, listed = (part.strip() for part in sweep.partition("="))
    values = [value.strip() for value in listed.split(",")]
    if not (key and all(values)):
        raise InputError(f"--sweep {sweep!r}: expected KEY=VALUE,VALUE, as in epsilon=0.05,0.01")
    if (section := key.split(".")[0]) not in _FOR_THE_LOOP + _FOR_ALL:
        raise InputError(f"--sweep: {unknown('setting', section, _FOR_THE_LOOP + _FOR_ALL)}")
    return key, list(dict.fromkeys(values))


def _changed(config: Config, settings: dict[str, str]) -> Config:
    data = config.model_dump(mode="json")
    for key, value in settings.items():
        _set(data, key, value)
    try:
        changed = Config.model_validate(data)
    except ValidationError as error:
        problems = list(explain(error.errors(include_url=False), data, Config))
    else:
        problems = list(checks.errors(changed))
    if problems:
        raise InputError(f"--sweep: {problems[0]}")
    return changed


def _set(section: dict[str, Any], key: str, value: str) -> None:
    # The name of a site or a content may itself hold dots.
    for name in sorted(section, key=len, reverse=True):
        if key.startswith(f"{name}.") and isinstance(section[name], dict):
            return _set(section[name], key[len(name) + 1 :], value)
    if "." in key:
        raise InputError(f"--sweep: {unknown('key', key.rpartition('.')[0], section)}")
    section[key] = value
