"""What differs between two configs, and how much of it a running daemon can take up."""

import json
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from controller.base.durations import format_duration
from controller.config.schema import Config, is_multiple
from controller.errors import InputError

RESTART_ONLY = ("mqtt", "http", "state_dir", "sample_period")

_WIDEST_VALUE = 100


@dataclass(frozen=True)
class Change:
    key: str
    """As in `sites.ams.max_replicas`."""
    before: Any
    """As a file would spell it. None when unset or absent."""
    after: Any
    needs_restart: bool

    def __str__(self) -> str:
        if self.before is None and isinstance(self.after, dict):
            what = f"added {_spell(self.after)}"
        elif self.after is None and isinstance(self.before, dict):
            what = "removed"
        else:
            what = f"{_spell(self.before)} → {_spell(self.after)}"
        return f"{self.key}: {what}" + (" (needs a restart)" if self.needs_restart else "")


def changes(old: Config, new: Config) -> list[Change]:
    return [
        Change(".".join(key), before, after, needs_restart=key[0] in RESTART_ONLY)
        for key, before, after in _differences((), _settings(old), _settings(new))
    ]


def keep_running(old: Config, new: Config) -> Config:
    """`new`, but with the settings that need a restart left as they are in `old`."""
    if not is_multiple(new.interval, old.sample_period):
        raise InputError(
            f"interval ({format_duration(new.interval)}) must be a multiple of the running "
            f"sample_period ({format_duration(old.sample_period)}), which only a restart changes"
        )
    return new.model_copy(update={name: getattr(old, name) for name in RESTART_ONLY})


def _settings(config: Config) -> dict[str, Any]:
    settings = config.model_dump(mode="json", exclude_none=True)
    # By name, so that removing the first event does not look like a change to all the others.
    events: dict[str, Any] = {}
    uses: Counter[str] = Counter()
    for event in settings["events"]:
        uses[name := event.pop("name")] += 1
        events[name if uses[name] == 1 else f"{name} ({uses[name]})"] = event
    settings["events"] = events
    return settings


def _differences(
    key: tuple[str, ...], before: Any, after: Any
) -> Iterator[tuple[tuple[str, ...], Any, Any]]:
    if before == after:
        return
    if isinstance(before, dict) and isinstance(after, dict):
        for name in before | after:
            yield from _differences((*key, name), before.get(name), after.get(name))
    else:
        yield key, before, after


def _spell(value: Any) -> str:
    if value is None:
        return "unset"
    if isinstance(value, dict):
        text = ", ".join(f"{k}: {_spell(v)}" for k, v in value.items() if v not in ({}, []))
        return "{" + (text if len(text) <= _WIDEST_VALUE else text[:_WIDEST_VALUE] + "…") + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_spell, value)) + "]"
    if isinstance(value, str) and value.isprintable():
        return value
    return json.dumps(value).removesuffix(".0")
