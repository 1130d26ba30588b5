"""Time to read a large config and a large trace, beside PyYAML and pandas.

    python benchmarks/files.py [--samples N]

Each reader runs in a fresh process, so that its peak memory is its own.
"""

import argparse
import gzip
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from controller.base.names import Names
from controller.config.load import load_config
from controller.formats.trace import read_trace

NAMES = Names(
    nodes=tuple(f"node-{n}" for n in range(500)),
    sites=tuple(f"site-{n}" for n in range(60)),
    contents=tuple(f"content-{n}" for n in range(200)),
)
PERIOD = 60
START = 1_767_225_600


def write_config(path: Path) -> None:
    random = np.random.default_rng(1)
    distances = random.uniform(1, 200, NAMES.shape[:2]).round(1).tolist()
    config = {
        "contents": {name: {"replica_capacity": 100} for name in NAMES.contents},
        "sites": {name: {"max_replicas": 500} for name in NAMES.sites},
        "access_nodes": {
            name: {"distances": dict(zip(NAMES.sites, row, strict=True))}
            for name, row in zip(NAMES.nodes, distances, strict=True)
        },
    }
    path.write_text(yaml.dump(config, Dumper=yaml.CSafeDumper))


def write_trace(path: Path, samples: int) -> None:
    random = np.random.default_rng(1)
    series = [f"{node},{content}" for node in NAMES.nodes for content in NAMES.contents]
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write("time,access_node,content,requests\n")
        for sample in range(samples):
            stamp = datetime.fromtimestamp(START + sample * PERIOD, UTC).strftime("%FT%TZ")
            counts = random.lognormal(6, 2, len(series)).astype(int).tolist()
            file.write("".join(f"{stamp},{s},{n}\n" for s, n in zip(series, counts, strict=True)))


def parse_with_pyyaml(path: Path) -> None:
    yaml.load(path.read_text(), yaml.CSafeLoader)


def read_our_trace(path: Path) -> None:
    read_trace(path, NAMES, PERIOD)


def pivot_with_pandas(path: Path) -> None:
    table = pd.read_csv(path, parse_dates=["time"])
    table.pivot(index="time", columns=["access_node", "content"], values="requests").to_numpy()


def measure(reader: Callable[[Path], object], path: Path) -> tuple[float, float]:
    """CPU seconds, and the MiB that the reader adds to the peak of the process."""
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    reader(path)
    seconds = time.process_time() - start
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=30, help="of 100,000 rows each")
    samples = parser.parse_args().samples
    print("| File | Reader | CPU s | Memory MiB |\n|---|---|---:|---:|")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool,
    ):
        config, trace = Path(folder, "config.yaml"), Path(folder, "trace.csv.gz")
        pool.submit(write_config, config).result()
        pool.submit(write_trace, trace, samples).result()
        titles = {config: "Config, 500 × 60 × 200", trace: f"Trace, {samples * 100_000:,} rows"}
        for path, name, reader in (
            (config, "`load_config`", load_config),
            (config, "PyYAML with libyaml, no checks", parse_with_pyyaml),
            (trace, "`read_trace`", read_our_trace),
            (trace, "pandas `read_csv` and `pivot`", pivot_with_pandas),
        ):
            seconds, memory = pool.submit(measure, reader, path).result()
            print(f"| {titles[path]} | {name} | {seconds:.2f} | {memory:.0f} |", flush=True)


if __name__ == "__main__":
    main()
