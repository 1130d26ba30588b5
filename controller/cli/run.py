"""`cdn-controller run`: the daemon."""

import argparse
import asyncio
import signal
from pathlib import Path


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--config", type=Path, required=True, metavar="FILE")
    parser.add_argument(
        "--shadow", action="store_true", help="decide and export metrics, but publish nothing"
    )


def main(args: argparse.Namespace) -> int:
    # A reload that comes while the libraries load would otherwise end the process.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    asyncio.run(_run(args.config, args.shadow))
    return 0


async def _run(path: Path, shadow: bool) -> None:
    from controller.base import logs
    from controller.config.load import load_config
    from controller.daemon.service import Daemon

    logs.configure()
    config = load_config(path)
    logs.configure(config.log.level, config.log.format)
    daemon = Daemon(config, shadow=shadow)
    loop = asyncio.get_running_loop()
    loop.add_signal_handler(signal.SIGHUP, daemon.reload, path)
    loop.add_signal_handler(signal.SIGTERM, daemon.stop)
    loop.add_signal_handler(signal.SIGINT, daemon.stop)
    await daemon.run()
