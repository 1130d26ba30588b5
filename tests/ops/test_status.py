"""`/status.json`, and the command that reads it."""

import asyncio
import json

import aiohttp
import numpy as np
import pytest
import yaml
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from controller.cli import main
from controller.control.reasons import Reason
from controller.daemon.monitoring import http
from controller.daemon.monitoring.telemetry import RoundReport
from tests.ops.scenes import large, small, telemetry_of, view_of
from tests.support.configs import config, settings
from tests.support.servers import free_port

GROWN = Reason("replicas", "video at ams 4 → 6: event '[bold]:fire:'", site="ams", content="video")


async def get(telemetry, query=""):
    async with (
        http.serve("127.0.0.1:0", telemetry) as url,
        aiohttp.request("GET", f"{url}status.json{query}") as response,
    ):
        text = await response.text()
    return json.loads(text, parse_constant=pytest.fail) if response.ok else (response.status, text)


async def test_it_tells_who_holds_what_and_who_is_sent_where():
    status = await get(small(desired=np.array([[5], [2]])))
    assert status["total"].items() >= {"demand": 600, "capacity": 500, "overflow": 100}.items()
    assert status["sites"][0]["replicas"] == {
        "video": {"ready": 3, "desired": 5, "load": 400, "capacity": 300, "stalled": False}
    }
    assert [node["split"] for node in status["nodes"]] == [{"ams": 1}, {"fra": 0.5, "origin": 0.5}]
    assert status["history"]["demand"] == [600]
    assert abs(status["history"]["time"][0] - status["time"]) < 60


async def test_contents_are_weighed_by_demand_or_shown_alone():
    two = config(contents={"video": {"replica_capacity": 100}, "web": {"replica_capacity": 50}})
    apart = [[1, 0], [0, 1]]
    telemetry = telemetry_of(view_of(two, [[300, 100], [0, 0]], [apart, apart], [[4, 0], [0, 3]]))
    telemetry.decisions.append((1.0, GROWN))
    both, web = await get(telemetry), await get(telemetry, "?content=web&span=1h")
    assert both["nodes"][0]["split"] == {"ams": 0.75, "fra": 0.25}
    assert web["nodes"][0]["split"] == {"fra": 1}
    assert (web["total"]["capacity"], web["history"]["span"]) == (150, 3600)
    assert (len(both["decisions"]), len(web["decisions"])) == (1, 0)


async def test_demand_that_was_never_measured_is_null():
    view = view_of(config(), [[np.nan], [np.nan]], np.zeros((2, 2, 1)), [[0], [0]])
    status = await get(telemetry_of(view))
    assert status["total"]["demand"] is status["nodes"][0]["demand"] is None
    assert status["history"]["demand"] == [None]


async def test_a_bad_query_is_explained():
    code, text = await get(small(), "?content=vidoe")
    assert (code, "did you mean 'video'" in text) == (404, True)
    code, text = await get(small(), "?span=soon")
    assert (code, "not a duration" in text) == (400, True)


async def test_splits_do_not_crowd_out_other_decisions():
    telemetry = small()
    telemetry.decisions.append((0.0, GROWN))
    telemetry.decisions.extend((n, Reason("split", f"split {n}")) for n in range(1000))
    texts = [decision["text"] for decision in (await get(telemetry))["decisions"]]
    assert (texts[0], texts[-1], len(texts)) == ("split 999", GROWN.text, 201)


async def test_trouble_is_put_in_words_with_the_worst_first():
    assert (await get(large(3, 3, 1)))["notices"] == []
    telemetry = small(config(paused=True), online=np.array([True, False]))
    telemetry.last_heard[0] -= 100
    telemetry.state_saved, telemetry.reload_error = False, "line 3"
    telemetry.note_round(RoundReport("interval", "default", "failed", "fallback", 1.0))
    texts = [notice["text"] for notice in (await get(telemetry))["notices"]]
    phrases = "be saved", "Offline: fra", "from paris", "line 3", "greedy", "100/s of", "Paused"
    assert all(phrase in text for phrase, text in zip(phrases, texts, strict=True))


async def status_command(capsys, *words):
    code = await asyncio.to_thread(main, ["status", *map(str, words)])
    out, err = capsys.readouterr()
    return code, out + err


async def test_the_command_prints_sites_splits_and_reasons(capsys):
    telemetry = small(desired=np.array([[5], [2]]))
    telemetry.decisions.append((3600.0, GROWN))
    async with http.serve("127.0.0.1:0", telemetry) as url:
        code, text = await status_command(capsys, "--url", url)
    assert code == 0
    assert {" ".join(line.split()) for line in text.splitlines()} >= {
        "leading, epoch 7",
        "warning: 100/s of video goes to the origin.",
        "losing ams would strand 67% of demand",
        "ams online 400/s 133% 3/60 video 3 → 5",
        "warsaw 200/s fra 50%, origin 50%",
        f"01:00:00 {GROWN.text}",
    }


async def test_the_command_finds_the_daemon_by_its_config(capsys, tmp_path):
    listen, path = f"127.0.0.1:{free_port()}", tmp_path / "config.yaml"
    path.write_text(yaml.safe_dump(settings(http={"listen": listen})))
    async with http.serve(listen, small()):
        code, text = await status_command(capsys, "--config", path, "--json")
        assert (code, json.loads(text)["epoch"]) == (0, 7)
        code, text = await status_command(capsys, "--url", listen, "--content", "vidoe")
        assert (code, "did you mean 'video'" in text) == (2, True)
    code, text = await status_command(capsys, "--config", path)
    assert (code, f"no answer from http://{listen}/: Connection refused" in text) == (1, True)


@pytest.mark.parametrize("url", ["", "ftp://127.0.0.1:0", "127.0.0.1:port", "[::1", "127.0.0.1:0"])
async def test_the_command_refuses_what_is_no_address(capsys, url):
    code, text = await status_command(capsys, "--url", url)
    assert (code, "expected HOST:PORT" in text) == (2, True)


@pytest.mark.parametrize("body", ["<html>", "[]", '{"role": "db"}'])
async def test_the_command_notices_another_server(capsys, body):
    async def answer(_):
        return web.Response(text=body)

    async with RawTestServer(answer) as server:
        code, text = await status_command(capsys, "--url", server.make_url("/"))
    assert (code, "is not a cdn-controller" in text) == (1, True)
