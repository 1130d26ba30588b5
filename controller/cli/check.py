"""`check`: validate a config, then print the settings in force or what a reload would change."""

import argparse
import json
import logging
from dataclasses import asdict
from pathlib import Path

import yaml

from controller.base import logs
from controller.config import Config
from controller.config.changes import Change, changes, keep_running
from controller.config.load import load_config
from controller.errors import InputError

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE", help="to validate")
    parser.add_argument(
        "--against",
        type=Path,
        metavar="RUNNING",
        help="print what would change if FILE replaced this config",
    )
    parser.add_argument("--json", action="store_true", help="print JSON")


def main(args: argparse.Namespace) -> int:
    logs.configure("warning", "text")
    config = load_config(args.config)
    if args.against:
        _print_changes(load_config(args.against), config, args)
    elif args.json:
        print(config.model_dump_json(indent=2))
    else:
        print(_as_yaml(config), end="")
    return 0


def _as_yaml(config: Config) -> str:
    return yaml.dump(
        config.model_dump(mode="json", exclude_none=True),
        Dumper=getattr(yaml, "CSafeDumper", yaml.SafeDumper),
        sort_keys=False,
        default_flow_style=None,
        allow_unicode=True,
        width=100,
    )


def _print_changes(running: Config, config: Config, args: argparse.Namespace) -> None:
    found = [c for c in changes(running, config) if not _same_relative_path(c, args)]
    try:
        keep_running(running, config)
    except InputError as error:
        log.warning("a reload would be refused, so restart: %s", error)
    if args.json:
        print(json.dumps([asdict(change) for change in found], indent=2, ensure_ascii=False))
    else:
        print("\n".join(map(str, found)) or "no changes")


def _same_relative_path(change: Change, args: argparse.Namespace) -> bool:
    """A draft kept in another folder has the same `./state` once it is copied into place."""
    before, after = str(change.before), str(change.after)
    old_folder, new_folder = args.against.absolute().parent, args.config.absolute().parent
    return before.removeprefix(f"{old_folder}/") == after.removeprefix(f"{new_folder}/")
