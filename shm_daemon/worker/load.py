"""What a worker's cables would cost it if their samples came at real speed, with any length of hop.

It is counted per second of signal, so a backlog or a replay weighs no more than the live stream.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

# A cable's cost is the mean over this many windows, which takes in its occasional searches.
MEMORY_WINDOWS = 16
# And over about this much of its signal. A cable that is silent for as long costs nothing.
MEMORY_S = 60.0


@dataclass(frozen=True)
class Load:
    """Shares of a worker's time: for ``samples``, and for ``windows`` by the most that their hop can be lengthened."""

    samples: float = 0.0
    windows: Mapping[int, float] = field(default_factory=dict)

    @property
    def longest_factor(self) -> int:
        return max(self.windows, default=1)

    def at(self, hop_factor: int) -> float:
        return self.samples + sum(share / min(hop_factor, longest) for longest, share in self.windows.items())


@dataclass
class _Account:
    """What one cable has cost lately: each window's time, and the time for ``signal_s`` of samples between windows."""

    windows_s: deque[float] = field(default_factory=lambda: deque(maxlen=MEMORY_WINDOWS))
    started: bool = False
    samples_s: float = 0.0
    signal_s: float = 0.0
    heard_at: float = -math.inf


class LoadMeter:
    """Books a worker's time to its cables. It is time on the clock, so a core that is shared counts as a slow one."""

    def __init__(self, clock: Callable[[], float] = time.perf_counter) -> None:
        self._clock = clock
        self._booked_to = clock()
        self._accounts: dict[str, _Account] = {}

    def rested(self) -> None:
        """The time since the last entry was not work."""
        self._booked_to = self._clock()

    def book(self, cable: str, now: float, signal_s: float, windows: int) -> None:
        """Book the time since the last entry to a cable, which at ``now`` took in ``signal_s`` and had ``windows``."""
        if cable not in self._accounts:
            self._accounts[cable] = _Account()
        account = self._accounts[cable]
        before, self._booked_to = self._booked_to, self._clock()
        spent_s = self._booked_to - before
        if signal_s:
            account.heard_at = now
        if not windows:
            kept = math.exp(-signal_s / MEMORY_S)
            account.samples_s = kept * account.samples_s + spent_s
            account.signal_s = kept * account.signal_s + signal_s
        elif account.started:
            account.windows_s.extend([spent_s / windows] * min(windows, MEMORY_WINDOWS))
        else:  # A cold start happens once, and says nothing of what follows.
            account.started = True

    def load(self, now: float, hops: Mapping[str, tuple[float, int]]) -> Load:
        """``hops`` has each present cable's usual hop in seconds, and the most that it can be lengthened by."""
        self._accounts = {cable: account for cable, account in self._accounts.items() if cable in hops}
        samples = 0.0
        windows = {longest: 0.0 for _, longest in hops.values()}
        for cable, account in self._accounts.items():
            if now - account.heard_at < MEMORY_S:
                hop_s, longest = hops[cable]
                samples += account.samples_s / account.signal_s if account.signal_s else 0.0
                windows[longest] += sum(account.windows_s) / max(len(account.windows_s), 1) / hop_s
        return Load(samples, windows)
