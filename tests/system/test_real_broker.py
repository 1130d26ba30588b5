"""What the simulation assumes of a broker, checked on real ones."""

import pytest

from benchmarks.faults.broker import measure
from examples.edge.stack import PACKAGES
from tests.support.live import Controller, Peer
from tests.support.servers import free_port, program, wait_until


@pytest.mark.steady_load
async def test_clean_restarts_of_a_persistent_broker_cost_nothing():
    for name in PACKAGES:
        program(name)
    outcome = await measure(period=0.5, restarts=2, stop=3)
    assert outcome.requests > 500
    assert (outcome.failed, outcome.at_origin, outcome.removed) == (0, 0, 0)


@pytest.mark.parametrize("embedded", [False, True])
def test_the_retained_statuses_are_read_again(tmp_path, request, embedded):
    port = free_port() if embedded else request.getfixturevalue("mosquitto").port
    mqtt = {"port": port, "embedded": embedded, "keepalive": "1s"}
    with Controller(tmp_path, port, mqtt=mqtt) as daemon:
        daemon.wait_for_log("connected to the broker")
        with Peer(port) as peer:
            peer.publish("sites/ams/status", {"online": False}, retain=True)
            wait_until(
                lambda: daemon.metric("cdn_messages_received_total", kind="site_status") >= 2,
                "the status to be read again",
            )
