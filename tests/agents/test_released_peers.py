"""Messages to and from the released agents and controller, which know none of the newer keys."""

import json

from pydantic import BaseModel, ConfigDict

from controller.protocol.messages import AccessStatus, Counters, SiteStatus, SplitCommand
from tests.agents.rig import Haproxy, answers
from tests.agents.test_haproxy import api, counter


class Released(BaseModel):
    """How the release reads a message."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class ReleasedCounters(Released):
    boot: str | int | None = None
    time: float
    requests: dict[str, float]


class ReleasedStatus(Released):
    online: bool
    epoch: int | None = None
    ready: dict[str, int] = {}


class ReleasedSplit(Released):
    epoch: int
    split: dict[str, dict[str, float]]


async def test_a_released_controller_steers_and_hears_a_new_agent(folder, caches):
    servers = [f"server {name} {cache.address} check" for name, cache in caches.items()]
    split = SplitCommand.decode(b'{"epoch":7,"split":{"video":{"ams":0.5,"fra":0.5}}}')
    with Haproxy(folder, {"video": servers}) as proxy:
        proxy.ask("set server video/ams state maint")
        status = await api(proxy).step(split)
        assert answers(proxy.port, 4, "/video") == {"fra": 4}
        report = await counter(proxy.socket).count()
    assert ReleasedStatus.model_validate_json(status.encode()).epoch == 7
    assert ReleasedCounters.model_validate_json(report.encode()).requests == {"video": 4}


def test_the_release_reads_a_new_split_and_a_new_site_status():
    shares = {"video": {"ams": 1.0}}
    split = SplitCommand(
        epoch=7, split=shares, fallback={"video": ["fra"]}, failover={"video": {"ams": {"fra": 1}}}
    )
    assert ReleasedSplit.model_validate_json(split.encode()).split == shares
    status = SiteStatus(online=True, epoch=7, ready={"video": 1}, draining={"video": 2})
    assert ReleasedStatus.model_validate_json(status.encode()).ready == {"video": 1}


def test_what_a_released_agent_leaves_out_is_unknown_and_not_empty():
    report = Counters.decode(json.dumps({"boot": "b", "time": 1, "requests": {"v": 2}}).encode())
    access = AccessStatus.decode(b'{"online":true,"epoch":7}')
    site = SiteStatus.decode(b'{"online":true,"epoch":7,"ready":{"video":3}}')
    assert {report.by_site, report.bytes, access.up, access.down, site.draining} == {None}
