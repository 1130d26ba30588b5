"""The shipped configs of docs/dns.md, against a real PowerDNS and a real Unbound."""

import asyncio
import re
import time
from collections import Counter
from contextlib import ExitStack, closing
from http.client import HTTPConnection
from ipaddress import ip_network

import pytest

from controller.agents.access.addresses import Socket
from controller.agents.access.dns_settings import SteeredName
from controller.agents.access.proxies.dns import Dns, records
from tests.agents.dns_rig import IPS, NAME, SHIPPED, PowerDns, Unbound, subnets
from tests.agents.live_steering import LiveSteered, assert_refused, split
from tests.agents.rig import Agent, Cache
from tests.support.servers import BROKEN_JSON_REPLIES, BrokenServer, free_ports, stop, wait_until

FEW = subnets(40)


class Node(LiveSteered):
    def __init__(self, pdns, caches, name="paris", networks=None, **changes):
        if networks:
            changes["networks"] = list(map(ip_network, networks))
        super().__init__(Dns(name, pdns.settings(caches["ams"].port, **changes)))


@pytest.fixture
def caches():
    port = free_ports(1)
    with ExitStack() as stack:
        yield {name: stack.enter_context(Cache(name, port, ip)) for name, ip in IPS.items()}


@pytest.fixture
def pdns(folder, caches, request):
    with PowerDns(folder, *getattr(request, "param", ())) as server:
        server.wait_for_checks(caches["ams"].port)
        yield server


@pytest.fixture
def unbound(folder, pdns):
    with Unbound(folder, pdns) as resolver:
        yield resolver


async def test_shares_over_a_thousand_subnets(pdns, unbound, caches):
    node, clients = Node(pdns, caches), subnets(1000)
    await node.until(split(1, ams=0.7, fra=0.3), epoch=1, problems=None)
    first = unbound.sites(clients)
    print(Counter(first))
    assert Counter(first) == pytest.approx({"ams": 700, "fra": 300}, abs=60)

    await node.write(split(2, ams=0.6, fra=0.4))
    second = pdns.sites(clients)
    moved = Counter((old, new) for old, new in zip(first, second, strict=True) if old != new)
    print(Counter(second), moved)
    assert moved == pytest.approx({("ams", "fra"): 100}, abs=40)


def test_clients_that_honour_the_ttl_lose_no_request_in_a_drain(
    folder, controller, pdns, unbound, caches
):
    port, held, served = caches["ams"].port, {}, Counter()

    def all_clients_ask():
        for client in FEW:
            if (asked := time.monotonic()) >= held.get(client, ("", 0))[1]:
                addresses, ttl = unbound.resolve(client)
                held[client] = addresses[0], asked + ttl
            with closing(HTTPConnection(held[client][0], port, timeout=30)) as connection:
                connection.request("GET", "/video/1")
                served[connection.getresponse().read().decode()] += 1
        return controller.latest("access/paris/status").get("epoch")

    config = pdns.config(port)
    config.write_text(config.read_text().replace("ttl: 1s", "ttl: 2s"))
    with Agent(folder, controller.port, "access", "--node", "paris", "--config", config):
        controller.wait_for("access/paris/status", up={"video": ["ams", "fra", "origin"]})
        assert pdns.records() == {}, "nothing is written in shadow mode"
        controller.send("access/paris/split", split(1, ams=0.5, fra=0.5).encode())
        controller.wait_for("access/paris/status", epoch=1)
        all_clients_ask()
        assert served["fra"]

        controller.send("access/paris/split", split(2, ams=1).encode())
        sent = time.monotonic()
        wait_until(lambda: all_clients_ask() == 2, "the confirmation")
        caches["fra"].close()
        assert time.monotonic() - sent >= 2
        for _ in range(3):
            all_clients_ask()
        print(served)


