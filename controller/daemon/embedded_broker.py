"""The embedded MQTT broker, for the demo and for a fleet on one machine."""

from collections.abc import Iterator
from contextlib import contextmanager

from iotcore import Broker

from controller.errors import OperationError

LOOPBACK = "127.0.0.1"


@contextmanager
def embedded_broker(port: int, max_payload: int) -> Iterator[None]:
    """It has no passwords and no ACL, which is why it listens on loopback only."""
    broker = Broker(port=port, listen=LOOPBACK, max_payload_size=max_payload)
    try:
        broker.start(timeout=60)
    except (OSError, RuntimeError) as error:
        raise OperationError(f"cannot start the embedded broker on port {port}: {error}") from None
    try:
        yield
    finally:
        broker.stop()
