"""The embedded MQTT broker, for the demo and for a fleet on one machine."""

import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from iotcore import Broker

from controller.errors import OperationError

log = logging.getLogger(__name__)

LOOPBACK = "127.0.0.1"

_CHECK_PERIOD = 1.0
_PROBE_TIMEOUT, _PROBES = 2.0, 5
"""A restart loses the retained messages, so a broker that is only slow gets this many chances."""

_PROBE_ID = b"cdn-controller-probe"
_CONNECT = b"\x10%c\x00\x04MQTT\x04\x02\x00\x3c\x00%c%b" % (
    12 + len(_PROBE_ID),
    len(_PROBE_ID),
    _PROBE_ID,
)
_ACCEPTED, _DISCONNECT = b"\x20\x02\x00\x00", b"\xe0\x00"
"""MQTT 3.1.1 packets: a clean session with no will, the broker's yes, and the goodbye."""


@contextmanager
def embedded_broker(port: int, max_payload: int) -> Iterator[None]:
    """Runs a broker in a child process, and replaces it if it ends or stops taking clients.

    It has no passwords and no ACL, which is why it listens on loopback only.
    """
    broker = Broker(port=port, listen=LOOPBACK, max_payload_size=max_payload)
    _start(broker)
    done = threading.Event()
    supervisor = threading.Thread(target=_supervise, args=(broker, done), daemon=True)
    supervisor.start()
    try:
        yield
    finally:
        done.set()
        supervisor.join()
        broker.stop()


def _start(broker: Broker) -> None:
    try:
        broker.start(timeout=60)
    except (OSError, RuntimeError) as error:
        why = f"cannot start the embedded broker on port {broker.port}: {error}"
        raise OperationError(why) from None


def _supervise(broker: Broker, done: threading.Event) -> None:
    refusals = 0
    while not done.wait(_CHECK_PERIOD):
        refusals = 0 if _takes_clients(broker.port) else refusals + 1
        if refusals >= _PROBES or not broker.is_running:
            fault = "takes no clients" if broker.is_running else "has ended"
            log.error("the embedded broker %s; restarting it", fault)
            _restart(broker, done)
            refusals = 0


def _restart(broker: Broker, done: threading.Event) -> None:
    broker.stop(timeout=_PROBE_TIMEOUT)
    said = ""
    # The pause comes first: a signal to our whole process group ends the broker just before us.
    while not done.wait(_CHECK_PERIOD):
        try:
            return _start(broker)
        except OperationError as error:
            if said != (said := str(error)):
                log.error("%s; trying again until it works", error)


def _takes_clients(port: int) -> bool:
    """An open port is not enough: a client id that it refuses can jam the broker behind it."""
    try:
        with socket.create_connection((LOOPBACK, port), _PROBE_TIMEOUT) as probe:
            probe.sendall(_CONNECT)
            answer = probe.recv(len(_ACCEPTED))
            probe.sendall(_DISCONNECT)
    except OSError:
        return False
    return answer == _ACCEPTED
