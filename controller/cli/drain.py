"""`drain`: move all traffic off a site."""

import argparse
import math
import sys
import time
from pathlib import Path

from controller.cli import _controls
from controller.daemon.controls.channel import ControlRequest, NoAnswer, ask
from controller.errors import InputError, OperationError
from controller.protocol.overrides import Action

_POLL = 0.25
_RESTART = 120.0
"""How long a wait outlasts a daemon that does not answer."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", type=_controls.name, metavar="SITE")
    _controls.add_common(parser, "use the site again")
    parser.add_argument("--force", action="store_true", help="even if that strands traffic")
    parser.add_argument(
        "--wait", action="store_true", help="return only once the site is known to serve nothing"
    )
    parser.add_argument(
        "--timeout", type=_controls.duration, metavar="10m", help="fail if --wait takes longer"
    )


def main(args: argparse.Namespace) -> int:
    if args.timeout and not args.wait:
        raise InputError("--timeout needs --wait")
    _controls.send(args, "drain", force=args.force, site=args.site)
    if args.wait and not args.dry_run:
        _wait(_controls.folder(args), args.site, args.timeout or math.inf)
        print(f"{args.site} serves no traffic.")
    return 0


def _wait(folder: Path, site: str, timeout: float) -> None:
    request = ControlRequest(action=Action(command="drain", site=site), progress=True)
    began = answered = time.monotonic()
    said = ""
    while True:
        try:
            reply = ask(folder, request)
        except NoAnswer:
            if time.monotonic() - answered > _RESTART:
                raise OperationError(
                    f"the controller is gone, and {site} may still serve"
                ) from None
            awaited = "the controller to answer"
        else:
            _controls.show(reply)
            if reply.waiting_for is None:
                return
            answered, awaited = time.monotonic(), reply.waiting_for
        if time.monotonic() - began > timeout:
            raise OperationError(f"timed out waiting for {awaited}; the drain stays in force")
        if said != (said := awaited):
            print(f"waiting for {awaited}", file=sys.stderr)
        time.sleep(_POLL)
