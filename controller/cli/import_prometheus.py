"""`cdn-controller import-prometheus`: Prometheus's history as a trace for `simulate`."""

import argparse
import asyncio
import csv
import gzip
import math
import sys
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import TextIO

import numpy as np

from controller.base import logs
from controller.base.atomic import replacing
from controller.base.durations import format_duration
from controller.base.names import Names
from controller.cli._types import seconds
from controller.config import Network
from controller.config.load import load_config
from controller.daemon.sources.prometheus import PrometheusSource
from controller.errors import InputError, OperationError
from controller.formats.trace import MAX_VALUES, Trace
from controller.formats.trace_rows import COLUMNS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--config", type=Path, required=True, metavar="FILE", help="with demand.prometheus")
    add("--since", type=_duration, default=14 * 86400.0, help="how far back to read (14d)")
    add("--period", type=seconds, help="the length of a sample (the config's sample_period)")
    add("--output", "-o", type=Path, metavar="FILE", help="instead of stdout; .gz compresses")


def main(args: argparse.Namespace) -> int:
    logs.configure("warning", "text")
    config = load_config(args.config)
    if not (settings := config.demand.prometheus):
        raise InputError(f"{args.config}: demand.prometheus is not set")
    names, period = Network.from_config(config).names, round(args.period or config.sample_period, 3)
    now, series = time.time(), len(names.nodes) * len(names.contents)
    if not 0.01 <= period <= args.since / 2 <= now / 4:
        raise InputError("--since must cover two samples or more, each of at least 10ms")
    count = int(args.since / period + 1e-9)
    if count * series > MAX_VALUES:
        raise InputError(
            f"{count:,} samples of {series:,} series are over the {MAX_VALUES:,} values that a "
            "trace may hold; shorten --since or raise --period"
        )
    source = PrometheusSource(settings, config.demand.forget_after)
    source.check()
    pages = source.history(names, (math.floor(now / period) - count) * period, period, count)
    with _output(args.output) as file:
        try:
            rows = asyncio.run(_write(pages, names, file))
        except OperationError as error:
            raise OperationError(f"{source.name}: {error}") from None
        if not rows:
            raise InputError(
                f"in the last {format_duration(args.since)}, no series of {settings.counter} has "
                f"an access node of the config as its {settings.node_label} label and a content "
                f"as its {settings.content_label} label"
            )
    gaps = 1 - rows / (count * series)
    print(f"rows written: {rows:,}; left out as unknown: {gaps:.1%}", file=sys.stderr)
    return 0


async def _write(pages: AsyncIterator[Trace], names: Names, file: TextIO) -> int:
    table, rows = csv.writer(file, lineterminator="\n"), 0
    # Carried from sample to sample, or a series of under half a request each would be all zeros.
    remainders = np.zeros((len(names.nodes), len(names.contents)))
    async for page in pages:
        precision = "seconds" if page.period.is_integer() else "milliseconds"
        for sample, rates in enumerate(page.rates):
            start = datetime.fromtimestamp(round(page.start + sample * page.period, 3), UTC)
            stamp = start.isoformat(timespec=precision).replace("+00:00", "Z")
            known = ~np.isnan(rates)
            if known.any() and not rows:
                table.writerow(COLUMNS)
            remainders[known] += rates[known] * page.period
            whole = np.floor(remainders[known] + 0.5)
            remainders[known] -= whole
            counts = whole.tolist()
            table.writerows(
                (stamp, names.nodes[node], names.contents[content], int(requests))
                for (node, content), requests in zip(
                    np.argwhere(known).tolist(), counts, strict=True
                )
            )
            rows += len(counts)
    return rows


@contextmanager
def _output(path: Path | None) -> Iterator[TextIO]:
    """A failed import leaves an earlier file as it was."""
    if path is None:
        yield sys.stdout
        return
    opener = gzip.open if path.suffix == ".gz" else open
    try:
        if (path.exists() and not path.is_file()) or not path.parent.is_dir():
            raise InputError(f"--output: {path} is not a file in a folder that exists")
        with replacing(path) as draft, opener(draft, "wt", encoding="utf-8") as file:
            yield file
    except OSError as error:
        raise OperationError(f"cannot write {path}: {error.strerror}") from None


def _duration(text: str) -> float:
    if not text[-1:].isalpha():
        raise argparse.ArgumentTypeError(f"{text!r} needs a unit, as in 14d or 6h")
    return seconds(text)
