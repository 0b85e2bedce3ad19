"""Sensor payloads, one format a file. A format is a ``Decoder``; ``limits`` holds what all of them must refuse."""

from collections.abc import Callable, Sequence

from shm_daemon.stream.blocks import Block

# From the bytes of one message to the blocks in it. It raises ``limits.PayloadError`` for anything else.
Decoder = Callable[[bytes], Sequence[Block]]
