"""`pause`: change nothing, except to steer around a failure."""

import argparse

from controller.cli import _controls


def add_arguments(parser: argparse.ArgumentParser) -> None:
    _controls.add_common(parser, "resume")


def main(args: argparse.Namespace) -> int:
    return _controls.send(args, "pause")
