"""Restart a persistent Mosquitto cleanly, again and again, under load with the real agents.

python -m benchmarks.faults.broker [--restarts 20] [--stop 180]
"""

import argparse
import asyncio
import os
import re
import time
from collections.abc import Callable
from typing import NamedTuple

from controller.base.names import ORIGIN
from controller.errors import OperationError
from examples.edge.load import Load
from examples.edge.stack import DISTANCES, SITES, Stack, check_programs
from examples.edge.watch import Watch

_QUIET_SAMPLES = 20
"""Without a replica started or retired, for the fleet to count as settled."""
_PATIENCE = 180.0


class Outcome(NamedTuple):
    requests: int
    failed: int
    at_origin: int
    removed: int
    added: int


class PersistentStack(Stack):
    def stop_broker(self) -> None:
        """As `systemctl stop` does. Mosquitto sends every last will, and stores them."""
        process = self._processes.pop("broker")
        process.terminate()
        process.wait()

    def start_broker(self) -> None:
        port = self.ports["broker"]
        text = "user root\n" if os.geteuid() == 0 else ""
        text += f"persistence true\npersistence_location {self.folder}/\n"
        text += f"set_tcp_nodelay true\nlistener {port} 127.0.0.1\nallow_anonymous true\n"
        self._start("broker", "mosquitto", "-c", self._write("mosquitto.conf", text), port=port)

    _start_broker = start_broker

    def all_connected(self) -> bool:
        clients = set(re.findall(r" as (cdn-\S+)", self.log("broker")))
        return len(clients) > len(SITES) + len(DISTANCES)

    def changes(self) -> tuple[int, int]:
        """The replicas that the site agents have retired, and started."""
        logs = "".join(map(self.log, SITES))
        return logs.count("retiring "), logs.count("starting ")


async def measure(period: float, restarts: int, stop: float) -> Outcome:
    with PersistentStack(period, "greedy") as stack:
        watch = Watch(stack.ports["broker"])
        load = Load({node: stack.ports[node] for node in DISTANCES}, watch)
        jobs = [asyncio.create_task(job) for job in (watch.run(), load.run())]
        try:
            await _settle(stack, period)
            began, before = time.monotonic(), stack.changes()
            for away in [0.0] * restarts + [stop]:
                await asyncio.to_thread(stack.stop_broker)
                await asyncio.sleep(away)
                await asyncio.to_thread(stack.start_broker)
                await _until(stack, stack.all_connected, "every client to reconnect")
                # Long enough for a placement, made on what the broker has replayed.
                await asyncio.sleep(4 * period)
            await asyncio.sleep(_QUIET_SAMPLES * period)
            requests = load.between(began, time.monotonic())
            await _until(stack, lambda: all(r.done for r in requests), "the last answers")
            sites = [request.site for request in requests]
            removed, added = (now - was for now, was in zip(stack.changes(), before, strict=True))
            return Outcome(len(sites), sites.count(None), sites.count(ORIGIN), removed, added)
        finally:
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)


async def _settle(stack: PersistentStack, period: float) -> None:
    last, since = stack.changes(), time.monotonic()

    def settled() -> bool:
        nonlocal last, since
        if (changes := stack.changes()) != last or not any(changes):
            last, since = changes, time.monotonic()
        return time.monotonic() - since > _QUIET_SAMPLES * period

    await _until(stack, settled, "the replicas to settle")


async def _until(stack: Stack, condition: Callable[[], bool], what: str) -> None:
    deadline = time.monotonic() + _PATIENCE
    while not condition():
        stack.check()
        if time.monotonic() > deadline:
            raise OperationError(f"timed out waiting for {what}")
        await asyncio.sleep(0.2)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--restarts", type=int, default=20)
    parser.add_argument("--stop", type=float, default=180, help="seconds of the one long stop")
    options = parser.parse_args()
    check_programs()
    outcome = asyncio.run(measure(1.0, options.restarts, options.stop))
    print("| Restarts | Long stop | Requests | Failed | At the origin | Removed | Added |")
    print("|---" * 7 + "|")
    counts = " | ".join(f"{count:,}" for count in outcome)
    print(f"| {options.restarts} | {options.stop:g} s | {counts} |")
    return int(bool(outcome.failed or outcome.at_origin or outcome.removed))


if __name__ == "__main__":
    raise SystemExit(main())
