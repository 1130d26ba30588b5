"""The shipped configs of docs/envoy.md, against a real Envoy."""

import json
import re
import subprocess
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path

import pytest
import yaml

from controller.agents.access.proxies import envoy as steering
from controller.agents.access.settings import AccessSettings
from controller.agents.access.sources.envoy import EnvoyCounter
from controller.errors import OperationError
from controller.formats.documents import load_model
from tests.agents.live_steering import LiveSteered, assert_refused, split
from tests.agents.rig import Agent, answers, get, named_servers
from tests.support.live import Controller
from tests.support.servers import (
    BROKEN_JSON_REPLIES,
    BrokenServer,
    free_ports,
    program,
    stop,
    wait_until,
)

SHIPPED = Path(__file__).parents[2] / "config/access/envoy"
GUIDE = Path(__file__).parents[2] / "docs/envoy.md"
EXAMPLES = {"ams": "192.0.2.10", "ams2": "192.0.2.11", "fra": "192.0.2.20", "origin": "192.0.2.80"}


class Envoy:
    """The shipped files, with loopback addresses. `without` are keys to take from the cluster."""

    def __init__(self, folder, addresses, cluster="video", without=(), checks="0.1s", wait="2s"):
        self.port = free_ports(2)
        self.admin, self.config = self.port + 1, folder / "agent.yaml"
        self.file, self._bootstrap = folder / f"{cluster}.json", folder / "bootstrap.yaml"
        swaps = {
            "broker.example.net": "127.0.0.1",
            "/var/lib/cdn-access-agent/video.json": str(self.file),
            "/var/lib/cdn-access-agent": str(folder),
            "0.0.0.0, port_value: 10000": f"127.0.0.1, port_value: {self.port}",
            "9901": str(self.admin),
            "interval: 1s": f"interval: {checks}",
            " timeout: 2s": f" timeout: {wait}",
            "cluster: video": f"cluster: '{cluster}'",
            "name: video": f"name: '{cluster}'",
            '"video"': f'"{cluster}"',
            '192.0.2.20", "port_value": 8080': addresses["fra"].replace(":", '", "port_value": '),
        } | {f"{ip}:8080": addresses[name] for name, ip in EXAMPLES.items()}
        pattern = re.compile("|".join(map(re.escape, swaps)))
        agent, bootstrap, first = (
            pattern.sub(lambda match: swaps[match[0]], (SHIPPED / name).read_text())
            for name in ("agent.yaml", "bootstrap.yaml", "video.json")
        )
        assert "192.0.2" not in agent + bootstrap + first
        bootstrap = yaml.safe_load(bootstrap)
        for key in without:
            del bootstrap["static_resources"]["clusters"][0][key]
        self._bootstrap.write_text(yaml.safe_dump(bootstrap))
        self.config.write_text(
            agent + f"  clusters: {{'{cluster}': video}}\n" * (cluster != "video")
        )
        self.file.write_text(first)
        self.settings = load_model(self.config, AccessSettings).envoy

    def steered(self, **changes):
        return LiveSteered(steering.Envoy(self.settings.model_copy(update=changes)))

    def answers(self, count):
        return answers(self.port, count, "/video/1")

    def start(self):
        flags = ["--disable-hot-restart", "--concurrency", "1", "--log-level", "error"]
        self.process = subprocess.Popen([program("envoy"), "-c", self._bootstrap, *flags])
        wait_until(self._ready, "Envoy")
        return self

    def _ready(self):
        assert self.process.poll() is None
        with suppress(OSError):
            return get(self.admin, "/ready")[0] == 200

    __enter__ = start

    def __exit__(self, *_):
        stop(self.process)


@contextmanager
def fast_envoy(folder, **options):
    sites, addresses = named_servers(folder, *EXAMPLES)
    with sites, Envoy(folder, addresses, **options) as envoy:
        yield envoy


@pytest.fixture
def envoy(folder, caches):
    with Envoy(folder, {name: cache.address for name, cache in caches.items()}) as proxy:
        yield proxy


