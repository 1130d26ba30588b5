"""A short form of `make demo-edge`."""

import pytest

from controller.errors import OperationError
from examples.edge import stack
from examples.edge.scenario import Pace, Scenario
from tests.support.servers import program

PACE = Pace(sample_period=0.5, hold=3.0, solver="greedy")


async def test_no_request_is_lost_to_a_change():
    for name in stack.PACKAGES:
        program(name)
    with stack.Stack(PACE.sample_period, PACE.solver) as servers:
        outcome = await Scenario(servers, PACE, print).run()
        logs = [servers.log(name) for name in ("controller", *stack.SITES, *stack.DISTANCES)]
    phases = outcome.phases

    assert outcome.broken_promises() == []
    assert phases["start"].replicas < phases["peak"].replicas > phases["fall"].replicas
    assert any(request.split and len(request.split) > 1 for request in phases["peak"].requests)
    outages = [phase for phase in phases.values() if phase.failed_for is not None]
    assert len(outages) == 4
    assert phases["then a site killed"].failed(stack.BARE), "the fault must be a real one"
    assert all(phase.requests[-1].site for phase in outages)
    assert not any("Traceback" in log for log in logs)


def test_missing_programs_are_named(monkeypatch):
    monkeypatch.setattr(stack, "find", lambda name: name == "mosquitto")
    with pytest.raises(
        OperationError, match=r"haproxy, nginx\. .* apt install haproxy nginx-light"
    ):
        stack.check_programs()
