"""A short form of `make demo-edge`."""

import asyncio

import pytest

from controller.errors import OperationError
from examples.edge import stack
from examples.edge.cold_site import Trial, origin_peaks
from examples.edge.load import get
from examples.edge.scenario import Pace, Scenario
from tests.support.servers import program

PACE = Pace(sample_period=0.5, hold=3.0, solver="greedy")


@pytest.fixture
def programs():
    for name in stack.PACKAGES:
        program(name)


@pytest.mark.steady_load
async def test_no_request_is_lost_to_a_change(programs):
    with stack.Stack(PACE.sample_period, PACE.solver) as servers:
        outcome = await Scenario(servers, PACE, print).run()
        port = servers.ports[outcome.phases["then a site killed"].requests[-1].site]
        flood = []
        for _ in range(10):  # One at a time, a busy machine would stay below the limit.
            flood += await asyncio.gather(*(get(port, "/video/0") for _ in range(100)))
        logs = [servers.log(name) for name in ("controller", *stack.SITES, *stack.DISTANCES)]
    phases = outcome.phases

    assert outcome.broken_promises() == []
    assert phases["start"].replicas < phases["peak"].replicas > phases["fall"].replicas
    assert any(request.split and len(request.split) > 1 for request in phases["peak"].requests)
    assert any("X-Cache: FULL" in answer for answer in flood), "the limit must be a real one"
    outages = [phase for phase in phases.values() if phase.failed_for is not None]
    assert len(outages) == 4
    assert phases["then a site killed"].failed(stack.BARE), "the fault must be a real one"
    assert all(phase.requests[-1].site for phase in outages)
    assert not any("Traceback" in log for log in logs)


@pytest.mark.steady_load
async def test_a_ramp_halves_the_peak_at_the_origin(programs):
    trial = Trial(sample_period=0.5, ramp=24.0, objects=60, solver="greedy")
    with trial.stack() as servers:
        sudden, ramped = await origin_peaks(servers, trial, print)
    assert 0 < ramped <= sudden / 2


def test_missing_programs_are_named(monkeypatch):
    monkeypatch.setattr(stack, "find", lambda name: name == "mosquitto")
    with pytest.raises(
        OperationError, match=r"haproxy, nginx\. .* apt install haproxy nginx-light"
    ):
        stack.check_programs()
