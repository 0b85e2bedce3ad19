"""Sliding windows over the sensors of a cable or structure. ``Windower`` is the way into this package."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from shm_daemon.model.blocks import Block, Window
from shm_daemon.stream.buffer import SampleBuffer
from shm_daemon.stream.cable_clocks import CableClocks
from shm_daemon.stream.plan import WindowPlan
from shm_daemon.stream.timeline import Timeline

LEAST_IDLE_BLOCKS = 2  # a single repeat or stray before a silence is not its cause
RESTART_GAP_LENGTHS = 0.5  # after a gap of this much of a window, too little is left to slide over it: start afresh
LATEST_FIRST_LENGTHS = 2.0  # the first window is cut by then, with whatever samples are left
BACKLOG_WAIT_S = 15.0  # host time that one sensor's backlog waits for another's to begin
CATCH_UP_SPEED = 2.0  # a sensor that delivers this much faster than real time is catching up, and worth waiting for
MAX_TIME_S = 1e11  # the year 5138: a later stamp is in another unit, and a double cannot place samples by it
HOLD_PATIENCES = 0.8  # a block in doubt waits this long for the next: over a block, yet before the stream stops
TIME_DIGITS = 6  # window ends are whole microseconds, so that rounding does not pile up from hop to hop


@dataclass(frozen=True)
class Cut:
    """A window that is ready. With ``last``, the data stop at its end, at least for now."""

    window: Window
    last: bool


@dataclass(frozen=True)
class Rewind:
    """The sensors' clock went back: the windows that follow have nothing to do with those before."""


