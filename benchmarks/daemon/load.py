"""500 access nodes × 200 contents through Mosquitto, into the daemon and into a bare subscriber.

python -m benchmarks.daemon.load [--seconds 150]
"""

import argparse
import asyncio
import json
import multiprocessing
import resource
import tempfile
import time
import urllib.request
from collections.abc import Callable
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

import aiomqtt
import numpy as np
import paho.mqtt.client as paho

from benchmarks.daemon.network import Generated
from controller.config import Config
from controller.daemon.service import Daemon
from tests.support.servers import Mosquitto

SIZE = 500, 60, 200
TICK = 0.01


def report(port: int, period: float, seconds: float) -> int:
    """Every node reports once a period, the nodes spread evenly over it. Returns the count."""
    network, client = Generated(*SIZE), paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.connect("127.0.0.1", port)
    client.loop_start()
    start, sent = time.time(), 0
    for cycle in range(round(seconds / period)):
        for topic, payload in network.reports(start + cycle * period, period):
            time.sleep(max(0, start + sent * period / SIZE[0] - time.time()))
            last = client.publish(topic, payload, qos=1)
            sent += 1
    last.wait_for_publish()
    client.disconnect()
    return sent


def watch(url: str, seconds: float) -> None:
    """As Prometheus and one open status page would."""
    for _ in range(round(seconds / 5)):
        time.sleep(5)
        for path in ("metrics", "status.json"):
            urllib.request.urlopen(url + path).read()


async def measure(traffic: asyncio.Future[int], received: Callable[[], int]) -> str:
    lags, quiet_since, count = [], time.monotonic(), 0
    while not traffic.done() or time.monotonic() - quiet_since < 2:
        due = time.monotonic() + TICK
        await asyncio.sleep(TICK)
        # A stall is felt by everything that falls due during it, not by one probe alone.
        lags += np.arange(time.monotonic() - due, 0, -TICK).tolist()
        if received() != count:
            quiet_since, count = time.monotonic(), received()
    median, high, worst = 1000 * np.percentile(lags, [50, 99, 100])
    sent = traffic.result()
    return f"{sent:,} | {sent - count} | {median:.0f} | {high:.0f} | {worst:.0f}"


async def daemon(pool: Executor, port: int, period: float, seconds: float) -> str:
    loop = asyncio.get_running_loop()
    with tempfile.TemporaryDirectory() as state:
        settings = Generated(*SIZE).settings(
            mqtt={"port": port}, state_dir=state, rollout={"confirm": False}
        )
        service = Daemon(Config.model_validate(settings))
        running, telemetry = asyncio.create_task(service.run()), service.telemetry
        while not telemetry.connected:  # noqa: ASYNC110
            await asyncio.sleep(TICK)
        watching = loop.run_in_executor(pool, watch, service.url, seconds)
        row = await measure(
            loop.run_in_executor(pool, report, port, period, seconds),
            lambda: telemetry.received["counters"] - telemetry.refused.total(),
        )
        await watching
        service.stop()
        await running
    rounds = ", ".join(f"{count} {verdict}" for verdict, count in telemetry.rounds.items())
    return f"{row} | {telemetry.samples} | {rounds}"


async def bare(pool: Executor, port: int, period: float, seconds: float) -> str:
    count = 0

    async def read() -> None:
        nonlocal count
        async for message in client.messages:
            count += "requests" in json.loads(message.payload)

    async with aiomqtt.Client("127.0.0.1", port) as client:
        await client.subscribe("cdn/counters/#", qos=1)
        reader = asyncio.create_task(read())
        traffic = asyncio.get_running_loop().run_in_executor(pool, report, port, period, seconds)
        row = await measure(traffic, lambda: count)
        reader.cancel()
    return f"{row} | | "


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=150)
    parser.add_argument("--periods", type=float, nargs="+", default=[10, 1])
    args = parser.parse_args()
    print("| Receiver | Reports/s | Sent | Lost | Lag p50, ms | p99 | Worst | Samples | Rounds |")
    print("|---" * 9 + "|")
    cases = [("daemon", daemon, period, args.seconds) for period in args.periods]
    cases.append(("aiomqtt + `json.loads`", bare, args.periods[-1], 20))
    for name, receiver, period, seconds in cases:
        with (
            tempfile.TemporaryDirectory() as folder,
            Mosquitto(Path(folder)) as broker,
            ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool,
        ):
            row = asyncio.run(receiver(pool, broker.port, period, seconds))
        print(f"| {name} | {SIZE[0] / period:.0f} | {row} |", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"\nPeak memory of the daemon's own process: {peak:,.0f} MB")


if __name__ == "__main__":
    main()
