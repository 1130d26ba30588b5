"""The commands against HAProxy, nginx caches and the shipped agents, while viewers keep asking."""

import asyncio

from examples.edge import stack
from examples.edge.load import Load
from examples.edge.watch import Watch
from tests.support.servers import cli, program


async def until(condition):
    async with asyncio.timeout(90):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.05)


async def test_no_request_is_lost_and_a_wait_ends_only_when_the_site_is_idle():
    for name in stack.PACKAGES:
        program(name)

    async def order(*words):
        config = servers.folder / "controller.yaml"
        result = await asyncio.to_thread(cli, *words, "--config", config, timeout=120)
        assert result.returncode == 0, result.stderr

    def latest(node="paris", content="video"):
        mine = [r for r in load.requests if r.done and (r.node, r.content) == (node, content)]
        return {request.site for request in mine[-30:]}

    with stack.Stack(0.5, "greedy") as servers:
        watch = Watch(servers.ports["broker"])
        load = Load({node: servers.ports[node] for node in stack.DISTANCES}, watch)
        jobs = [asyncio.create_task(job) for job in (watch.run(), load.run())]
        try:
            await until(lambda: "fra" in latest() and "origin" not in latest() | latest("berlin"))
            await order("drain", "fra", "--wait")
            count = len(load.requests)
            answered = {id(request) for request in load.requests if request.done}
            assert watch.ready["fra"] == 0
            await until(lambda: len(load.requests) > count + 100)
            later = [r for r in load.requests if id(r) not in answered]

            await order("undrain", "fra")
            await until(lambda: "fra" in latest())
            await order("pin-split", "paris", "video", "ams=0.5", "waw=0.5")
            await until(lambda: latest() == {"ams", "waw"})
            await order("unpin-split", "paris", "video")
            await until(lambda: "fra" in latest())
            load.multiplier = 0
            await until(lambda: all(request.done for request in load.requests))
        finally:
            for job in jobs:
                job.cancel()
            await asyncio.gather(*jobs, return_exceptions=True)
        assert "Traceback" not in servers.log("controller")
        assert servers.balancer_errors() == []

    print(len(load.requests), "requests")
    assert [request for request in load.requests if not request.site] == []
    assert "fra" not in {request.site for request in later}
