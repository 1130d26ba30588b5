"""Sites that fail, and host names, against a real nginx set up as docs/agents.md says."""

import asyncio
import re
import socket
from contextlib import asynccontextmanager
from pathlib import Path

import pytest

from controller.agents.access.probes import Prober
from controller.agents.access.proxies import proxy_for
from controller.agents.access.settings import AccessSettings, ProbeSettings
from controller.agents.access.sources import source_for
from controller.protocol.messages import SplitCommand
from tests.agents.rig import Cache, Nginx, Steered, answers, get
from tests.agents.test_nginx import wait_for_new_workers_alone
from tests.support.servers import free_ports, wait_until

GUIDE = (Path(__file__).parents[2] / "docs" / "agents.md").read_text()
STYLES = pytest.mark.parametrize("style", ["upstream", "split_clients"])


def split(fallback=("fra", "origin"), content="video", **shares):
    return SplitCommand(epoch=1, split={content: shares}, fallback={content: list(fallback)})


class Node(Steered):
    def served(self, count):
        wait_for_new_workers_alone(self.nginx)
        return answers(self.nginx.port, count, "/video/a")


@asynccontextmanager
async def node(
    folder, addresses, style="upstream", health=None, first=None, content="video", **more
):
    port, file, log = free_ports(2), folder / "split.conf", folder / "access.log"
    block, seed = re.findall(r"```nginx\n(.*?)```", GUIDE, re.DOTALL)[:2]
    seed = seed.replace("origin.example.net:80", addresses["origin"])
    if style == "split_clients":
        block = block.replace("http://cdn_video;", "http://$cdn_video;")
    file.write_text((first or seed).replace("cdn_video", f"cdn_{content}"))
    for old, new in {
        "cdn_video": f"cdn_{content}",
        "/var/lib/cdn-access-agent/split.conf": file,
        "/var/log/nginx/access.log": log,
        "listen 80;": f"listen 127.0.0.1:{port};",
        ":8081": f":{port + 1}",
    }.items():
        block = block.replace(old, str(new))
    with Nginx(folder, "access", block, port) as nginx:
        section = {
            "file": file,
            "style": style,
            "test": [*nginx.command, "-t"],
            "reload": [*nginx.command, "-s", "reload"],
            "verify_url": f"http://127.0.0.1:{port + 1}/cdn-version",
            "settle": "0",
            "health": {"period": "30ms"} | (health or {}),
            "contents": {content: addresses, **more},
        }
        logs = {"files": [log], "rules": [{"content": content}]}
        settings = AccessSettings.model_validate({"nginx": section, "logs": logs})
        agent = Node(proxy_for(settings, "paris"))
        agent.nginx, agent.settings, agent.file = nginx, settings, file
        probing = asyncio.create_task(agent.proxy.follow())
        try:
            yield agent
        finally:
            probing.cancel()
            await asyncio.wait([probing])


@pytest.fixture
def addresses(caches):
    return {name: caches[name].address for name in ("ams", "fra", "origin")}


@pytest.fixture
def two_addresses(monkeypatch):
    """`ams.test` stands for two loopback addresses. No name reaches a real resolver."""
    real = socket.getaddrinfo

    def resolve(host, *rest, **options):
        ips = ["127.0.0.1", "127.0.0.2"] if host == "ams.test" else [host]
        return [entry for ip in ips for entry in real(ip, *rest, **options)]

    monkeypatch.setattr(socket, "getaddrinfo", resolve)


@STYLES
async def test_no_request_fails_when_a_site_dies_and_the_agent_then_moves_its_share(
    folder, caches, addresses, style
):
    order = split(ams=1.0)
    async with node(folder, addresses, style) as agent:
        await agent.apply(order)
        assert agent.served(3) == {"ams": 3}
        caches["ams"].close()
        assert agent.served(10) == {"fra": 10}, "nginx does this alone"
        await agent.until(order, epoch=1, down={"video": ["ams"]})
        assert addresses["ams"] not in agent.file.read_text()
        caches["ams"].open()
        await agent.until(order, down=None)
        assert agent.served(3) == {"fra": 3}
        await agent.step(order, after=2)
        assert agent.served(3) == {"ams": 3}


async def test_a_config_without_a_health_path_asks_for_none(folder, caches, addresses):
    caches["ams"].health = 404
    async with node(folder, addresses) as agent:
        assert (await agent.apply(split(ams=1.0))).down is None
        assert not caches["ams"].hosts
        assert agent.served(3) == {"ams": 3}


