"""Memory over many rounds of the real daemon, on a real broker, with a clock that skips ahead.

python -m benchmarks.daemon.soak [--rounds 10000]
"""

import argparse
import asyncio
import os
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import aiohttp

from benchmarks.daemon.network import Generated
from controller.config import Config
from controller.daemon.clock import SteppedClock
from controller.daemon.service import Daemon
from controller.protocol.mqtt import Outgoing, connect
from controller.solvers.solve import SIMULATION_WORK
from tests.support.servers import Mosquitto

PERIOD = 10


def resident(pid: int) -> float:
    """Megabytes."""
    return int(re.findall(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[0]) / 1024


def descendants(pid: int) -> list[int]:
    lists = Path(f"/proc/{pid}/task").glob("*/children")
    children = [int(child) for path in lists for child in path.read_text().split()]
    return children + [pid for child in children for pid in descendants(child)]


async def until(condition: Callable[[], bool]) -> None:
    while not condition():  # noqa: ASYNC110
        await asyncio.sleep(0.001)


async def soak(folder: str, broker: Mosquitto, rounds: int) -> None:
    network, clock = Generated(8, 3, 2), SteppedClock(time.time())
    settings = network.settings(
        mqtt={"port": broker.port},
        state_dir=folder,
        interval=f"{PERIOD}s",
        rollout={"confirm": False},
        solver={"work_limit": SIMULATION_WORK, "time_limit": "10s"},
    )
    config = Config.model_validate(settings)
    daemon = Daemon(config, clock=clock)
    running, telemetry = asyncio.create_task(daemon.run()), daemon.telemetry
    await until(lambda: daemon.idle)
    print("| Rounds | Daemon, MB | Solver, MB | Mosquitto, MB | Open files |\n" + "|---" * 5 + "|")
    async with (
        connect(config.mqtt, "soak", lambda _: None) as fleet,
        aiohttp.ClientSession(daemon.url, raise_for_status=True) as browser,
    ):
        for done in range(rounds + 1):
            reports = [Outgoing(*report, False) for report in network.reports(clock.now(), PERIOD)]
            await fleet.publish_all(reports)
            sent = (done + 1) * len(reports)
            await until(lambda sent=sent: telemetry.received["counters"] == sent)
            clock.advance(PERIOD)
            daemon.wake()
            await until(lambda: daemon.idle)
            if done % 10 == 0:
                for path in ("metrics", "status.json"):
                    await (await browser.get(path)).read()
            if done and (done % (rounds // 5) == 0 or done == rounds // 10):
                solver = set(descendants(os.getpid())) - {broker.process.pid}
                print(
                    f"| {telemetry.rounds.total():,} | {resident(os.getpid()):.1f} "
                    f"| {sum(map(resident, solver)):.1f} | {resident(broker.process.pid):.1f} "
                    f"| {len(os.listdir('/proc/self/fd'))} |",  # noqa: PTH208
                    flush=True,
                )
    daemon.stop()
    await running


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10_000)
    rounds = parser.parse_args().rounds
    with tempfile.TemporaryDirectory() as folder, Mosquitto(Path(folder)) as broker:
        asyncio.run(soak(folder, broker, rounds))


if __name__ == "__main__":
    main()
