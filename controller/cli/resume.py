"""`resume`: lift a `pause`."""

import argparse

from controller.cli import _controls


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _controls.add_common(parser, "pause again")


def main(args: argparse.Namespace) -> int:
    return _controls.send(args, "resume")