async def test_each_epoch_is_confirmed_a_ttl_later_however_fast_they_come(pdns, caches):
    node, written, confirmed = Node(pdns, caches), {}, {}
    async with asyncio.timeout(30):
        while len(confirmed) < 3:
            written[epoch := len(written)] = time.monotonic()
            status = await node.step(split(epoch, ams=0.2 + epoch % 2 / 2, fra=0.3))
            if status.epoch is not None:
                confirmed.setdefault(status.epoch, time.monotonic())
            await asyncio.sleep(0.2)
    assert all(at - written[epoch] >= 1 for epoch, at in confirmed.items())


async def test_a_restart_with_a_shorter_ttl_waits_for_the_old_one(pdns, caches):
    await Node(pdns, caches, ttl=3).write(split(1, ams=1))
    node, began = Node(pdns, caches), time.monotonic()
    assert (await node.proxy.observe()).pools[NAME].serving == {"ams": 1}
    await node.until(split(2, fra=1), epoch=2)
    assert time.monotonic() - began >= 3
    assert pdns.resolve(FEW[0]) == ([IPS["fra"]], 1)


async def test_powerdns_leaves_dead_sites_with_no_agent_or_controller(pdns, caches):
    def given():
        return {ip for client in FEW for ip in pdns.resolve(client)[0]}

    await Node(pdns, caches).write(split(1, ams=0.5, fra=0.5))
    stop(pdns.process)
    pdns.start()
    assert pdns.sites(FEW[:1]) != ["origin"], "before its first check, the weights hold"
    for dying, left in [("ams", ["ams2", "fra"]), ("ams2", ["fra"]), ("fra", ["origin"])]:
        caches[dying].close()
        wait_until(lambda left=left: given() == {IPS[name] for name in left}, str(left))
    caches["origin"].close()
    wait_until(lambda: set(pdns.sites(FEW)) == {"ams", "fra"}, "the weights, with none up")


async def test_the_agent_probes_the_sites_and_fails_over(pdns, caches):
    node, command = Node(pdns, caches), split(1, ["fra", "origin"], ams=1)
    probing = asyncio.create_task(node.proxy.follow())
    await node.write(command)
    caches["ams"].health = 404
    assert (await node.problem(command, "health check of ams, /healthz answers 404")).down is None
    assert pdns.resolve(FEW[0])[0] == [IPS["ams2"]]
    caches["ams2"].health = 404
    assert (await node.until(command, up={"video": ["fra", "origin"]})).down is None
    assert set(pdns.sites(FEW)) == {"ams"}, "a wrong health path takes no traffic away"
    caches["ams"].health = caches["ams2"].health = 503
    await node.until(command, down={"video": ["ams"]})
    assert set(pdns.sites(FEW)) == {"fra"}
    probing.cancel()


async def test_a_site_that_only_powerdns_finds_down_is_reported(pdns, caches):
    node, command = Node(pdns, caches), split(1, fra=1)
    await node.write(command)
    caches["fra"].close()
    await node.until(command, down={"video": ["fra"]})
    caches["fra"].open()
    await node.until(command, down=None)


# With one Lua state for all queries, a client could also get the node of the client before.
@pytest.mark.parametrize("pdns", [["enable-lua-records=shared"]], indirect=True)
async def test_nodes_share_a_name(pdns, caches):
    nodes = [
        (Node(pdns, caches, "Zürich:1.a@b", ["10.0.0.0/16", "2001:db8::/32"]), split(1, ams=1)),
        (Node(pdns, caches, "europe", ["10.0.0.0/8"]), split(1, fra=1)),
        (Node(pdns, caches, "rest", ["0.0.0.0/0", "::/0"]), split(1, origin=1)),
    ]
    # All start at once, so each finds the name empty and writes over the others' networks.
    await asyncio.gather(*(node.until(command, epoch=1, problems=None) for node, command in nodes))
    clients = ["10.0.1.0", "10.1.0.0", "11.0.0.0"]
    assert pdns.sites(clients) == ["ams", "fra", "origin"]

    before = pdns.records()
    await nodes[1][0].write(split(2, origin=1))
    changed = {name for name, value in pdns.records().items() if value != before[name]}
    assert changed == {(f"europe._nodes.{NAME}.", "LUA")}

    rival = Node(pdns, caches, "rival", ["10.0.0.0/8"])
    assert "10.0.0.0/8 already belongs to europe" in await rival.refusal(split(1, ams=1))
    pdns.put(f"rest._nodes.{NAME}", "LUA")
    pdns.put(f"europe._nodes.{NAME}", "LUA")
    assert pdns.sites(clients) == ["ams"] * 3, "the clients of a deleted node are still answered"
    await rival.write(split(2, fra=1))
    assert pdns.sites(clients) == ["ams", "fra", "fra"]


