"""`cdn-controller demo`: a broker, the daemon and a simulated fleet, all on this machine."""

import argparse
import asyncio
import sys
from pathlib import Path

from controller.cli._types import add_trace_values, positive_number, seconds
from controller.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "With no files it plays a built-in day with a flash crowd in about two minutes. "
        "The broker, ports and state_dir named in a config are never used."
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="the network to simulate")
    parser.add_argument("--trace", type=Path, metavar="FILE", help="the demand to replay on it")
    add_trace_values(parser)
    parser.add_argument(
        "--speed",
        type=positive_number,
        metavar="N",
        help="simulated seconds in a real one (default: the whole trace in about two minutes)",
    )
    parser.add_argument(
        "--duration", type=seconds, metavar="30s", help="stop after this much real time"
    )
    parser.add_argument(
        "--listen",
        default="127.0.0.1:0",
        metavar="HOST:PORT",
        help="address of the status page and /metrics (default: a free port on loopback)",
    )


def main(args: argparse.Namespace) -> int:
    if bool(args.trace) != bool(args.config):
        raise InputError("give --config and --trace together, or neither for the built-in day")
    if sys.stderr.isatty():
        print("Loading the demo...", file=sys.stderr)

    from controller.base import logs
    from controller.config import Network
    from controller.config.load import load_config
    from controller.config.schema import Http
    from controller.demo.pace import default_speed
    from controller.demo.run import show
    from controller.demo.scenario import built_in_day
    from controller.demo.script import Script
    from controller.formats.trace import read_trace

    try:
        http = Http(listen=args.listen)
    except ValueError:
        raise InputError(
            f"--listen: {args.listen!r} is not HOST:PORT, as in 127.0.0.1:9464 or [::1]:9464"
        ) from None
    logs.configure("warning")
    if args.config:
        config = load_config(args.config)
        trace = read_trace(
            args.trace, Network.from_config(config).names, config.sample_period, args.trace_values
        )
        script = Script(config, trace, f"Replaying {str(args.trace)!r}. Times are in UTC.")
    else:
        script = built_in_day()
    speed = args.speed or default_speed(script.trace, args.duration)
    asyncio.run(show(script, speed, args.duration, http))
    return 0
