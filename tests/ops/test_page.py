"""The status page in headless Chromium."""

from contextlib import asynccontextmanager
from dataclasses import replace

import numpy as np
import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from controller.control.reasons import Reason
from controller.daemon.history import Entry
from controller.daemon.monitoring import http
from controller.protocol.overrides import Action
from tests.ops.scenes import large, small, telemetry_of, view_of
from tests.support.configs import config
from tests.support.servers import program

pytestmark = pytest.mark.asyncio(loop_scope="module")
expect.set_options(timeout=30_000)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def browser():
    chromium = program("chromium")
    async with async_playwright() as playwright:
        yield await playwright.chromium.launch(executable_path=chromium)


@asynccontextmanager
async def opened(browser, telemetry, width=1280):
    """Fails on any error in the console, and on a request to anywhere but the daemon."""
    page = await browser.new_page(viewport={"width": width, "height": 900})
    errors, requests = [], []
    page.on("pageerror", lambda error: errors.append(error))
    page.on("console", lambda message: message.type == "error" and errors.append(message.text))
    page.on("request", lambda request: requests.append(request.url))
    async with http.serve("127.0.0.1:0", telemetry) as url:
        await page.goto(url)
        yield page
        await page.close()
    assert not errors
    assert all(request.startswith(url) for request in requests)


async def test_it_shows_the_network_and_follows_it(browser):
    telemetry = small(desired=np.array([[5], [2]]))
    telemetry.decisions.append((0.0, Reason("replicas", "video at ams 3 → 5: forecast 440/s")))
    async with opened(browser, telemetry) as page:
        await expect(page.locator("#sites td.cell")).to_have_text(["3 → 5", "2"])
        await expect(page.locator(".bar > span")).to_have_text(
            ["fra 50%", "origin 50%", "ams 100%"]
        )
        await expect(page.locator("#decisions")).to_contain_text("ams 3 → 5: forecast 440/s")
        await expect(page.locator("#chart")).to_have_text("Waiting for the first samples")

        telemetry.view = small(online=np.array([True, False])).view
        telemetry.note_sample()
        await expect(page.locator("#sites tbody th")).to_have_text(
            ["fraunreachableno agent", "ams"]
        )
        await expect(page.locator("#legend b")).to_have_text(
            ["600/s", "660/s", "725/s", "500/s", "100/s"]
        )
        line = await page.locator("#chart path.demand").bounding_box()
        assert line["width"] > 0.9 * (await page.locator("#chart").bounding_box())["width"]


async def test_it_works_before_anything_is_known(browser):
    unknown = np.full((2, 1), np.nan)
    view = view_of(config(), unknown, np.zeros((2, 2, 1)), [[0], [0]], epoch=0, cost={}, gap=None)
    telemetry = telemetry_of(view)
    telemetry.note_sample()
    telemetry.last_round, telemetry.connected = None, False
    telemetry.last_heard = np.full(2, np.nan)
    async with opened(browser, telemetry) as page:
        await expect(page.locator("#role")).to_have_text("no broker")
        text = await page.locator("main").inner_text()
        assert "no split yet" in text
        assert "agent access --node paris --mqtt 127.0.0.1:1883" in text
        assert not [word for word in ("NaN", "null", "undefined", "false") if word in text]


@pytest.mark.parametrize(("width", "sites"), [(360, 3), (360, 60), (1280, 60)])
async def test_nothing_sticks_out_of_the_window(browser, width, sites):
    telemetry = large(200, sites, 30)
    telemetry.reload_error = "/a/long/path" * 20
    async with opened(browser, telemetry, width) as page:
        await expect(page.locator("#sites tbody tr")).to_have_count(sites)
        await expect(page.locator("#nodes-note")).to_contain_text("150 of 200")
        assert await page.evaluate("document.documentElement.scrollWidth") == width


async def test_a_reader_can_narrow_it_down_and_share_the_address(browser):
    async with opened(browser, large(120, 60, 3)) as page:
        await page.get_by_role("button", name="c2").click()
        await expect(page.locator("#sites th.cell")).to_have_text(["c2"])
        await page.get_by_role("button", name="6h").click()
        await page.reload()
        await expect(page.get_by_label("Content")).to_have_value("c2")
        await expect(page.locator("#spans [aria-pressed=true]")).to_have_text("6h")

        await page.get_by_role("searchbox").fill("S59")
        await expect(page.locator("#sites tbody th")).to_have_text(["s59"])
        await expect(page.locator("#nodes tbody th")).to_have_text(["n59", "n119"])


async def test_an_update_leaves_a_table_where_it_was_scrolled_to(browser):
    telemetry = large(60, 60, 20)
    async with opened(browser, telemetry) as page:
        table = page.locator(".scroll:has(#sites)")
        await table.evaluate("table => table.scrollTo(50, 600)")
        telemetry.view = replace(telemetry.view, epoch=8)
        await expect(page.locator("#stamp")).to_contain_text("epoch 8")
        assert await table.evaluate("table => [table.scrollLeft, table.scrollTop]") == [50, 600]


async def test_markup_and_quotes_stay_text(browser):
    text = """</script><!--<img src="x"> 'a' &amp; $data"""
    # The config refuses markup in a name, but allows those that mean something to JavaScript.
    telemetry = small(config(contents={"__proto__": {"replica_capacity": 100}}))
    telemetry.reload_error = text
    telemetry.unknown_names.add(("content", "<i>new</i>"))
    telemetry.decisions.append((0.0, Reason("replicas", text)))
    async with opened(browser, telemetry) as page:
        await expect(page.locator("#decisions b")).to_have_text(text)
        await expect(page.locator("#notices")).to_contain_text(text)
        await expect(page.locator("#notices")).to_contain_text("<i>new</i>")
        await expect(page.locator("#sites td.cell")).to_have_text(["3", "2"])
        await expect(page.locator("img, #notices i")).to_have_count(0)


async def test_it_shows_overrides_and_coming_events_as_text(browser):
    text = """</script><img src="x"> 'a' &amp;"""
    event = {"content": "video", "extra_rate": 500, "start": "2001-01-01T00:00:00Z"}
    events = [
        event | {"name": "past", "end": "2001-01-02"},
        event | {"name": text, "end": "2999-01-01"},
    ]
    telemetry = small(config(events=events))
    drain = Action(command="drain", site="lon", user="<i>", reason=f"{text}\nsecond line")
    telemetry.overrides = [(drain, "unknown site 'lon'")]
    telemetry.operations.append(Entry.of(drain))
    async with opened(browser, telemetry, 360) as page:
        assert await page.locator("#overrides .reason").inner_text() == drain.reason
        await expect(page.locator("#overrides")).to_contain_text("not applied unknown site")
        await expect(page.locator("#events b")).to_have_text([text])
        await page.get_by_role("button", name="Operators").click()
        await expect(page.locator("#decisions")).to_contain_text(rf"by <i>: {text}\nsecond line")
        await expect(page.locator("img, #plans i, #decisions i")).to_have_count(0)
        await expect(page.locator("#start")).to_be_hidden()
        assert await page.evaluate("document.documentElement.scrollWidth") == 360


async def test_it_says_when_the_daemon_is_gone_and_comes_back_with_it(browser):
    page = await browser.new_page()
    async with http.serve("127.0.0.1:0", small()) as url:
        await page.goto(url)
    await expect(page.get_by_role("alert")).to_contain_text("does not answer")
    async with http.serve(url.removeprefix("http://").rstrip("/"), small(epoch=8)):
        await expect(page.locator("#stamp")).to_contain_text("epoch 8")
        await expect(page.get_by_role("alert")).to_be_hidden()
    await page.close()
