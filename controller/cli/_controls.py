"""What the incident controls share: their flags, finding the daemon, and printing its reply."""

import argparse
import getpass
import os
import sys
from pathlib import Path
from typing import Any

from controller.base.durations import parse_duration
from controller.base.printable import printable
from controller.daemon.controls.channel import LONGEST_OVERRIDE, ControlReply, ControlRequest, ask
from controller.daemon.folders import state_dir_of
from controller.errors import InputError, OperationError
from controller.protocol.overrides import LONGEST_REASON, Action, Command


def add_daemon(parser: argparse.ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group(required=True)
    where.add_argument("--config", type=Path, metavar="FILE", help="the daemon's config")
    where.add_argument("--state-dir", type=Path, metavar="DIR", help="or else its state_dir")


def add_common(parser: argparse.ArgumentParser, ending: str) -> None:
    add_daemon(parser)
    parser.add_argument("--reason", type=_reason, metavar="TEXT", help="shown wherever this is")
    parser.add_argument(
        "--for", dest="duration", type=duration, metavar="2h", help=f"{ending} after this long"
    )
    parser.add_argument(
        "--dry-run", action="store_true", help="show what would move, and change nothing"
    )


def folder(args: argparse.Namespace) -> Path:
    state_dir: Path = args.state_dir or state_dir_of(args.config)
    return state_dir


def send(args: argparse.Namespace, command: Command, *, force: bool = False, **about: Any) -> int:
    action = Action(command=command, user=_user(), reason=args.reason or None, **about)
    request = ControlRequest(
        action=action, force=force, dry_run=args.dry_run, duration=args.duration
    )
    show(ask(folder(args), request))
    return 0


def show(reply: ControlReply) -> None:
    for line in reply.lines:
        print(printable(line), flush=True)
    for warning in reply.warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    if reply.error:
        raise (InputError if reply.bad_input else OperationError)(printable(reply.error))


def name(text: str) -> str:
    """The daemon knows which names exist. This only keeps out what a message cannot carry."""
    if not (0 < len(text) <= 128 and text.isprintable()):
        raise argparse.ArgumentTypeError(f"{text[:40]!r} is not a name")
    return text


def duration(text: str) -> float:
    try:
        seconds = parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if not 0 < seconds <= LONGEST_OVERRIDE:
        raise argparse.ArgumentTypeError(f"{text!r} is not above zero and at most a year")
    return seconds


def _reason(text: str) -> str:
    if len(text) > LONGEST_REASON:
        raise argparse.ArgumentTypeError(f"{len(text):,} characters are over {LONGEST_REASON}")
    return _valid(text)


def _user() -> str:
    try:
        return _valid(os.environ.get("SUDO_USER") or getpass.getuser())[:128]
    except (KeyError, OSError):
        return f"uid {os.getuid()}"


def _valid(text: str) -> str:
    """Python holds the bytes of another encoding as surrogates, which JSON cannot carry."""
    return os.fsencode(text).decode(errors="replace")
