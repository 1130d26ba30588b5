"""`history`: decisions, faults, reloads and operators' actions. The daemon need not be running."""

import argparse
import json
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

from controller.base.durations import parse_duration
from controller.base.printable import printable
from controller.cli import _controls
from controller.daemon.controls.copies import read_overrides
from controller.daemon.folders import SHADOW_FOLDER
from controller.daemon.history import Entry, History
from controller.errors import OperationError
from controller.formats.times import parse_time
from controller.protocol.messages import Refused


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _controls.add_daemon(parser)
    parser.add_argument(
        "--since", type=_moment, default=0.0, metavar="1d", help="a duration, or a time in UTC"
    )
    parser.add_argument("--shadow", action="store_true", help="of `run --shadow`")
    parser.add_argument("--json", action="store_true", help="print a JSON list")


def main(args: argparse.Namespace) -> int:
    folder = _controls.folder(args)
    entries = [] if args.shadow else _read(folder)
    if not entries:
        entries = _read(folder / SHADOW_FOLDER)
        if not entries:
            whose = "shadow" if args.shadow else "controller"
            raise OperationError(f"no {whose} has left a history in {folder}")
        if not args.shadow:
            print("only a shadow has run here, so this is its history", file=sys.stderr)

    entries = [entry for entry in entries if entry.time >= args.since]
    if args.json:
        print(json.dumps([entry.model_dump() for entry in entries], indent=2))
        return 0
    for entry in entries:
        moment, mark = datetime.fromtimestamp(entry.time, UTC), "warning: " * entry.warning
        print(printable(f"{moment:%FT%TZ}  {entry.kind:<10}  {mark}{entry.text}"))
    return 0


def _read(folder: Path) -> list[Entry]:
    actions = []
    with suppress(Refused):
        actions = read_overrides(folder).actions
    return History(folder).read(actions)


def _moment(text: str) -> float:
    with suppress(ValueError):
        return time.time() - parse_duration(text)
    # A small bare number is a duration without its unit, and not a day in 1970.
    if not (text.isdigit() and len(text) < 8):
        with suppress(ValueError):
            return parse_time(text)
    raise argparse.ArgumentTypeError(f"{text!r} is neither like 2h nor like 2026-01-05T14:30")
