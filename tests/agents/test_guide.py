"""The commands and edits of docs/haproxy.md, under load."""

import json
import os
import re
import shlex
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from examples.edge.stack import guide_defaults
from tests.agents.rig import Haproxy, get, viewers
from tests.support.servers import CLI, Service, cli, free_ports, wait_until

GUIDE = (Path(__file__).parents[2] / "docs" / "haproxy.md").read_text()
COMMANDS = "".join(re.findall(r"(?s)```sh\n(.*?)```", GUIDE)).splitlines()


class Command(Service):
    def __init__(self, line):
        self._words = shlex.split(line.removeprefix("cdn-controller"))

    def start(self):
        return self.launch([*CLI, *self._words], Path(f"{id(self)}.log"), os.environ)


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def edit(path, old, new):
    text, count = re.subn(old, new, Path(path).read_text())
    assert count, f"{old} is not in {path}"
    Path(path).write_text(text)


def init(proxy):
    """Also moves the files to free ports and a quick pace. Returns a reader of the status."""
    done = cli(*shlex.split(COMMANDS[0].replace("/run/haproxy/admin.sock", proxy.socket.name))[1:])
    assert done.returncode == 0, done.stderr
    port = free_ports(2)
    quick = f"http: {{listen: '127.0.0.1:{port + 1}'}}\nsample_period: 500ms\ninterval: 1s\n"
    edit("controller.yaml", "1883}\n", f"{port}}}\n{quick}solver: {{method: greedy}}\n")
    edit("agent.yaml", "1883}\n", f"{port}}}\nperiod: 500ms\n")

    def status():
        with suppress(OSError, ValueError):
            return json.loads(get(port + 1, "/status.json")[1])
        return {"sites": [], "nodes": []}

    return status


def served_next(seen, count):
    first = len(seen)
    wait_until(lambda: len(seen) >= first + count, "requests")
    return Counter(body for _, _, body, _ in seen[first : first + count])


def test_five_commands_and_two_edits_lead_to_live_control(folder, caches):
    _, shadow, agent, reload, live = COMMANDS
    servers = [f"server {name} {caches[name].address}" for name in ("ams", "fra")]
    with (
        Haproxy(folder, {"video": servers}) as proxy,
        viewers(proxy.port, {"www": "/video"}) as seen,
    ):
        status = init(proxy)
        with Command(agent) as access:
            with Command(shadow):
                wait_until(lambda: sum(bool(s["load"]) for s in status()["sites"]) == 2, "loads")
                assert proxy.weights() == {"ams": 1, "fra": 1}

                added = GUIDE.partition("\nbackend video\n")[2].partition("```")[0]
                added = re.sub(r"(\w+)\.example\.net:\d+", lambda m: caches[m[1]].address, added)
                edit(proxy.config, "\ndefaults\n", f"\ndefaults\n{guide_defaults()}")
                edit(proxy.config, r"\Z", added)
                assert reload == "sudo systemctl reload haproxy"
                proxy.reload()

            edit("controller.yaml", r"replica_capacity: \d+", "replica_capacity: 500")
            edit("controller.yaml", r"distances: .*", "distances: {ams: 9, fra: 14}")
            edit("controller.yaml", r"(?s) +pinned_split:.*", "")
            with Command(live):
                wait_until(lambda: proxy.weights()["fra"] == 0, "the nearest site")
                assert served_next(seen, 21)["ams"] >= 20

            # As under its old config, HAProxy turns to the other cache with no help.
            access.kill()
            caches["ams"].close()
            assert served_next(seen, 21)["fra"] >= 20

    assert {entry[1:3] for entry in seen} == {(200, "ams"), (200, "fra")}


def test_the_files_as_they_are_move_no_traffic(folder, caches):
    _, _, agent, _, live = COMMANDS
    weights = {"ams": 1, "ams2": 1, "fra": 2, "origin": 0}
    video = [f"server {name} {caches[name].address} weight {n}" for name, n in weights.items()]
    video.append(f"server spare {caches['origin'].address} backup")
    backends = {"video": video, "shop": ["balance source", "cookie id insert", *video]}
    with Haproxy(folder, backends) as proxy, viewers(proxy.port, {"www": "/video"}) as seen:
        status = init(proxy)
        with Command(live), Command(agent) as access:
            steered = {"ams": 128, "ams2": 128, "fra": 256, "origin": 0, "spare": 1}
            wait_until(lambda: proxy.weights() == steered, "the pinned split")
            assert served_next(seen, 100) == pytest.approx(
                {"ams": 25, "ams2": 25, "fra": 50}, abs=2
            )
            wait_until(lambda: status()["nodes"][0]["evidence"] == "measured", "counters")
            assert proxy.weights() == steered
            assert proxy.weights("shop") == weights | {"spare": 1}
            assert "shop" not in json.dumps(status()["notices"]) + access.log
            proxy.ask("set server video/fra state maint")
            wait_until(lambda: proxy.weights()["fra"] == 0, "the failover")
            assert served_next(seen, 60).keys() >= {"ams", "ams2"}

    assert {entry[1:3] for entry in seen} == {(200, "ams"), (200, "ams2"), (200, "fra")}
