"""A broker on loopback for the demo and the tests, from the extra ``demo``."""

import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager

from shm_daemon.config.broker import BrokerConfig
from shm_daemon.readers.payloads.limits import MAX_PAYLOAD_BYTES

LOOPBACK = "127.0.0.1"
# Generous, for a small or busy computer.
START_TIMEOUT_S = 60.0


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind((LOOPBACK, 0))
        port: int = probe.getsockname()[1]
        return port


@contextmanager
def embedded_broker(port: int) -> Iterator[BrokerConfig]:
    """The broker is a child process, which ends when this one does."""
    from iotcore import Broker

    # With room to spare, so that it is the daemon that judges a payload's size.
    broker = Broker(port=port, listen=LOOPBACK, max_payload_size=2 * MAX_PAYLOAD_BYTES)
    try:
        # The child inherits the mask, so Ctrl-C leaves it running until its clients have said goodbye.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
        try:
            broker.start(START_TIMEOUT_S)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        yield BrokerConfig(host=LOOPBACK, port=port)
    finally:
        broker.stop()