async def test_a_wrong_health_path_takes_no_traffic_from_a_site(folder, caches, addresses):
    order = split(ams=1.0)
    async with node(folder, addresses, health={"path": "/healthz"}) as agent:
        await agent.apply(order)
        caches["ams"].health = 404
        status = await agent.until(order, up={"video": ["fra", "origin"]})
        assert "answers 404" in status.problems[0]
        assert agent.served(3) == {"ams": 3}
        caches["ams"].health = 503
        await agent.until(order, down={"video": ["ams"]})
        assert agent.served(3) == {"fra": 3}


async def test_the_first_file_tells_which_sites_serve(folder, addresses):
    first = (
        'map "" $cdn_version {{ default 0; }}\r\nupstream\tcdn_video\r\n{{\r\n'
        "  # server {origin} weight=9; }}\r\n  server {origin} backup;\r\n"
        "  server {ams} max_fails=2 weight=3; server {fra};\r\n}}\r\n"
    ).format(**addresses)
    async with node(folder, addresses, first=first) as agent:
        [pool] = (await agent.proxy.observe()).pools.values()
    assert pool.serving == pytest.approx({"ams": 0.75, "fra": 0.25})


@STYLES
async def test_a_content_that_no_split_names_keeps_the_servers_that_it_had(
    folder, caches, addresses, style
):
    first = (
        'map "" $cdn_version {{ default 0; }} map "" $cdn_video {{ default cdn_video; }}\n'
        "upstream cdn_video {{ server {ams}; server {fra} backup; keepalive 4; }}\n"
    ).format(**addresses)
    known = {"origin": addresses["origin"]}
    async with node(folder, known, style, first=first, images=addresses) as agent:
        await agent.apply(order := split(content="images", fra=1.0))
        assert agent.served(3) == {"ams": 3}
        text = agent.file.read_text()
        await Steered(proxy_for(agent.settings, "paris")).apply(order)
        assert agent.file.read_text() == text
        caches["ams"].close()
        assert agent.served(3) == {"fra": 3}


async def test_an_upstream_of_your_own_stays_in_the_file(folder, addresses):
    first = (
        'map "" $cdn_version {{ default 0; }} map "" $cdn_video {{ default {origin}; }}\n'
        "upstream near {{ server {ams}; }}\n"
    ).format(**addresses)
    async with node(folder, addresses | {"ams": "near"}, "split_clients", first=first) as agent:
        await agent.apply(split(ams=1.0))
        assert agent.served(3) == {"ams": 3}


async def test_what_a_split_would_drop_is_said_before_the_first(folder, addresses):
    first = (
        'map "" $cdn_version {{ default 0; }}\n'
        "upstream cdn_video {{ hash $request_uri consistent; server {ams}; server {fra}; }}\n"
    ).format(**addresses)
    async with node(folder, {k: addresses[k] for k in ("ams", "origin")}, first=first) as agent:
        lacks, removes = (await agent.step(None)).problems
        assert f"lacks '{addresses['fra']}'" in lacks
        assert "removes 'hash' from upstream cdn_video" in removes
        await agent.apply(order := split([], ams=1.0))
        assert (await agent.step(order)).problems is None


@pytest.mark.parametrize(
    ("style", "text"),
    [
        ("upstream", 'upstream "CDN_video" { server "127.0.0.1:1" "weight=3"; server 127.0.0.2; }'),
        (
            "upstream",
            "upstream cdn_video { hash ${a}; server 127.0.0.1:1 weight=3; server 127.0.0.2:80; }",
        ),
        ("split_clients", "split_clients '${a}#' $cdn_video { 75% '127.0.0.1:1'; * 127.0.0.2; }"),
        (
            "split_clients",
            "upstream old { server 127.0.0.1:1; server 127.0.0.2; }"
            "split_clients $a $cdn_video { 50% old; .5% 127.0.0.1:1; * 127.0.0.1:1; }",
        ),
    ],
)
async def test_the_first_file_is_read_as_nginx_reads_it(tmp_path, monkeypatch, style, text):
    monkeypatch.setattr(Prober, "probe", lambda _: asyncio.sleep(0))
    (file := tmp_path / "split.conf").write_text(text)
    contents = {"video": {"ams": "127.0.0.1:1", "fra": "127.0.0.2:80"}}
    section = {"file": file, "style": style, "test": None, "reload": ["true"], "contents": contents}
    proxy = proxy_for(AccessSettings.model_validate({"nginx": section}), "paris")
    [pool] = (await proxy.observe()).pools.values()
    assert pool.serving == pytest.approx({"ams": 0.75, "fra": 0.25})


