"""`pin-split`: fix where one access node sends one content."""

import argparse
from contextlib import suppress

from controller.cli import _controls
from controller.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("node", type=_controls.name, metavar="NODE")
    parser.add_argument("content", type=_controls.name, metavar="CONTENT")
    parser.add_argument(
        "shares", type=_share, nargs="+", metavar="SITE=SHARE", help="as in ams=0.3 fra=0.7"
    )
    _controls.add_common(parser, "let the split move again")


def main(args: argparse.Namespace) -> int:
    split: dict[str, float] = {}
    for site, share in args.shares:
        if site in split:
            raise InputError(f"{site} is given twice")
        split[site] = share
    return _controls.send(args, "pin-split", node=args.node, content=args.content, split=split)


def _share(text: str) -> tuple[str, float]:
    site, _, number = text.partition("=")
    with suppress(ValueError):
        share = float(number[:-1]) / 100 if number.endswith("%") else float(number)
        if 0 <= share <= 1:
            return _controls.name(site), share
    raise argparse.ArgumentTypeError(
        f"{text!r} is not a site and a share, as in ams=0.3 or ams=30%"
    )
