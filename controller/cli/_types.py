"""Argument types that several commands share."""

import argparse
import math
from contextlib import suppress

from controller.base.durations import parse_duration


def positive_number(text: str) -> float:
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above zero")
    return number


def share(text: str) -> float:
    with suppress(ValueError):
        if 0 <= float(text) < 1:
            return float(text)
    raise argparse.ArgumentTypeError(f"{text!r} is not a share from 0 to 1, such as 0.01 for 1%")


def seconds(text: str) -> float:
    """A duration with a unit, or a bare number of seconds."""
    if not text[-1:].isalpha():
        return positive_number(text)
    try:
        duration = parse_duration(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
    if duration <= 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a duration above zero")
    return duration


def add_trace_values(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--trace-values",
        choices=("counts", "rates", "totals"),
        help="whether the trace has requests in each step, a second, or so far",
    )
