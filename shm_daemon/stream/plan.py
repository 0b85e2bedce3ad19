"""The sizes and times of a cable's windows.

``WindowPlan`` says how long they are, how often they come, and how much is kept for them. ``Cadence`` says when the
next one ends, on a computer that the cable shares with many others.
"""

import math
from dataclasses import dataclass
from hashlib import sha256

from shm_daemon.config.members import WindowConfig

LENGTH_CYCLES = 60.0  # enough to tell neighbouring modes and deck modes apart
HOP_CYCLES = 5.0  # about the fastest that a lightly damped cable shows a change of force
SETTLE_CYCLES = 10.0  # the series takes an instant once it lies this far before a window's end
CURRENT_CYCLES = 2.0  # the current force and the alerts look this far before the end, where the edge is tolerable
VALUES_PER_CYCLE = 2.0  # the series holds at least this many
HISTORY_LENGTHS = 3.0  # the first guess of the fundamental may be this many times too high
MIN_HOPS = 4.0  # hops in a window, where only one of the two is configured: leaves room for settling
MIN_HOP_S = 0.001  # a shorter hop would be lost in the rounding of Unix times
REPLAN_RATIO = 1.3  # wider than the rounding to tidy numbers and any change of force, so the plan does not flap
MAX_WINDOW_SAMPLES = 2**21  # per sensor, in a window or the history: 16 MB, or 47 s at 44.1 kHz
BURST_PERIODS = 1.1  # a node that sleeps on a cheap timer may wake this late
MAX_BACKLOG_S = 1800.0  # how far one sensor may run ahead of another, within the same number of samples

LONGEST_HOP_SHARE = 2 / 3  # of the window: the overlap keeps the lock, and a default window's 10 cycles at either edge
MAX_HOP_FACTOR = 100  # beyond this, the windows cost nothing beside the samples
ON_GRID_S = 1e-5  # window ends are rounded to microseconds

_TIDY = (1.0, 1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 10.0)


@dataclass(frozen=True)
class WindowPlan:
    """The sizes of a cable's windows, chosen for ``fundamental_hz``.

    ``history_s`` is kept behind the last window's end, and the next window holds ``span_s`` of it: all of it until the
    tracker has a lock, and ``length_s`` from then on. One sensor may run ahead of another by ``backlog_s``.
    """

    fundamental_hz: float
    length_s: float
    hop_s: float
    span_s: float
    history_s: float
    backlog_s: float

    def settle_s(self, fundamental_hz: float) -> float:
        """How far the series stays behind a window's end. It leaves a hop's worth in the window's newer part."""
        return min(SETTLE_CYCLES / fundamental_hz, (self.length_s - self.hop_s) / 2)

    def current_s(self, fundamental_hz: float) -> float:
        """How far before a window's end the current force is read."""
        return min(CURRENT_CYCLES / fundamental_hz, self.settle_s(fundamental_hz))


def make_plan(
    window: WindowConfig, rate_hz: float, fundamental_hz: float, locked: bool, last: WindowPlan | None = None
) -> WindowPlan:
    """The plan for a cable whose fastest sensor has ``rate_hz``. It keeps the sizes of ``last`` while they suit."""
    if last and not (locked and abs(math.log(fundamental_hz / last.fundamental_hz)) > math.log(REPLAN_RATIO)):
        fundamental_hz = last.fundamental_hz
    longest = MAX_WINDOW_SAMPLES / rate_hz
    length = window.length_s or max(tidy(LENGTH_CYCLES / fundamental_hz), MIN_HOPS * (window.hop_s or 0.0))
    length = max(min(length, longest), MIN_HOP_S)
    hop = window.hop_s or min(tidy(HOP_CYCLES / fundamental_hz), length / MIN_HOPS)
    hop = max(min(hop, length), MIN_HOP_S)
    history = length if window.length_s else min(HISTORY_LENGTHS * length, longest)
    return WindowPlan(
        fundamental_hz=fundamental_hz,
        length_s=length,
        hop_s=hop,
        span_s=length if locked else history,
        history_s=history,
        backlog_s=min(MAX_BACKLOG_S, longest),
    )


def series_step_s(fundamental_hz: float) -> float:
    """The longest tidy step that gives ``VALUES_PER_CYCLE``."""
    longest = 1 / (VALUES_PER_CYCLE * fundamental_hz)
    return max(step for step in _tidy_near(longest) if step <= longest)


def longest_factor(plan: WindowPlan) -> int:
    """The most that the hop may be lengthened by."""
    return min(max(1, math.floor(LONGEST_HOP_SHARE * plan.length_s / plan.hop_s + 1e-9)), MAX_HOP_FACTOR)


@dataclass
class Cadence:
    """When a cable's windows end, so that those of many cables do not all fall due at once.

    With ``spread``, windows end at a point of the hop that follows from the cable's id.

    With a ``hop_factor``, only one window in so many is analysed. Cables take turns, and the windows that remain are
    among the usual ones.
    """

    cable: str
    spread: bool = False
    hop_factor: int = 1

    def step_s(self, plan: WindowPlan, end: float) -> float:
        """From the window that ends at ``end`` to the next."""
        hop_s, longest = plan.hop_s, longest_factor(plan)
        turn, phase = divmod(int.from_bytes(sha256(self.cable.encode()).digest()[:8]), 2**32)
        step_s = hop_s
        if self.spread:
            ahead_s = (phase / 2**32 * hop_s - end) % hop_s  # to the cable's own point of the hop
            if ON_GRID_S < ahead_s < hop_s - ON_GRID_S:
                step_s = ahead_s + hop_s if ahead_s < hop_s / 2 and longest > 1 else ahead_s
        number = math.floor((end + step_s + ON_GRID_S) / hop_s)
        step_s += hop_s * ((turn - number) % min(self.hop_factor, longest))
        return step_s - hop_s if step_s > longest * hop_s + ON_GRID_S else step_s


def tidy(value: float) -> float:
    """The nearest number that a person would have chosen, such as 60 for 55.7."""
    return min(_tidy_near(value), key=lambda candidate: abs(math.log(candidate / value)))


def _tidy_near(value: float) -> list[float]:
    exponent = math.floor(math.log10(value))
    return [float(f"{digits}e{exponent}") for digits in (0.8, *_TIDY)]
