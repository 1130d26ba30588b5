"""The runtime API, against a real HAProxy."""

import pytest

from controller.agents.access.proxies import haproxy as runtime
from controller.agents.access.settings import HaproxySettings
from controller.agents.access.sources.haproxy import HaproxyCounter
from controller.errors import OperationError
from controller.protocol.messages import SplitCommand
from tests.agents.rig import Haproxy, Steered, answers, named_servers


@pytest.fixture
def server(folder):
    """Makes the `server` line of a site that answers with its own name."""
    nginx, addresses = named_servers(folder, "ams", "ams2", "fra", "origin")
    with nginx:
        yield lambda name, options="": f"server {name} {addresses[name]} {options}"


def api(proxy, **mapping):
    return Steered(runtime.Haproxy(str(proxy.socket), HaproxySettings(**mapping)))


def counter(socket, **mapping):
    return HaproxyCounter(str(socket), HaproxySettings(**mapping))


def split(**shares):
    return SplitCommand(epoch=1, split={"video": shares})


async def test_requests_follow_the_split_and_are_counted(folder, server):
    sites = [server("ams"), server("fra", "slowstart 60s"), server("origin")]
    with Haproxy(folder, {"video": sites, "other": [server("ams", "weight 7")]}) as proxy:
        over_tcp = Steered(runtime.Haproxy(f"127.0.0.1:{proxy.admin_port}", HaproxySettings()))
        await over_tcp.apply(split(ams=0.7, fra=0.2, origin=0.1))
        served = answers(proxy.port, 200, "/video")
        assert served == pytest.approx({"ams": 140, "fra": 40, "origin": 20}, abs=2)
        assert proxy.weights("other") == {"ams": 7}
        assert (await counter(f"127.0.0.1:{proxy.admin_port}").count()).requests == {
            "video": 200,
            "other": 0,
        }


async def test_names_can_be_mapped_many_to_one(folder, server):
    sites = [server("ams"), server("ams2"), server("fra")]
    with Haproxy(folder, {"live": sites, "vod": sites}) as proxy:
        agent = api(proxy, backends={"live": "video", "vod": "video"}, servers={"ams2": "ams"})
        await agent.apply(split(ams=0.5, fra=0.5))
        assert (
            proxy.weights("live") == proxy.weights("vod") == {"ams": 128, "ams2": 128, "fra": 256}
        )
        answers(proxy.port, 2, "/live"), answers(proxy.port, 3, "/vod")
        counted = counter(proxy.socket, backends={"live": "video", "vod": "video"})
        assert (await counted.count()).requests == {"video": 5}


async def test_a_backend_without_an_origin_is_never_left_without_weights(folder, server):
    with Haproxy(folder, {"video": [server("ams"), server("fra")]}) as proxy:
        await api(proxy).apply(split(ams=0.5, origin=0.5))
        assert proxy.weights() == {"ams": 256, "fra": 0}
        assert "has no server for 'origin'" in await api(proxy).refusal(split(origin=1.0))
        assert proxy.weights() == {"ams": 256, "fra": 0}


async def test_a_backup_origin_stays_a_backup_and_can_take_everything(folder, server):
    with Haproxy(folder, {"video": [server("ams"), server("origin", "backup")]}) as proxy:
        await api(proxy).apply(split(origin=1.0))
        assert answers(proxy.port, 5, "/video") == {"origin": 5}
        await api(proxy).apply(split(ams=1.0))
        assert proxy.weights() == {"ams": 256, "origin": 1}
        assert answers(proxy.port, 5, "/video") == {"ams": 5}


async def test_weights_do_not_come_down_when_others_cannot_go_up(folder, server):
    static = ["balance static-rr", server("ams"), server("fra", "weight 0")]
    with Haproxy(folder, {"video": static}) as proxy:
        assert "static LB algorithm" in await api(proxy).refusal(split(fra=1.0))
        assert answers(proxy.port, 3, "/video") == {"ams": 3}


async def test_a_socket_below_admin_level_counts_but_cannot_steer(folder, server):
    with Haproxy(folder, {"video": [server("ams")]}, level="user") as proxy:
        assert (await counter(proxy.socket).count()).requests == {"video": 0}
        assert "level admin" in await api(proxy).refusal(split(ams=1.0))


async def test_names_in_a_split_stay_text(folder, server):
    with Haproxy(folder, {"video": [server("ams"), server("origin")]}) as proxy:
        await api(proxy).apply(split(**{"ams 1; disable server video/origin": 1.0}))
        assert answers(proxy.port, 3, "/video") == {"origin": 3}


async def test_more_changes_than_fit_on_a_line(folder, server):
    contents = [f"content-with-a-long-name-{n}" for n in range(400)]
    with Haproxy(folder, dict.fromkeys(contents, (server("ams"), server("fra")))) as proxy:
        await api(proxy).apply(SplitCommand(epoch=1, split={c: {"fra": 1.0} for c in contents}))
        assert proxy.weights(contents[-1]) == {"ams": 0, "fra": 256}


async def test_a_state_file_carries_the_weights_across_a_reload(folder, server):
    """The arrangement that docs/haproxy.md recommends."""
    with Haproxy(folder, {"video": [server("ams"), server("fra")]}) as proxy:
        await api(proxy).apply(split(fra=1.0))
        proxy.state_file.write_text(proxy.ask("show servers state"))
        proxy.reload()
        assert proxy.weights() == {"ams": 0, "fra": 256}


async def test_the_wrong_socket_is_named(folder, server):
    with Haproxy(folder, {"video": [server("ams")]}) as proxy:
        with pytest.raises(OperationError, match="did not answer as HAProxy's stats socket"):
            await counter(f"127.0.0.1:{proxy.port}").count()
        with pytest.raises(OperationError, match=r"absent\.sock: No such file"):
            await counter(str(folder / "absent.sock")).count()