async def test_nodes_whose_ttls_differ_do_not_fight(pdns, caches):
    first, second = Node(pdns, caches), Node(pdns, caches, "lyon", ["11.0.0.0/8"], ttl=2)
    await first.write(split(1, ams=1))
    await second.write(split(1, ams=1))
    await first.problem(split(2, fra=1), "has a TTL of 2s")
    assert pdns.resolve(FEW[0]) == ([IPS["fra"]], 2)


async def test_many_networks_and_ipv6(pdns, caches):
    sites = {site: [IPS[site], f"::ffff:{IPS[site]}"] for site in ("ams", "fra")}
    contents = {"video": SteeredName(name=NAME, sites=sites)}
    networks = [f"{each}/24" for each in subnets(2000)]
    await Node(pdns, caches, "rest", ["0.0.0.0/0"]).write(split(1, ams=1))
    await Node(pdns, caches, networks=networks, contents=contents).write(split(1, [], fra=1))
    assert pdns.sites(["10.7.0.0", "10.8.0.0"]) == ["fra", "ams"]
    assert pdns.resolve("10.7.0.0", "AAAA")[0] == ["::ffff:127.0.0.20"]
    assert pdns.resolve("10.8.0.0", "AAAA")[0] == []


async def test_a_record_that_does_not_answer_is_put_back(pdns, caches, monkeypatch):
    node = Node(pdns, caches)
    await node.write(split(1, fra=1))
    before = pdns.records()
    monkeypatch.setattr(records, "_PARTS", 0)
    for _ in range(2):
        assert f"answers SERVFAIL for {NAME} A" in await node.refusal(split(2, ams=1))
    assert pdns.records() == before
    assert set(pdns.sites(FEW)) == {"fra"}


async def test_records_that_someone_broke_are_written_again(pdns, caches):
    node, command = Node(pdns, caches), split(1, fra=1)
    await node.write(command)
    before = pdns.records()
    pdns.put(f"paris._nodes.{NAME}", "LUA", 'LUA "not Lua"')
    async with asyncio.timeout(30):
        while pdns.records() != before:
            await node.write(command)
            await asyncio.sleep(0.05)


@pytest.mark.parametrize("record", [("A", "127.0.0.99"), ("LUA", "A \"'127.0.0.99'\"")])
async def test_an_operators_own_records_are_never_replaced(pdns, caches, record):
    pdns.put(NAME, *record)
    before = pdns.records()
    assert "has records that no agent wrote" in await Node(pdns, caches).refusal(split(1, ams=1))
    assert pdns.records() == before


@pytest.mark.parametrize(
    ("flag", "cause"),
    [
        ("enable-lua-records=no", "is enable-lua-records set?"),
        ("edns-subnet-processing=no", "set edns-subnet-processing"),
        ("api-key=another", "answers 401"),
    ],
)
async def test_a_setting_that_powerdns_lacks_is_named(folder, caches, flag, cause):
    with PowerDns(folder, flag) as pdns:
        assert cause in await Node(pdns, caches).refusal(split(1, ams=1))
        assert "key" in flag or pdns.records() == {}


async def test_the_ttl_counts_from_when_every_server_has_the_record(folder, pdns, caches):
    with PowerDns(folder / "second") as second:
        node = Node(pdns, caches, servers=[Socket("127.0.0.1", s.port) for s in (pdns, second)])
        began = time.monotonic()
        while time.monotonic() - began < 1.5:
            status = await node.problem(split(1, ams=1), f"127.0.0.1:{second.port} has no TXT")
            assert status.epoch is None
            await asyncio.sleep(0.1)
        for (name, kind), contents in pdns.records().items():
            second.put(name.rstrip("."), kind, *contents)
        copied = time.monotonic()
        await node.until(split(1, ams=1), epoch=1, problems=None)
        assert time.monotonic() - copied >= 1