@contextmanager
def load(port, connections=4):
    """Counts the statuses and bodies of requests that are sent without pause."""
    served, done = Counter(), threading.Event()

    def client():
        seen = Counter()
        with closing(HTTPConnection("127.0.0.1", port, timeout=30)) as connection:
            while not done.is_set():
                connection.request("GET", "/video/1")
                reply = connection.getresponse()
                seen[reply.status, reply.read().decode()] += 1
        return seen

    with ThreadPoolExecutor(connections) as pool:
        clients = [pool.submit(client) for _ in range(connections)]
        try:
            yield served
        finally:
            done.set()
        for each in clients:
            served.update(each.result())


@pytest.mark.parametrize("without", [(), ["common_lb_config"]])
async def test_shares_are_within_a_point(folder, without):
    with fast_envoy(folder, without=without) as envoy:
        agent = envoy.steered()
        command = split(1, ams=0.62, fra=0.33, origin=0.05)
        await agent.until(command, epoch=1, up={"video": ["ams", "fra"]}, problems=None)
        served = envoy.answers(1000)
        print(served)
        assert served == pytest.approx({"ams": 310, "ams2": 310, "fra": 330, "origin": 50}, abs=5)

        written = envoy.file.stat().st_mtime_ns
        await agent.apply(command.model_copy(update={"epoch": 2}))
        assert envoy.file.stat().st_mtime_ns == written


async def test_fifty_changes_under_load_lose_no_request(folder):
    with fast_envoy(folder) as envoy:
        agent, counter = envoy.steered(), EnvoyCounter(envoy.settings)
        shares = [{"ams": 1}, {"ams": 0.3, "fra": 0.7}, {"fra": 1}, {"fra": 0.5, "origin": 0.5}]
        with load(envoy.port) as served:
            for epoch in range(50):
                await agent.write(split(epoch, **shares[epoch % 4]))
        print(served)
        assert set(served) == {(200, name) for name in EXAMPLES}

        counters = await counter.count()
        assert counters.requests == {"video": served.total()}
        assert counters.by_site["video"] == {
            "ams": served[200, "ams"] + served[200, "ams2"],
            "fra": served[200, "fra"],
            "origin": served[200, "origin"],
        }
        assert counters.bytes["video"] > 3 * served.total()


async def test_envoy_leaves_dead_sites_with_no_agent_or_controller(envoy, caches):
    def settles_at(*names):
        def settled():
            served = envoy.answers(20)
            assert served.keys() <= caches.keys(), "a request was lost"
            return served.keys() == set(names)

        wait_until(settled, f"only {names} to serve")

    command = split(1, ["fra", "origin"], ams=1)
    await envoy.steered().until(command, epoch=1, up={"video": ["ams", "fra"]})
    settles_at("ams", "ams2")
    for dying, left in [("ams", "ams2"), ("ams2", "fra"), ("fra", "origin")]:
        caches[dying].close()
        settles_at(left)

    stop(envoy.process)
    caches["fra"].open()
    envoy.start()
    settles_at("fra")


async def test_a_dead_sites_requests_go_to_a_live_site_before_any_check_fails(folder, caches):
    envoy = Envoy(folder, {name: cache.address for name, cache in caches.items()}, checks="600s")
    with envoy:
        command = split(1, ["origin"], ams=0.5, fra=0.5)
        await envoy.steered().until(command, epoch=1, up={"video": ["ams", "fra"]})
        caches["fra"].close()
        assert envoy.answers(100).keys() == {"ams", "ams2"}


async def test_sites_that_lack_the_health_path_keep_their_traffic(folder, caches):
    caches["ams"].health, caches["ams2"].health, caches["fra"].health = 404, 301, 503
    with Envoy(folder, {name: cache.address for name, cache in caches.items()}) as envoy:
        status = {"up": {"video": ["ams"]}, "down": {"video": ["fra"]}}
        await envoy.steered().until(split(1, ams=1), epoch=1, **status)
        assert envoy.answers(4) == {"ams": 2, "ams2": 2}