class Windower:
    """Collects blocks and hands out windows as ``plan`` has them. The caller may replace ``plan`` between windows.

    Blocks come in with the sensors' stamps. All that goes out is in stream time; see ``CableClocks``.
    """

    def __init__(
        self,
        rates_hz: Mapping[str, float],
        plan: WindowPlan,
        lateness_s: float | None = None,
        burst_periods_s: Mapping[str, float] | None = None,
    ) -> None:
        self.plan = plan
        self.clocks = CableClocks(rates_hz, burst_periods_s or {})
        self.keep_from = math.inf
        """No sample from this time on is forgotten."""
        self.timeline = Timeline(rates_hz, lateness_s, max((burst_periods_s or {}).values(), default=0.0))
        self._buffers = {sensor: SampleBuffer(sensor, rate) for sensor, rate in rates_hz.items()}
        self._idle = _IdleBlocks()
        self._restart_windows(-math.inf)

    @property
    def size(self) -> int:
        """The number of samples in the buffers."""
        return sum(buffer.size for buffer in self._buffers.values())

    def add(self, block: Block, now: float) -> None:
        """Take a block that arrives at host time ``now``."""
        if block.sensor not in self._buffers:
            raise ValueError(f"sensor {block.sensor!r} is not one of {', '.join(self._buffers)}")
        if len(block.samples) and abs(block.t) < MAX_TIME_S:
            patience_s = self.timeline.patience_s
            clock = self.clocks.clock_for(block.sensor, now, patience_s)
            self._admit(clock.place(block, now, self._buffers[block.sensor]), now)
            if clock.offset_s != self.clocks.offset_s:
                self.clocks.update_offset(now, patience_s)
        self._idle.note(block, now, advanced=self.timeline.advanced_at == now)

    def idle_cause(self, now: float) -> str | None:
        """Why the blocks bring nothing new, if they have kept coming through the later half of a silence."""
        return self._idle.cause((self.timeline.advanced_at + now) / 2, self.timeline.head + self.clocks.offset_s)

    def held(self, start: float, end: float) -> Window:
        """What is still held from ``start`` to ``end``, with one block for each sensor that has any."""
        start = max(start, self._first_from(start))
        return self._cut(start, end) if start < end else Window(start, end, ())

    def cuts(self, now: float, final: bool = False) -> Iterator[Cut | Rewind]:
        """Every window that is ready at host time ``now``. With ``final`` nothing more is awaited."""
        timeline = self.timeline
        for clock in self.clocks.sensors.values():
            if clock.held_since <= (math.inf if final else now - HOLD_PATIENCES * timeline.patience_s):
                self._admit(clock.release(), now)
        while not timeline.holds_nothing:
            if timeline.began_with_stray(self.plan):
                yield self._rewind(now, notable=False)
            elif blocks := timeline.step_ahead(now, final, self.plan):
                self._store(blocks)
                yield from self._slide(now, final=False)
            elif timeline.has_stepped_back(now, final, self.plan):
                yield from self._slide(now, final=True)
                yield self._rewind(now, notable=True)
            else:
                break
        yield from self._slide(now, final)

    def _restart_windows(self, earliest: float) -> None:
        """Start a new series of windows, from the first sample at or after ``earliest``."""
        self._earliest = earliest  # no window reaches back beyond this
        self._began = math.inf  # the earliest sample of this series, even if it has been dropped since
        self._regular_end: float | None = None  # of the last regular window
        self._flushed_end = -math.inf  # of the last window that ended with the data
        self._absent: set[str] = set()  # sensors that a window has closed without; nobody waits for these
        self._waiting_since: float | None = None  # the host time since which a window has waited for a sensor

    def _rewind(self, now: float, notable: bool) -> Rewind:
        """Drop all samples, and start again from the blocks that the timeline has held."""
        self._buffers = {sensor: SampleBuffer(sensor, buffer.rate_hz) for sensor, buffer in self._buffers.items()}
        self._restart_windows(-math.inf)
        self.clocks.note_rewind(now, notable)
        self._admit(self.timeline.restart(), now)
        return Rewind()

    def _admit(self, blocks: list[Block], now: float) -> None:
        for block in blocks:
            self._store(self.timeline.admit(block, now, self._horizon(), self.plan))

    def _store(self, blocks: list[Block]) -> None:
        for block in blocks:
            self._buffers[block.sensor].add(block)
            if self._regular_end is None or block.end > self._regular_end:
                self._absent.discard(block.sensor)

    def _first_from(self, t: float) -> float:
        return min(buffer.first_from(t) for buffer in self._buffers.values())

    def _horizon(self) -> float:
        """The time before which samples are of no use any more."""
        if self._regular_end is not None:
            return self._earliest
        first = self._first_from(self._earliest)
        return max(self._earliest, first - self.plan.history_s) if first < math.inf else self._earliest

    def _next_end(self) -> float:
        hop = self.plan.hop_s
        end = self._first_end() if self._regular_end is None else self._regular_end + hop
        if end <= self._flushed_end:
            end += hop * (1 + (self._flushed_end - end) // hop)
        return round(end, TIME_DIGITS)

    def _first_end(self) -> float:
        """A window's length after the first sample. A sensor that is laid out anew must not put that off for ever."""
        first = self._first_from(self._earliest)
        self._began = min(self._began, first)
        latest = max(self._began + LATEST_FIRST_LENGTHS * self.plan.length_s, first + self.plan.hop_s)
        return min(first + self.plan.length_s, latest)

    def _slide(self, now: float, final: bool) -> Iterator[Cut]:
        """The regular windows that are ready, and one up to the last sample wherever the data stop."""
        buffers = self._buffers.values()
        silent = now - self.timeline.advanced_at >= self.timeline.patience_s
        while True:
            end = self._next_end()
            if not any(buffer.reaches(end) for buffer in buffers):
                break
            if not (final or self._is_delivered(end) or self._has_waited(end, now, silent)):
                return
            gap_start = max(buffer.last_before(end) for buffer in buffers)
            gap_end = self._first_from(end)
            if RESTART_GAP_LENGTHS * self.plan.length_s <= gap_end - gap_start < math.inf:
                yield from self._flush(gap_start)
                self._forget_before(gap_end)
                self._restart_windows(gap_start)
            else:
                yield self._close(end, now)
                self._forget_before(end - self.plan.history_s)
        self._waiting_since = None
        if final or silent:
            self._absent.clear()  # whoever comes back may bring a backlog
            yield from self._flush(max(buffer.end for buffer in buffers))

    def _is_delivered(self, end: float) -> bool:
        """Whether each live sensor has the window whole, but for holes that are too old to be filled."""
        lateness = self.timeline.lateness_s
        start = max(self._earliest, end - self.plan.length_s)
        live = [buffer for sensor, buffer in self._buffers.items() if sensor not in self._absent]
        return bool(live) and all(
            buffer.reaches(end + lateness) or buffer.covers(max(start, buffer.end - lateness), end) for buffer in live
        )

    def _has_waited(self, end: float, now: float, silent: bool) -> bool:
        """Whether to close a window that is not whole: its allowance is over, and no backlog seems to be coming."""
        if self._waiting_since is None:
            self._waiting_since = now
        room_s = self.plan.history_s + self.plan.backlog_s
        if any(buffer.size > room_s * buffer.rate_hz for buffer in self._buffers.values()):
            return True
        overdue_s = self.timeline.head - end
        if not silent and overdue_s < self.timeline.lateness_s:
            return False
        return now - self._waiting_since >= min(overdue_s / CATCH_UP_SPEED, BACKLOG_WAIT_S)

    def _close(self, end: float, now: float) -> Cut:
        """The next regular window, with whatever has arrived for it."""
        if self._regular_end is None:
            self._earliest = self._first_from(self._earliest)
        self._regular_end = end
        self._absent |= {sensor for sensor, buffer in self._buffers.items() if not buffer.reaches(end)}
        if self._waiting_since is not None:
            self._waiting_since = min(now, self._waiting_since + self.plan.hop_s / CATCH_UP_SPEED)
        return Cut(self._window(end), last=False)

    def _flush(self, end: float) -> Iterator[Cut]:
        """The window that ends with the last sample. It leaves the regular windows where they were."""
        end = round(end if self._regular_end is None else max(end, self._regular_end), TIME_DIGITS)
        if end > max(self._flushed_end, self._earliest):
            self._flushed_end = end
            yield Cut(self._window(end), last=True)

    def _window(self, end: float) -> Window:
        first = self._first_from(self._earliest) if self._regular_end is None else self._earliest
        return self._cut(max(first, end - self.plan.span_s), end)

    def _cut(self, start: float, end: float) -> Window:
        blocks = (buffer.cut(start, end) for buffer in self._buffers.values())
        return Window(start, end, tuple(block for block in blocks if block))

    def _forget_before(self, t: float) -> None:
        if t > self._earliest:
            self._earliest = t
            for buffer in self._buffers.values():
                buffer.forget_before(min(t, self.keep_from))


class _IdleBlocks:
    """The blocks that have come since a cable's samples last reached further, and why they bring nothing new."""

    def __init__(self) -> None:
        self._latest: dict[str, Block] = {}
        self._pair: tuple[Block, Block] | None = None  # the last block, after the one before it from its sensor
        self._count = 0
        self._arrived_at = -math.inf

    def note(self, block: Block, now: float, advanced: bool) -> None:
        before = self._latest.get(block.sensor)
        self._latest[block.sensor] = block
        self._count = 0 if advanced else self._count + 1
        self._pair = (before, block) if before else None
        self._arrived_at = now

    def cause(self, since: float, head: float) -> str | None:
        """None unless blocks still came after the host time ``since``. ``head`` is the sensors' newest time."""
        if self._count < LEAST_IDLE_BLOCKS or self._arrived_at < since or not self._pair:
            return None
        before, block = self._pair
        if block.t == before.t:
            if block.has_samples_of(before):
                return f"sensor {block.sensor} sends the same block again and again"
            return (
                f"the time of sensor {block.sensor} stands still at {block.t:.13g}; mend it, or set payload.time: none"
            )
        if block.t < head:
            return f"the times of sensor {block.sensor} are old or repeated, {head - block.t:.0f} s behind the newest"
        return f"the times of sensor {block.sensor} do not follow each other"