@pytest.mark.parametrize(("reply", "cause"), BROKEN_JSON_REPLIES)
async def test_a_broken_api_is_reported(folder, caches, reply, cause):
    with BrokenServer(reply) as server:
        changes = {"api": f"http://{server.address}", "timeout": 0.1 if reply is None else 30}
        problem = await Node(PowerDns(folder), caches, **changes).refusal(split(1, ams=1))
    assert re.search(f"PowerDNS at http://{server.address}.*{cause}", problem)


async def test_no_change_is_made_that_could_not_be_queried(pdns, caches):
    await Node(pdns, caches).write(split(1, fra=1))
    before = pdns.records()
    for reply, cause in [(b"", "empty or malformed"), (b"\0\3abc", "malformed"), (None, "within")]:
        with BrokenServer(reply) as server:
            ip, port = server.address.split(":")
            timeout = 1 if reply is None else 30
            node = Node(pdns, caches, servers=[Socket(ip, int(port))], timeout=timeout)
            assert cause in await node.refusal(split(2, ams=1))
        assert pdns.records() == before


async def test_steering_resumes_when_powerdns_is_back(pdns, caches):
    node = Node(pdns, caches)
    await node.write(split(1, fra=1))
    stop(pdns.process)
    assert "Cannot connect" in await node.refusal(split(2, ams=1))
    pdns.start().wait_for_checks(caches["ams"].port)
    assert set(pdns.sites(FEW)) == {"fra"}
    await node.until(split(2, ams=1), epoch=2)
    assert set(pdns.sites(FEW)) == {"ams"}


def test_a_cache_counts_its_requests_by_site(folder, controller):
    (log := folder / "paris.log").touch()
    text = (SHIPPED / "cache.yaml").read_text().replace("broker.example.net", "127.0.0.1")
    (config := folder / "cache.yaml").write_text(text.replace("/var/log/nginx", str(folder)))
    flags = "--node", "paris", "--reporter", "ams", "--count-only", "--period", "100ms"
    with Agent(folder, controller.port, "access", *flags, "--config", config):
        controller.wait_for("counters/paris/ams", requests={"video": 0})
        log.write_text('10.0.0.1 - - [05/Jan/2026:14:30:00 +0000] "GET /video/1 HTTP/1.1" 200 9\n')
        controller.wait_for("counters/paris/ams", by_site={"video": {"ams": 1}})


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("name: video.", "name: v') os.exit() --.", "expected a domain name"),
        ("video.cdn.example.net", "video.example.net", "not below the zone"),
        ("fra: 192.0.2.20", "fra: fra.example.net", "expected an IP address"),
        ("fra: 192.0.2.20", 'fra: "fe80::1%\'"', "expected an IP address"),
        ("fra: 192.0.2.20", "fra: [192.0.2.20, '2001:db8::1']", "ams has no IPv6 address"),
        ("10.0.0.0/8", "10.0.0.1/8", "has host bits set"),
        ("10.0.0.0/8", '"fe80::%\'/64"', "expected a network"),
        ("ttl: 30s", "ttl: 1500ms", "ttl"),
        ("api_key_file: pdns-api-key", "", "give either this or api_key_credential"),
        ("api_key_file: pdns-api-key", "api_key: secret", "api_key_file"),
    ],
)
def test_mistakes_in_the_config(folder, old, new, cause):
    assert_refused(folder, (SHIPPED / "agent.yaml").read_text().replace(old, new), cause)


def test_labels_are_plain_and_distinct():
    labels = list(map(records.label_of, ["paris", "Paris", "a.b", "a:b", "a-b", "é" * 128]))
    assert len(set(labels)) == 6 and labels[0] == "paris"
    assert all(re.fullmatch("[a-z0-9_-]{1,63}", label) for label in labels)