async def test_the_agent_divides_a_dead_sites_share_and_reports_it(envoy, caches):
    agent = envoy.steered()
    failover = {"video": {"ams": {"fra": 0.8, "origin": 0.2}}}
    command = split(1, ams=1).model_copy(update={"failover": failover})
    await agent.until(command, epoch=1, up={"video": ["ams", "fra"]})
    caches["ams"].health = caches["ams2"].health = 503
    await agent.until(command, up={"video": ["fra"]}, down={"video": ["ams"]})
    assert envoy.answers(50) == pytest.approx({"fra": 40, "origin": 10}, abs=1)


async def test_a_new_site_is_not_down_before_its_first_check(folder, caches):
    with BrokenServer(None) as slow:
        addresses = {name: cache.address for name, cache in caches.items()}
        with Envoy(folder, addresses | {"ams": slow.address}, wait="600s") as envoy:
            ams, fra = (envoy.settings.contents["video"][site][:1] for site in ("ams", "fra"))
            agent = envoy.steered(contents={"video": {"ams": ams, "fra": fra}})
            await agent.write(split(1, [], ams=1))
            assert (await agent.step()).down is None
            assert envoy.answers(3) == {"fra": 3}


async def test_demand_does_not_vanish_in_an_outage(envoy, caches):
    counter = EnvoyCounter(envoy.settings)
    await envoy.steered().until(split(1, fra=1), epoch=1, up={"video": ["ams", "fra"]})
    boot = (await counter.count()).boot
    for cache in caches.values():
        cache.close()
    assert not envoy.answers(10).keys() & caches.keys()
    assert (await counter.count()).requests == {"video": 10}

    empty = json.loads(envoy.file.read_text())
    empty["resources"][0]["endpoints"] = []
    (draft := envoy.file.with_name("draft")).write_text(json.dumps(empty))
    draft.replace(envoy.file)
    wait_until(lambda: "127.0.0.1" not in get(envoy.admin, "/clusters")[1], "no endpoints")
    assert envoy.answers(7) == {"no healthy upstream": 7}
    counters = await counter.count()
    assert (counters.boot, counters.requests) == (boot, {"video": 17})

    stop(envoy.process)
    with pytest.raises(OperationError, match=r"Envoy at .*Cannot connect"):
        await counter.count()
    envoy.start()
    counters = await counter.count()
    assert counters.boot != boot and counters.requests == {"video": 0}


async def test_names_stay_text(folder):
    with fast_envoy(folder, cluster="vidéo.v1:a@b") as envoy:
        sites = envoy.settings.contents["video"]
        agent = envoy.steered(contents={"video": {"z:ü.1": sites["ams"], "fra": sites["fra"]}})
        command = split(1, **{"z:ü.1": 0.5, '"}]\n': 0.5})
        await agent.until(command, epoch=1, up={"video": ["fra", "z:ü.1"]})
        assert envoy.answers(10).keys() == {"ams", "ams2"}
        assert (await EnvoyCounter(envoy.settings).count()).requests == {"video": 10}


async def test_a_file_that_envoy_does_not_load_is_put_back(folder, envoy, monkeypatch):
    before = envoy.file.read_text()
    (folder / "wrong").mkdir()
    agent = envoy.steered(folder=folder / "wrong", timeout=0.5)
    # Only the wait for the file is to be short, and not that for each answer of a busy Envoy.
    monkeypatch.setattr(agent.proxy, "_api", steering.AdminApi(envoy.settings))
    assert "wrong/video.json does not exist" in (await agent.step()).problems[0]
    assert "video.json: No such file" in await agent.refusal(split(1, ams=1))
    (unwatched := folder / "wrong/video.json").write_text(before)
    assert "did not load it within 0.5s" in await agent.refusal(split(2, origin=1))
    assert unwatched.read_text() == before

    monkeypatch.setattr(steering, "_OVERPROVISIONING", 0)
    agent = envoy.steered()
    for _ in range(2):
        assert "Envoy rejected it" in await agent.refusal(split(3, ams=1))
    assert envoy.file.read_text() == before
    assert envoy.answers(5) == {"fra": 5}


