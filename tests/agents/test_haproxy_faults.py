"""Sites that fail, and configs that do not follow weights, against a real HAProxy."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from controller.protocol.messages import SplitCommand
from tests.agents.rig import Haproxy, Steered, answers, get
from tests.agents.test_haproxy import api, counter
from tests.support.servers import wait_until

CHECKS = [
    "option httpchk GET /healthz",
    "default-server check inter 50ms fall 2 rise 1",
    "timeout check 5s",  # Or else a cache that takes 50 ms to answer is down.
]


@pytest.fixture
def server(caches):
    return lambda name, options="": f"server {name} {caches[name].address} {options}"


def split(fallback=("origin",), **shares):
    return SplitCommand(epoch=1, split={"video": shares}, fallback={"video": list(fallback)})


@pytest.mark.parametrize("fault", ["closed", "maint", "drain"])
async def test_a_site_that_is_out_of_service_loses_its_share_and_regains_it(
    folder, caches, server, fault
):
    order = split(["fra", "origin"], ams=1.0)
    with Haproxy(folder, {"video": [*CHECKS, *map(server, ("ams", "fra", "origin"))]}) as proxy:
        agent = api(proxy)
        await agent.apply(order)
        if fault == "closed":
            caches["ams"].close()
        else:
            proxy.ask(f"set server video/ams state {fault}")
        await agent.until(order, epoch=1, down={"video": ["ams"]}, up={"video": ["fra", "origin"]})
        assert answers(proxy.port, 5, "/video") == {"fra": 5}

        caches["ams"].open() if fault == "closed" else proxy.ask("set server video/ams state ready")
        assert "waits for 'ams'" in (await agent.until(order, down=None)).problems[0]
        assert answers(proxy.port, 5, "/video") == {"fra": 5}
        assert (await agent.step(order, after=2)).problems is None
        assert answers(proxy.port, 5, "/video") == {"ams": 5}


async def test_a_server_without_a_check_is_in_neither_list_until_it_is_disabled(folder, server):
    with Haproxy(folder, {"video": [server("ams"), server("fra")]}) as proxy:
        proxy.ask("set server video/fra state maint")
        status = await api(proxy).step()
        assert (status.up, status.down) == (None, {"video": ["fra"]})


async def test_a_share_is_divided_among_usable_servers_in_their_configured_ratio(folder, server):
    slots = "server-template slot 2 127.0.0.1:1 disabled"
    sites = [server("ams", "weight 30"), server("ams2", "weight 10"), slots, server("fra")]
    with Haproxy(folder, {"video": sites}) as proxy:
        names = dict.fromkeys(("ams2", "slot1", "slot2"), "ams")
        for _ in "the agent", "and the one that replaces it":
            await api(proxy, servers=names).apply(split(ams=0.5, fra=0.5))
            assert proxy.weights() == {"ams": 192, "ams2": 64, "slot1": 0, "slot2": 0, "fra": 256}
        proxy.ask("set server video/ams state maint")
        await api(proxy, servers=names).apply(split(ams=0.5, fra=0.5))
        assert answers(proxy.port, 40, "/video") == pytest.approx({"ams2": 20, "fra": 20}, abs=1)


@pytest.mark.parametrize(
    ("site", "cause"),
    [("lon", "has no server for 'lon'"), ("ams", "the health check of ams answers 404")],
)
async def test_traffic_stays_on_working_caches_when_the_named_site_cannot_take_it(
    folder, caches, server, site, cause
):
    caches["ams"].health = 404 if site == "ams" else 200
    sites = [*CHECKS, server("ams", "weight 0"), server("fra"), server("origin", "backup")]
    with Haproxy(folder, {"video": sites}) as proxy:
        agent = api(proxy)
        await agent.until(None, down={"video": ["ams"]} if site == "ams" else None)
        # The second split is the controller's answer to the first. Each meets a new agent.
        for order in split(**{site: 1.0}), split(origin=1.0):
            status = await Steered(agent.proxy, folder).apply(order)
            assert status.down == {"video": [site]}
            assert cause in " ".join(status.problems)
            assert answers(proxy.port, 5, "/video") == {"fra": 5}


async def test_health_is_reported_while_the_split_cannot_be_applied(folder, server):
    with Haproxy(folder, {"video": [*CHECKS, server("ams"), server("fra")]}, "user") as proxy:
        status = await api(proxy).step(split(ams=1.0))
        assert (status.epoch, status.up) == (None, {"video": ["ams", "fra"]})
        assert "level admin" in status.problems[0]


async def test_requests_count_when_they_arrive_at_a_site_that_has_stalled(folder, caches, server):
    def arrived():
        return proxy.ask("show sess").count("be=video") == 8 and caches["ams"].hosts

    caches["ams"].flowing.clear()
    with Haproxy(folder, {"video": [server("ams")]}) as proxy, ThreadPoolExecutor(8) as viewers:
        source = counter(proxy.socket)
        waiting = [viewers.submit(get, proxy.port, "/video") for _ in range(8)]
        wait_until(arrived, "the requests")
        during = await source.count()
        caches["ams"].flowing.set()
        assert [viewer.result()[0] for viewer in waiting] == [200] * 8
        wait_until(lambda: "be=video" not in proxy.ask("show sess"), "their end")
        after = await source.count()
    assert during.requests == after.requests == {"video": 8}
    assert during.by_site == after.by_site == {"video": {"ams": 8}}
    assert after.bytes["video"] > 8 * len("ams")


async def test_a_retried_request_counts_once_where_it_was_served(folder, caches, server):
    caches["ams"].close()
    sites = ["retries 2", "option redispatch 1", server("ams"), server("ams2"), server("fra")]
    with Haproxy(folder, {"video": sites}) as proxy:
        served = answers(proxy.port, 12, "/video")
        report = await counter(proxy.socket).count()
    assert report.requests == {"video": 12}
    assert report.by_site == {"video": {"ams": 0} | served}


@pytest.mark.parametrize(
    ("lines", "warning"),
    [
        (["cookie SERVER insert"], "sticky"),
        (["stick-table type ip size 1k", "stick on src"], "sticky"),
        (["balance leastconn"], "`balance leastconn` may not follow"),
        (["balance random"], "`balance random` may not follow"),
        (["balance uri", "hash-type consistent"], "`balance uri` may not follow"),
        (["stick-table type ip size 1k store http_req_rate(1s)"], None),
    ],
)
async def test_what_ignores_weights_is_named_before_any_split(
    folder, server, caplog, lines, warning
):
    with Haproxy(folder, {"video": [*lines, server("ams"), server("fra")]}) as proxy:
        agent = api(proxy)
        problems = (await agent.step()).problems
        if warning:
            assert warning in problems[0]
            assert warning in caplog.text
        else:
            assert problems is None
        other = SplitCommand(epoch=1, split={})
        assert (await agent.step(other)).problems is None, "the backend is not steered"


async def test_sticky_clients_are_counted_where_they_go(folder, server):
    sites = ["stick-table type ip size 1k", "stick on src", server("ams"), server("fra")]
    with Haproxy(folder, {"video": sites}) as proxy:
        agent = api(proxy)
        await agent.apply(split(ams=1.0))
        get(proxy.port, "/video")
        await agent.apply(split(fra=1.0))
        assert answers(proxy.port, 4, "/video") == {"ams": 4}
        assert (await counter(proxy.socket).count()).by_site == {"video": {"ams": 5, "fra": 0}}


@pytest.mark.parametrize(
    ("others", "survivor"),
    [
        ({"fra": "", "origin": "weight 0"}, "fra"),
        ({"fra": "weight 0", "origin": "weight 0"}, "origin"),
        ({"fra": "", "origin": "backup"}, "origin"),
    ],
)
async def test_the_proxy_survives_a_site_after_the_agent_has_stopped(
    folder, caches, server, others, survivor
):
    sites = [*CHECKS, server("ams"), *(server(*each) for each in others.items())]
    with Haproxy(folder, {"video": sites}) as proxy:
        agent = api(proxy)
        await agent.apply(split(["fra", "origin"], ams=1.0))
        await agent.steering.leave()
        assert answers(proxy.port, 50, "/video")["ams"] >= 49
        caches["ams"].close()
        wait_until(lambda: ",DOWN," in proxy.ask("show stat -1 4 -1"), "the health check")
        assert answers(proxy.port, 5, "/video") == {survivor: 5}


@pytest.fixture
def with_backups(folder, caches, server):
    """As in the guide. The site ams2 comes before fra, and may have no replica."""

    def proxy(*names, options="", own_backup_at=None):
        backups = [
            f"server {name}-backup {caches[name].address} backup no-check track video/{name}"
            for name in names
        ]
        if own_backup_at:
            backups.insert(own_backup_at, f"server sorry {caches['origin'].address} backup")
        return Haproxy(folder, {"video": [*CHECKS, *(server(n, options) for n in names), *backups]})

    return proxy


def lose(proxy, caches, *names):
    for name in names:
        caches[name].close()
    wait_until(lambda: {proxy.servers()[name]["status"] for name in names} == {"DOWN"}, "checks")


async def test_the_proxy_alone_passes_over_a_site_with_no_replica(caches, with_backups):
    with with_backups("ams", "ams2", "fra", "origin") as proxy:
        agent = api(proxy)
        await agent.apply(split(["fra", "origin"], ams=1.0))
        lose(proxy, caches, "ams")
        assert answers(proxy.port, 5, "/video") == {"fra": 5}
        lose(proxy, caches, "fra")
        assert answers(proxy.port, 3, "/video") == {"origin": 3}
        counted = (await counter(proxy.socket).count()).by_site
        assert counted == {"video": {"ams": 0, "ams2": 0, "fra": 5, "origin": 3}}


@pytest.mark.parametrize(
    "change", ["a replica", "no fallback", "no room", "no origin", "not steered", "stop"]
)
async def test_a_backup_that_was_passed_over_serves_again(caches, with_backups, change):
    order = split(["fra", "origin"], ams=1.0)
    with with_backups("ams", "ams2", "fra", "origin") as proxy:
        agent = api(proxy)
        await agent.apply(order)
        assert proxy.weights()["ams2-backup"] == 0
        if change == "stop":
            await agent.steering.leave()
        elif change == "no origin":
            lose(proxy, caches, "origin")
            await agent.apply(order)
        elif change == "no room":
            sheds = {"video": {"ams": {"fra": 0.3, "origin": 0.7}}}
            await agent.apply(order.model_copy(update={"failover": sheds}))
        elif change == "not steered":
            await agent.apply(SplitCommand(epoch=2, split={}))
        else:
            await api(proxy).apply(split(["fra", "ams2"] if change == "a replica" else [], ams=1.0))
        lose(proxy, caches, "ams")
        assert answers(proxy.port, 5, "/video") == {"ams2": 5}


async def test_no_backup_is_passed_over_unless_the_origin_is_the_last(caches, with_backups):
    with with_backups("ams", "ams2", "fra") as proxy:
        await api(proxy).apply(split(["fra", "origin"], ams=1.0))
        lose(proxy, caches, "ams", "fra")
        assert answers(proxy.port, 5, "/video") == {"ams2": 5}


async def test_nor_one_behind_the_first_fallback_as_the_list_may_be_cut_short(caches, with_backups):
    with with_backups("ams", "ams2", "fra", "origin") as proxy:
        await api(proxy).apply(split(["ams2", "origin"], ams=1.0))
        lose(proxy, caches, "ams", "ams2")
        assert answers(proxy.port, 5, "/video") == {"fra": 5}


async def test_nor_in_favour_of_a_backup_that_is_no_site(caches, with_backups):
    with with_backups("ams", "ams2", "fra", "origin", own_backup_at=2) as proxy:
        await api(proxy).apply(split(["fra", "origin"], ams=1.0))
        lose(proxy, caches, "ams")
        assert answers(proxy.port, 5, "/video") == {"ams2": 5}


async def test_the_only_server_left_gets_its_backup_weight_back(caches, with_backups):
    with with_backups("ams", "ams2", "fra", "origin", options="weight 0") as proxy:
        agent, order = api(proxy), split(["fra", "origin"], ams=1.0)
        await agent.apply(order)
        lose(proxy, caches, "ams", "fra", "origin")
        await agent.step(order)
        assert answers(proxy.port, 5, "/video") == {"ams2": 5}
