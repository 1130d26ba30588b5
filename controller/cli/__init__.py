"""The `cdn-controller` command.

Each command is a module with `add_arguments(parser)` and `main(args)`. Only the chosen one is
imported, so that no command pays for the libraries of another.
"""

import argparse
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.metadata import version

from controller.errors import InputError, OperationError

COMMANDS = {
    "init": "write a first config from a running HAProxy",
    "run": "run the daemon",
    "demo": "watch the daemon steer a simulated fleet over MQTT",
    "check": "validate a config and print the settings in force",
    "status": "ask a running daemon what it is doing, and why",
    "history": "list decisions, faults, reloads and operators' actions",
    "drain": "move all traffic off a site",
    "undrain": "use a drained site again",
    "pause": "change nothing, except to steer around a failure",
    "resume": "end a pause",
    "pin-split": "fix where an access node sends a content",
    "unpin-split": "let a pinned split move again",
    "simulate": "replay a trace or a built-in workload through the control loop",
    "solve": "solve one placement problem",
    "agent": "obey the daemon at an access node or a site",
    "import-logs": "turn access logs into a trace",
    "import-prometheus": "turn Prometheus's history into a trace",
    "plan": "offline planners: provision, qos, adaptive",
}


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Names and reasons are not ASCII, and results are read by programs in any locale.
        sys.stdout.reconfigure(encoding="utf-8")
    argv = sys.argv[1:] if argv is None else argv
    args = _parser(argv[0] if argv else None).parse_args(argv)
    try:
        status: int = args.main(args)
        sys.stdout.flush()
        return status
    except (InputError, OperationError) as error:
        print(f"cdn-controller: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # Python flushes stdout again at exit, which would print a second complaint.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cdn-controller",
        description="Replica placement and request redirection for your own CDN.",
    )
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {version('cdn-controller')}"
    )
    commands = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        sentence = f"{summary[0].upper()}{summary[1:]}."
        command = commands.add_parser(name, help=summary, description=sentence)
        if name == chosen:
            module = import_module(f"{__name__}.{name.replace('-', '_')}")
            module.add_arguments(command)
            command.set_defaults(main=module.main)
    return parser