async def test_a_probe_that_nobody_asked_for_and_never_got_through_proves_nothing(folder):
    prober = Prober(f"unix:{folder}/hidden-by-a-sandbox", ProbeSettings())
    for _ in range(3):
        await prober.probe()
    assert prober.endpoints[0].health == "unchecked"


@pytest.mark.parametrize(
    ("site", "cause"), [("lon", "no server for 'lon'"), ("ams", "answers 404")]
)
async def test_traffic_stays_on_working_caches_when_the_named_site_cannot_take_it(
    folder, caches, addresses, site, cause
):
    caches["ams"].health = caches["origin"].health = 404
    first = (
        f'map "" $cdn_version {{ default 0; }} upstream cdn_video {{ server {addresses["fra"]}; }}'
    )
    async with node(folder, addresses, health={"path": "/healthz"}, first=first) as agent:
        status = await agent.apply(split(["origin"], **{site: 1.0}))
        assert site in status.down["video"]
        assert status.up == {"video": ["fra", "origin"]}
        assert cause in " ".join(status.problems)
        assert agent.served(3) == {"fra": 3}


@STYLES
async def test_a_name_with_two_addresses_gets_one_share_and_needs_no_resolver(
    folder, caches, addresses, two_addresses, style
):
    port, order = caches["ams"].port, split(ams=0.5, fra=0.5)
    with Cache("ams-b", port, "127.0.0.2") as second:
        async with node(folder, addresses | {"ams": f"ams.test:{port}"}, style) as agent:
            source = source_for(agent.settings, agent.proxy.site_of)
            following = asyncio.create_task(source.follow())
            await agent.apply(order)
            served = agent.served(400)
            # `split_clients` draws lots: 50 is five standard deviations.
            error = 50 if style == "split_clients" else 0
            assert served == pytest.approx({"ams": 100, "ams-b": 100, "fra": 200}, abs=error)
            wait_until(lambda: (folder / "access.log").read_text().count("\n") == 400, "the log")
            report = await source.count()
            assert report.by_site == {"video": {"ams": 400 - served["fra"], "fra": served["fra"]}}
            assert report.bytes["video"] >= 3 * 400
            following.cancel()

            second.close()
            while second.address in agent.file.read_text():
                assert (await agent.apply(order)).down is None
            assert agent.served(20).keys() <= {"ams", "fra"}


@STYLES
async def test_a_site_sees_the_host_of_the_client(folder, caches, addresses, style):
    async with node(folder, addresses, style) as agent:
        await agent.apply(split(ams=1.0))
        wait_for_new_workers_alone(agent.nginx)
        get(agent.nginx.port, "/video/a", {"Host": "www.example.com"})
        assert caches["ams"].hosts == {"www.example.com"}


async def test_a_site_has_its_share_again_soon_after_a_failed_request(folder, caches, addresses):
    async with node(folder, addresses) as agent:
        await agent.apply(split(ams=0.7, fra=0.3))
        caches["ams"].close()
        assert agent.served(2) == {"fra": 2}
        caches["ams"].open()
        assert agent.served(100)["ams"] == pytest.approx(70, abs=3)


async def test_a_long_content_name_fits_a_variable(folder, addresses):
    content = "v" * 128
    async with node(folder, addresses, "split_clients", content=content) as agent:
        await agent.apply(split(content=content, ams=1.0))
        assert agent.served(2) == {"ams": 2}


async def test_a_file_of_the_release_keeps_addresses_in_its_variable(folder, caches, addresses):
    first = (
        "# Written by cdn-controller. Changes are overwritten.\n"
        'map "" $cdn_version { default 0; }\n'
        f'split_clients "$request_id" $cdn_video {{\n    * {addresses["fra"]};\n}}\n'
    )
    async with node(folder, addresses, "split_clients", first=first) as agent:
        await agent.apply(split(ams=1.0))
        assert f"* {addresses['ams']};" in agent.file.read_text()
        restarted = Steered(proxy_for(agent.settings, "paris"))
        caches["ams"].close()
        await restarted.apply(split(ams=1.0))
        assert f"* {addresses['fra']};" in agent.file.read_text()
