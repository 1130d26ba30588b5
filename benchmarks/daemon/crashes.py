"""Kill the daemon at random moments, while its fleet is kept in the middle of a change.

python -m benchmarks.daemon.crashes [--kills 100]
"""

import argparse
import json
import random
import tempfile
import threading
import time
from collections import deque
from pathlib import Path

from controller.daemon.store import Store
from tests.support.live import PERIOD, Controller, Peer
from tests.support.servers import Mosquitto, wait_until

SAMPLES_PER_INTERVAL = 3
INTERVAL = SAMPLES_PER_INTERVAL * PERIOD
CAPACITY = 100
NODES = "paris", "warsaw"


class Fleet(Peer):
    """Agents that obey after a moment, and judge every removal against the traffic it had."""

    def __init__(self, port: int) -> None:
        super().__init__(port, **dict.fromkeys(NODES, 500.0))
        self.applied: dict[str, dict[str, float]] = {node: {} for node in NODES}
        self.heard = deque([dict(self.rates)], maxlen=2)
        """The demand now and before its last change, which the daemon may not have seen yet."""
        self.removals = self.harmful_removals = 0

    def _record(self, client, data, message) -> None:
        super()._record(client, data, message)
        _, kind, name, *_ = message.topic.split("/")
        if message.topic.endswith("/replicas"):
            self._judge(name, json.loads(message.payload))
        if message.topic.endswith(("/replicas", "/split")):
            obey = self.site_obeys if kind == "sites" else self._apply
            threading.Timer(random.uniform(0, PERIOD), obey, [name]).start()

    def _apply(self, node: str) -> None:
        command = self.latest[f"access/{node}/split"]
        self.applied[node] = command["split"]["video"]
        self.publish(f"access/{node}/status", {"online": True, "epoch": command["epoch"]}, True)

    def _judge(self, site: str, command: dict) -> None:
        topic = f"sites/{site}/replicas"
        counts = [body["replicas"]["video"] for name, body in self.commands() if name == topic]
        if len(counts) > 1 and counts[-1] < counts[-2]:
            load = sum(
                min(rates[node] for rates in self.heard) * self.applied[node].get(site, 0)
                for node in NODES
            )
            self.removals += 1
            self.harmful_removals += command["replicas"]["video"] * CAPACITY < load * 0.999

    def change_demand(self) -> None:
        self.rates = {node: random.uniform(100, 2500) for node in NODES}
        self.heard.append(self.rates)


def last_learned(state: Path) -> float:
    """When the newest report in the stored state arrived."""
    stored = Store(state).load("learned")
    return float(stored[0]["meter.times"].values[:, 1].max()) if stored else 0.0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=100)
    kills = parser.parse_args().kills
    random.seed(1)
    lost = []
    with (
        tempfile.TemporaryDirectory() as folder,
        Mosquitto(Path(folder)) as broker,
        Fleet(broker.port) as fleet,
    ):
        rollout = {"warmup": "200ms", "scale_down_delay": "0s"}
        run = Controller(Path(folder), broker.port, interval=f"{INTERVAL:.1f}s", rollout=rollout)
        for kill in range(kills):
            run.start().wait_for_log("status page")
            up = time.time()
            # One kill in five lands during the start, while the placement is being adopted.
            if kill % 5 != 4:
                wait_until(lambda: fleet.controller.get("online"), "the daemon to lead")
                up = time.time()
                run.wait_for_samples(3)
                fleet.change_demand()
            time.sleep(random.uniform(0, 0.8 if kill % 5 == 4 else 4 * INTERVAL))
            killed = time.time()
            run.kill()
            lost.append(int((killed - max(last_learned(run.state), up)) / PERIOD))
            assert "Traceback" not in run.log, run.log
            wait_until(lambda: not fleet.controller.get("online"), "the last will")
        damaged = len(list(run.state.glob("*.damaged-*")))

    newest: dict[str, int] = {}
    lowered = 0
    for topic, body in fleet.commands():
        lowered += body["epoch"] <= newest.get(topic, -1)
        newest[topic] = body["epoch"]
    print("| Kills | Commands | With an epoch that did not rise | Removals |", end="")
    print(" Of a needed replica | Damaged stores | Most samples lost |\n" + "|---" * 7 + "|")
    print(
        f"| {kills} | {len(fleet.commands()):,} | {lowered} | {fleet.removals} "
        f"| {fleet.harmful_removals} | {damaged} "
        f"| {max(lost)} of the {SAMPLES_PER_INTERVAL} in an interval |"
    )


if __name__ == "__main__":
    main()
