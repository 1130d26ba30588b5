"""A short form of `make demo-edge`."""

import pytest

from controller.errors import OperationError
from examples.edge import stack
from examples.edge.scenario import Pace, Scenario, share_error
from tests.support.servers import program

PACE = Pace(sample_period=0.5, hold=4.0, solver="greedy")


async def test_no_request_is_lost_to_a_change():
    for name in stack.PACKAGES:
        program(name)
    with stack.Stack(PACE.sample_period, PACE.solver) as servers:
        outcome = await Scenario(servers, PACE, print).run()
        logs = [servers.log(name) for name in ("controller", *stack.SITES, *stack.DISTANCES)]
    phases = outcome.phases
    lost = phases.pop("site killed")

    assert {name: phase.failed for name, phase in phases.items()} == dict.fromkeys(phases, 0)
    assert outcome.balancer_errors == []
    assert phases["start"].replicas < phases["rise"].replicas > phases["fall"].replicas
    assert any(request.split and len(request.split) > 1 for request in phases["peak"].requests)
    assert share_error(phases["peak"].requests) <= 2
    assert share_error([request for phase in phases.values() for request in phase.requests]) <= 2
    assert outcome.left_after <= 2 * PACE.sample_period
    assert lost.requests[-1].site
    assert phases["controller and broker killed"].requests
    assert not any("Traceback" in log for log in logs)


def test_missing_programs_are_named(monkeypatch):
    monkeypatch.setattr(stack, "find", lambda name: name == "mosquitto")
    with pytest.raises(
        OperationError, match=r"haproxy, nginx\. .* apt install haproxy nginx-light"
    ):
        stack.check_programs()
