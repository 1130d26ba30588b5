"""`undrain`: lift a `drain`."""

import argparse

from controller.cli import _controls


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("site", type=_controls.name, metavar="SITE")
    _controls.add_common(parser, "drain the site again")


def main(args: argparse.Namespace) -> int:
    return _controls.send(args, "undrain", site=args.site)
