"""How fast one sensor may send, so that a node gone wild cannot crowd out the others."""

# A message for each sample at 1 kHz.
MESSAGES_PER_S = 1000
# A day's backlog of one-second blocks.
BURST_MESSAGES = 100_000
# Four times what JSON takes at 48 kHz.
BYTES_PER_S = 4 << 20
# A quarter of what may wait for a worker, which leaves the rest to the other sensors.
BURST_BYTES = 32 << 20


class Allowance:
    """A token bucket for messages, and one for bytes. Both start full."""

    __slots__ = ("_at", "_bytes", "_messages")

    def __init__(self, now: float) -> None:
        self._at = now
        self._messages = float(BURST_MESSAGES)
        self._bytes = float(BURST_BYTES)

    def admits(self, size: int, now: float) -> bool:
        """Whether a message of ``size`` bytes may pass at the monotonic time ``now``."""
        elapsed_s, self._at = now - self._at, now
        self._messages = min(self._messages + elapsed_s * MESSAGES_PER_S, BURST_MESSAGES)
        self._bytes = min(self._bytes + elapsed_s * BYTES_PER_S, BURST_BYTES)
        if self._messages < 1 or self._bytes < size:
            return False
        self._messages -= 1
        self._bytes -= size
        return True
