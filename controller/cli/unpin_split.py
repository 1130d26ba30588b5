"""`unpin-split`: lift a `pin-split`."""

import argparse

from controller.cli import _controls


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("node", type=_controls.name, metavar="NODE")
    parser.add_argument(
        "content", type=_controls.name, nargs="?", metavar="CONTENT", help="default: all of them"
    )
    _controls.add_common(parser, "pin it again")


def main(args: argparse.Namespace) -> int:
    return _controls.send(args, "unpin-split", node=args.node, content=args.content)
