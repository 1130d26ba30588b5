"""The daemon in this process, on a real broker, with a solver or a clock that misbehaves."""

import asyncio
import time
from contextlib import asynccontextmanager

import aiohttp
import pytest

from controller.config import Config
from controller.daemon.clock import Clock
from controller.daemon.service import Daemon
from controller.solvers.process.parent import SolverProcess
from tests.support import broken_solvers
from tests.support.live import Peer, live_settings
from tests.support.servers import wait_until


def until(condition, what, timeout=60):
    return asyncio.to_thread(wait_until, condition, what, timeout)


@asynccontextmanager
async def running(folder, port, parts, **overrides):
    config = Config.model_validate(live_settings(port, state_dir=folder / "state", **overrides))
    daemon = Daemon(config, **parts)
    async with asyncio.TaskGroup() as tasks:
        tasks.create_task(daemon.run())
        await daemon.started.wait()
        yield daemon
        daemon.stop()


def broken(name):
    return {"solver": SolverProcess(getattr(broken_solvers, name))}


@pytest.mark.parametrize("fault", ["fails", "hangs", "returns_zeros"])
async def test_a_broken_solver_leaves_a_steady_fallback_and_a_daemon_that_answers(
    tmp_path, mosquitto, fault
):
    quick = {"interval": "200ms", "solver": {"time_limit": "50ms"}}
    with Peer(mosquitto.port, paris=920, warsaw=920) as peer:
        async with (
            running(tmp_path, mosquitto.port, broken(fault), **quick) as daemon,
            aiohttp.ClientSession(raise_for_status=True) as browser,
        ):
            rounds, received, counts = daemon.telemetry.rounds, daemon.telemetry.received, []
            for count in range(1, 21):
                await until(lambda count=count: rounds.total() >= count, "a round")
                async with browser.get(f"{daemon.url}metrics") as response:
                    assert "cdn_replicas_desired" in await response.text()
                counts.append(peer.replicas())
            assert rounds.keys() == {"fallback"}
            assert received["counters"] > 20
    assert min(counts[10:]) >= 19
    assert max(counts[10:]) - min(counts[10:]) <= 2


async def test_losing_a_site_cuts_short_the_solve_that_counts_on_it(tmp_path, mosquitto):
    # No replica is ever ready here, and that must not be what ends the solve.
    rollout = {"warmup": "0s", "ready_timeout": "1h", "grace": "1s"}
    solver = {"time_limit": "1h"}
    with Peer(mosquitto.port, paris=1000) as peer:
        peer.sites_connect()
        async with running(
            tmp_path, mosquitto.port, broken("hangs"), rollout=rollout, solver=solver
        ) as daemon:
            telemetry = daemon.telemetry
            await until(lambda: peer.replicas("ams") >= 10, "the first plan")
            samples = telemetry.samples
            await until(lambda: telemetry.samples > samples + 4, "the hour-long solve to start")
            peer.publish("sites/ams/status", {"online": False}, retain=True)
            await until(lambda: peer.replicas("fra") >= 10, "a plan without ams")
            assert telemetry.rounds["outdated"] == 1


async def test_a_surge_does_not_wait_for_a_long_solve(tmp_path, mosquitto):
    with Peer(mosquitto.port, paris=1000) as peer:
        solver = {"time_limit": "1h"}
        async with running(tmp_path, mosquitto.port, broken("hangs"), solver=solver) as daemon:
            await until(lambda: peer.replicas() >= 10, "the first plan")
            samples = daemon.telemetry.samples
            await until(lambda: daemon.telemetry.samples > samples + 4, "the next solve to start")
            peer.rates["paris"] = 5000
            await until(lambda: peer.replicas() >= 50, "a plan for the surge")


class JumpyClock(Clock):
    jump = 0.0

    def wall(self):
        return time.time() + self.jump


async def test_the_wall_clock_may_jump_either_way(tmp_path, mosquitto):
    clock = JumpyClock()
    with Peer(mosquitto.port, paris=500) as peer:
        async with running(tmp_path, mosquitto.port, {"clock": clock}):
            for clock.jump, rate in [(0, 500), (-86_400 * 400, 1500), (86_400 * 4000, 200)]:
                peer.rates["paris"] = rate
                await asyncio.to_thread(peer.wait_for_replicas, rate / 100, 1.5 * rate / 100 + 2)
    peer.assert_commands_are_coherent()