async def test_what_the_bootstrap_lacks_is_reported(folder):
    with fast_envoy(folder, without=["health_checks"]) as envoy:
        status = await envoy.steered(clusters={"video": "video", "vod": "video"}).step()
        assert status.up is None
        assert status.problems == [
            "cluster video has no health_checks, so it cannot fail over",
            "Envoy has no cluster vod",
        ]
        with pytest.raises(OperationError, match=r"no statistic cluster\.vod\."):
            await EnvoyCounter(
                envoy.settings.model_copy(update={"clusters": {"vod": "video"}})
            ).count()


async def test_an_endpoint_that_envoy_keeps_after_its_removal_is_reported(folder):
    with fast_envoy(folder, without=["ignore_health_on_host_removal"]) as envoy:
        agent = envoy.steered(contents={"video": {"ams": envoy.settings.contents["video"]["ams"]}})
        await agent.write(split(1, [], ams=1))
        assert "needs ignore_health_on_host_removal" in (await agent.step()).problems[0]


@pytest.mark.parametrize(("reply", "cause"), BROKEN_JSON_REPLIES)
async def test_a_broken_admin_interface_changes_nothing(folder, reply, cause):
    envoy = Envoy(folder, {name: f"127.0.0.1:{n}" for n, name in enumerate(EXAMPLES, 1)})
    before = envoy.file.read_text()
    with BrokenServer(reply) as server:
        changes = {"admin": f"http://{server.address}", "timeout": 0.1 if reply is None else 30}
        problem = await envoy.steered(**changes).refusal(split(1, ams=1))
        assert re.search(f"Envoy at http://{server.address}.*{cause}", problem)
        with pytest.raises(OperationError, match=cause):
            await EnvoyCounter(envoy.settings.model_copy(update=changes)).count()
    assert envoy.file.read_text() == before


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("192.0.2.20:8080", "fra.example.net:8080", "expected IP:PORT"),
        ("192.0.2.20:8080", "192.0.2.20", "expected IP:PORT"),
        ("192.0.2.20:8080", "192.0.2.10:8080", "given twice, for ams and fra"),
        ("http://", "http://me:secret@", "expected only an address"),
        ("  contents:", "  clusters: {vod: films}\n  contents:", "vod is for films"),
        ("envoy:", "haproxy: {socket: s}\nenvoy:", "one agent steers one proxy"),
    ],
)
def test_mistakes_in_the_config(folder, old, new, cause):
    assert_refused(folder, (SHIPPED / "agent.yaml").read_text().replace(old, new), cause)


def test_the_agent_from_shadow_mode_to_control(folder, controller, envoy):
    flags = "--node", "paris", "--period", "100ms", "--config", envoy.config
    before = envoy.file.read_text()
    with Agent(folder, controller.port, "access", *flags):
        assert envoy.answers(5) == {"fra": 5}
        controller.wait_for("counters/paris", requests={"video": 5}, by_site={"video": {"fra": 5}})
        assert envoy.file.read_text() == before
        controller.send("access/paris/split", {"epoch": 7, "split": {"video": {"ams": 1}}})
        controller.wait_for("access/paris/status", epoch=7, up={"video": ["ams", "fra"]})
        assert envoy.answers(4) == {"ams": 2, "ams2": 2}


def test_the_daemon_of_the_guide_steers_drains_and_fails_over(folder, mosquitto, envoy, caches):
    [text] = re.findall(r"(?s)```yaml\n(.*?)```", GUIDE.read_text(encoding="utf-8"))
    network = yaml.safe_load(text) | {"rollout": {"grace": "1s"}}
    del network["mqtt"]

    def settles_at(*names):
        def settled():
            served = envoy.answers(4)
            assert served.keys() <= caches.keys(), "a request was lost"
            return served.keys() == set(names)

        wait_until(settled, f"only {names} to serve")

    flags = "--node", "paris", "--period", "200ms", "--config", envoy.config
    with (
        Agent(folder, mosquitto.port, "access", *flags),
        Controller(folder / "daemon", mosquitto.port, **network) as daemon,
    ):
        settles_at("ams", "ams2")
        assert daemon.metric("cdn_replicas_ready", site="ams") == 2

        network["sites"]["ams"]["drain"] = True
        daemon.reload(**network)
        settles_at("fra")

        caches["fra"].close()
        daemon.wait_for_log("its proxy finds fra down")
        settles_at("origin")
