"""Generated files, against a real nginx."""

import asyncio
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from controller.agents.access.proxies import nginx as steering
from controller.agents.access.settings import NginxSettings
from controller.protocol.messages import SplitCommand
from tests.agents.rig import Nginx, Steered, answers, named_servers
from tests.support.servers import free_ports, wait_until

SPLIT = SplitCommand(epoch=1, split={"video": {"ams": 0.7, "fra": 0.3, "origin": 1e-9}})


@contextmanager
def access_node(folder, style="upstream", **overrides):
    sites, addresses = named_servers(folder, "ams", "fra", "origin")
    port, file, origin = free_ports(1), folder / "split.conf", addresses["origin"]
    file.write_text(
        f'map "" $cdn_version {{ default 0; }} upstream cdn_video {{ server {origin}; }}'
        f'map "" $cdn_video {{ default {origin}; }}'
    )
    target = "cdn_video" if style == "upstream" else "$cdn_video"
    block = (
        f"include {file}; server {{ listen 127.0.0.1:{port};"
        f"location / {{ proxy_pass http://{target}; }}"
        "location = /version { return 200 $cdn_version; } }"
    )
    with sites, Nginx(folder, "access", block, port) as proxy:
        settings = {
            "file": file,
            "style": style,
            "key": "$request_uri",
            "test": [*proxy.command, "-t"],
            "reload": [*proxy.command, "-s", "reload"],
            "verify_url": f"http://127.0.0.1:{port}/version",
            "settle": "0",
            "contents": {"video": addresses},
        }
        yield (
            proxy,
            file,
            Steered(steering.Nginx(NginxSettings.model_validate(settings | overrides))),
        )


def wait_for_new_workers_alone(proxy):
    # The old worker goes on accepting for a moment, however many answers the new one has given.
    workers = Path(f"/proc/{proxy.process.pid}/task/{proxy.process.pid}/children")
    wait_until(lambda: len(workers.read_text().split()) == 1, "the old worker to leave")


async def test_upstream_weights(folder):
    with access_node(folder) as (proxy, file, agent):
        await agent.apply(SPLIT)
        wait_for_new_workers_alone(proxy)
        assert answers(proxy.port, 100) == pytest.approx({"ams": 70, "fra": 30}, abs=1)

        written = file.stat()
        await agent.apply(SPLIT.model_copy(update={"epoch": 2}))
        assert file.stat().st_mtime_ns == written.st_mtime_ns

        text = file.read_text()
        file.write_text("# put back by a config management tool")
        await agent.apply(SPLIT)
        assert file.read_text() == text


async def test_split_clients(folder):
    with access_node(folder, "split_clients") as (proxy, _, agent):
        await agent.apply(SPLIT)
        wait_for_new_workers_alone(proxy)
        served = [answers(proxy.port, 1, f"/{n}").popitem()[0] for n in range(500)]
        assert set(served) == {"ams", "fra"}
        assert served.count("ams") == pytest.approx(350, abs=30)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"contents": {"video": {"ams": "127.0.0.1:99999"}}}, "invalid port"),
        ({"reload": ["false"]}, "`false` exited with 1"),
        ({"reload": ["true"], "timeout": "1s", "test": None}, "did not show the new version"),
        ({"test": ["sleep", "60"], "timeout": "100ms"}, "took over 0.1s"),
    ],
)
async def test_a_failure_puts_the_old_file_back(folder, overrides, cause):
    with access_node(folder, **overrides) as (proxy, file, agent):
        before = file.read_text()
        for _ in range(2):
            assert cause in await agent.refusal(SPLIT)
        assert file.read_text() == before
        assert answers(proxy.port, 3) == {"origin": 3}


async def test_stopping_in_mid_change_leaves_no_untested_file(folder):
    slow = [sys.executable, "-c", "import time; time.sleep(1)"]
    with access_node(folder, test=slow) as (_, file, agent):
        before, change = file.read_text(), asyncio.create_task(agent.apply(SPLIT))
        while file.read_text() == before:
            assert not change.done()
            await asyncio.sleep(0.01)
        change.cancel()
        await asyncio.wait([change])
        assert file.read_text() == before
